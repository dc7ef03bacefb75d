"""The conditions that a row can be asked to meet: single filters, and the ways to combine them.

Conditions follow SQL's logic. A comparison with a null is neither true nor false, and nor is its negation.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

from fastapi_maniflex.errors import invalid_query, quoted
from fastapi_maniflex.model import binary
from fastapi_maniflex.model.spec import Relation
from fastapi_maniflex.model.types.kinds import PYTHON_TYPES, TIMES, Kind
from fastapi_maniflex.model.types.odd_values import NON_FINITE, ODD_TIME, RawValue
from fastapi_maniflex.model.virtual import ROW_COUNT
from fastapi_maniflex.query.operators import (
    ITEM_OPERATORS,
    LIST_OPERATORS,
    MULTI_VALUED,
    NULL_TESTS,
    PATTERN_OPERATORS,
    RANGE_OPERATORS,
    Operator,
)
from fastapi_maniflex.query.paths import FieldPath, JsonKey
from fastapi_maniflex.query.values import (
    Interval,
    as_text,
    bare_date,
    comparable_item,
    comparable_to_range,
    to_comparable,
)

JSON_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]{1,100})?([eE][-+]?[0-9]{1,2})?")


@dataclass(frozen=True, slots=True)
class Filter:
    """One condition on a row: a field path, an operator and a converted value."""

    path: FieldPath
    operator: Operator
    # None for a null test, a tuple for an operator that takes a list, and a `FieldPath` for another field.
    value: Any = None
    from_client: bool = True
    # Whether `between` excludes its two bounds.
    is_strict: bool = False

    @classmethod
    def of(
        cls, path: FieldPath, operator: Operator, value: Any = None, *, whole_days: bool = True
    ) -> "Filter":
        """Build a filter, after checking that the operator applies to the field and converting the value.

        With `whole_days`, a `between` that ends with a bare date includes all of that day.
        """
        allowed = path.operators()
        if operator not in allowed:
            choices = ", ".join(allowed)
            raise invalid_query(f"operator '{operator}' does not apply to '{path}'; choose from: {choices}")
        if operator in NULL_TESTS:
            return cls(path, operator)
        if operator is Operator.ON:
            if (day := bare_date(value)) is None:
                raise invalid_query(f"'on' takes a date such as 2030-01-31, not {quoted(value)}")
            return cls.of(path, Operator.BETWEEN, (day, day))
        if operator is Operator.BETWEEN:
            if len(value) != 2:
                raise invalid_query(f"'between' on '{path}' takes exactly two values, as in between:1,10")
            if whole_days and path.kind is Kind.DATETIME and (last_day := bare_date(value[1])):
                value = (value[0], datetime.combine(last_day, time.max))
        if operator in MULTI_VALUED:
            return cls(path, operator, tuple(_convert_value(path, operator, item) for item in value))
        converted = _convert_value(path, operator, value)
        if operator is Operator.OVERLAPS and not isinstance(converted, Interval):
            raise invalid_query(f"'overlaps' on '{path}' takes two bounds, as in overlaps:1,10")
        return cls(path, operator, converted)

    @property
    def values(self) -> tuple[Any, ...]:
        return self.value if self.operator in MULTI_VALUED else (self.value,)

    @property
    def compares_numbers(self) -> bool:
        """Whether a number under a JSON key is compared numerically. The key has no declared type."""
        if not isinstance(self.path.part, JsonKey) or self.operator in (
            *NULL_TESTS,
            *PATTERN_OPERATORS,
            *ITEM_OPERATORS,
        ):
            return False
        matches = map(JSON_NUMBER.fullmatch, self.values)
        return any(matches) if self.operator in LIST_OPERATORS else all(matches)


def is_range_test(path: FieldPath, operator: Operator) -> bool:
    """Return whether an operator asks what a range column covers. On text, `contains` is a pattern."""
    return operator in RANGE_OPERATORS and path.field.codec.bound is not None


def _convert_value(path: FieldPath, operator: Operator, value: Any) -> Any:
    """Convert a filter's value to the type of its field, or raise an invalid-query error."""
    codec = path.field.codec
    try:
        if codec.kind is Kind.JSON:
            return as_text(value)
        if codec.kind is Kind.ARRAY:
            return comparable_item(path.field, value)
        if codec.bound is not None and operator in RANGE_OPERATORS:
            return comparable_to_range(codec.bound, value)
        if codec.kind in (Kind.FLOAT, Kind.DECIMAL) and value in NON_FINITE and not codec.has_custom_type:
            return PYTHON_TYPES[codec.kind](value)
        if codec.is_unknown or (operator in (Operator.EQ, Operator.NEQ) and _is_odd_time(codec.kind, value)):
            return RawValue(as_text(value))
        return to_comparable(path.field, binary.decode(value) if codec.kind is Kind.BYTES else value)
    except ValueError as error:
        raise invalid_query(f"{quoted(value)} is not a valid value for '{path}': {error}") from None


def _is_odd_time(kind: Kind, value: Any) -> bool:
    return kind in TIMES and isinstance(value, str) and bool(ODD_TIME.fullmatch(value))


@dataclass(frozen=True, slots=True)
class Junction:
    """Holds if all of its members do, or with `is_or`, if any does."""

    members: "tuple[Condition, ...]"
    is_or: bool = False


@dataclass(frozen=True, slots=True)
class Negation:
    """Holds if its member is false. With `or_unknown`, it also holds if a null leaves that undecided."""

    member: "Condition"
    or_unknown: bool = False


@dataclass(frozen=True, slots=True)
class Related:
    """Holds if one of a relation's visible rows meets `member`, whose paths start at that row."""

    relation: Relation
    member: "Condition"


Condition = Filter | Junction | Negation | Related
ALWAYS = Junction(())
NEVER = Junction((), is_or=True)


def combine(conditions: Iterable[Condition], *, is_or: bool = False) -> Condition:
    """Join conditions with AND or OR. A result that no row can affect is `ALWAYS` or `NEVER`."""
    neutral, decisive = (NEVER, ALWAYS) if is_or else (ALWAYS, NEVER)
    members = tuple(condition for condition in conditions if condition is not neutral)
    if any(member is decisive for member in members):
        return decisive
    if len(members) > 1:
        return Junction(members, is_or)
    return members[0] if members else neutral


def negate(condition: Condition, *, or_unknown: bool = False) -> Condition:
    if condition is ALWAYS or condition is NEVER:
        return NEVER if condition is ALWAYS else ALWAYS
    return Negation(condition, or_unknown)


def through(relations: Iterable[Relation], condition: Condition) -> Condition:
    """Return the condition that following these relations leads to a row that meets `condition`."""
    if condition is not NEVER:
        for relation in reversed(tuple(relations)):
            condition = Related(relation, condition)
    return condition


def members_of(condition: Condition) -> tuple[Condition, ...]:
    if isinstance(condition, Filter):
        return ()
    return condition.members if isinstance(condition, Junction) else (condition.member,)


def walk(conditions: Iterable[Condition]) -> Iterator[Condition]:
    """Yield each condition, followed by all that it is made of."""
    for condition in conditions:
        yield condition
        if not isinstance(condition, Filter):
            yield from walk(members_of(condition))


def filters_in(groups: Iterable[Iterable[Condition]]) -> Iterator[Filter]:
    """Yield the single filters in groups of conditions, at any depth, from left to right."""
    return (each for group in groups for each in walk(group) if isinstance(each, Filter))


def paths_in(
    conditions: Iterable[Condition], *, from_client: bool, prefix: tuple[Relation, ...] = ()
) -> Iterator[FieldPath]:
    """Yield the whole path of every value that the conditions read. `from_client` skips the app's filters."""
    for condition in conditions:
        if isinstance(condition, Related):
            relations = (*prefix, condition.relation)
            yield FieldPath(relations, ROW_COUNT)
            yield from paths_in([condition.member], from_client=from_client, prefix=relations)
        elif not isinstance(condition, Filter):
            yield from paths_in(members_of(condition), from_client=from_client, prefix=prefix)
        elif condition.from_client or not from_client:
            yield condition.path.beneath(prefix)
            if isinstance(condition.value, FieldPath):
                yield condition.value.beneath(prefix)
