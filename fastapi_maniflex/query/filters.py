"""Parses and checks filters, from `?filter=field:operator:value` or from a JSON body."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile
from typing import Any

from fastapi_maniflex.errors import ApiError, hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.query.conditions import (
    ALWAYS,
    Condition,
    Filter,
    Negation,
    Related,
    is_range_test,
    members_of,
    negate,
    through,
    walk,
)
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.operators import (
    FIELD_COMPARISONS,
    ITEM_OPERATORS,
    MULTI_VALUED,
    NULL_TEST_FOR,
    NULL_TESTS,
    OPERATORS_BY_NAME,
    PATTERN_OPERATORS,
    Operator,
)
from fastapi_maniflex.query.paths import FieldPath, JsonKey, shows_members
from fastapi_maniflex.query.values import as_text

_GROUPED = re.compile(r"filter\[([0-9]{1,9})\]")
_LIST_ITEM = re.compile(r"((?:[^,\\]|\\.?)*+),", re.DOTALL)
# The tests of a deletion mark that pick exactly the live rows, and those that pick the deleted ones.
_LIVE = ((Operator.IS_NULL, None), (Operator.EQ, False), (Operator.NEQ, True))
_DELETED = ((Operator.NOT_NULL, None), (Operator.EQ, True), (Operator.NEQ, False))


def parse_filters(resolver: FieldResolver, parameters: list[tuple[str, str]]) -> list[tuple[Condition, ...]]:
    """Parse filter parameters into groups. A row must match at least one filter of every group.

    Each plain `filter` is a group of its own. Those that share a `filter[n]` form one group.
    """
    limits = resolver.limits
    if len(parameters) > limits.filters:
        raise too_many_filters(limits)
    groups: dict[int, list[Condition]] = {}
    for position, (name, text) in enumerate(parameters, start=1):
        if name == "filter":
            # A negative number cannot collide with the n of a `filter[n]`.
            group = -position
        elif numbered := _GROUPED.fullmatch(name):
            group = int(numbered[1])
        else:
            raise invalid_query(
                f"{quoted(name)} is not a filter; write filter=, or filter[0]= for an OR group"
            )
        groups.setdefault(group, []).append(_parse_filter(resolver, text))
    return [tuple(group) for group in groups.values()]


def check_filter_limits(groups: Iterable[tuple[Condition, ...]], limits: Limits) -> None:
    """Raise an invalid-query error if the client has sent too many filters, or too many values in all.

    A test for related rows counts as a filter if it has none inside it.
    """
    parts = [part for group in groups for part in walk(group)]
    filters = [part for part in parts if isinstance(part, Filter) and part.from_client]
    if len(filters) + sum(part is ALWAYS for part in parts) > limits.filters:
        raise too_many_filters(limits)
    lists = [
        each for each in filters if each.operator in MULTI_VALUED and each.operator is not Operator.BETWEEN
    ]
    if sum(len(each.value) for each in lists) > limits.query_values:
        raise invalid_query(f"the filters of a request may have at most {limits.query_values} values in all")


def too_many_filters(limits: Limits) -> ApiError:
    return invalid_query(f"a request may have at most {limits.filters} filters")


def _parse_filter(resolver: FieldResolver, text: str) -> Condition:
    name, _, rest = text.partition(":")
    operator_name, has_value, value = rest.partition(":")
    if not operator_name:
        raise invalid_query(f"filter {quoted(text)} should read field:operator:value")
    if (operator := OPERATORS_BY_NAME.get(operator_name)) in NULL_TESTS:
        condition = null_test(resolver, name, is_null=operator is Operator.IS_NULL)
        if value not in ("", "true"):
            raise invalid_query(f"'{operator}' takes no value; write {name}:{operator}")
        return condition
    path = resolver.field(name, "filterable")
    operator = operator_named(operator_name)
    if not has_value or (operator in MULTI_VALUED and operator is not Operator.BETWEEN and not value):
        raise invalid_query(f"'{operator}' on '{path}' needs a value")
    if value == "null" and operator in NULL_TEST_FOR and path.kind is not Kind.TEXT:
        return checked_filter(resolver, path, operator, None)
    return checked_filter(resolver, path, operator, _split_list(value) if operator in MULTI_VALUED else value)


def null_test(resolver: FieldResolver, name: str, *, is_null: bool) -> Condition:
    """Build the test for a null field, or for a relation that has no row which the caller can see."""
    if relations := resolver.relations_named(name):
        has_rows = Related(relations[-1], ALWAYS)
        return through(relations[:-1], negate(has_rows) if is_null else has_rows)
    return Filter.of(resolver.field(name, "filterable"), Operator.IS_NULL if is_null else Operator.NOT_NULL)


def operator_named(name: str) -> Operator:
    """Return the operator with this name, or raise an invalid-query error."""
    if name not in OPERATORS_BY_NAME:
        raise invalid_query(f"there is no operator {quoted(name)}; {hint(name, OPERATORS_BY_NAME)}")
    return OPERATORS_BY_NAME[name]


def json_filter(
    resolver: FieldResolver, path: FieldPath, operator: Operator, value: Any, *, whole_days: bool = True
) -> Condition:
    """Build a checked filter whose value comes from JSON."""
    if isinstance(value, list) and is_range_test(path, operator):
        value = ["" if bound is None else bound for bound in value]
    try:
        if value is not None:
            value = [*map(as_text, value)] if isinstance(value, list | tuple) else as_text(value)
    except ValueError as error:
        raise invalid_query(f"{quoted(value)} is not a valid value for '{path}': {error}") from None
    return checked_filter(resolver, path, operator, value, whole_days=whole_days)


def checked_filter(
    resolver: FieldResolver, path: FieldPath, operator: Operator, value: Any, *, whole_days: bool = True
) -> Condition:
    """Build a filter, after checking its value against the operator and the limits.

    Every query syntax uses this. The value is a string, a list of strings, or None.
    """
    limits = resolver.limits
    if value is None:
        operator = NULL_TEST_FOR.get(operator, operator)
    if (value is None) != (operator in NULL_TESTS):
        raise invalid_query(f"'{operator}' on '{path}' {'needs a' if value is None else 'takes no'} value")
    if isinstance(value, list) != (operator in MULTI_VALUED) and not is_range_test(path, operator):
        expected = "one value" if isinstance(value, list) else "a list of values"
        raise invalid_query(f"'{operator}' on '{path}' takes {expected}")
    if operator in FIELD_COMPARISONS:
        return _field_comparison(path, operator, resolver.field(value, "filterable"))
    if isinstance(value, list) and len(value) > limits.list_values:
        raise invalid_query(f"a list may have at most {limits.list_values} values")
    if operator in PATTERN_OPERATORS and len(value) > limits.pattern_length:
        raise invalid_query(f"the text for '{operator}' may have at most {limits.pattern_length} characters")
    checked = Filter.of(path, operator, value, whole_days=whole_days)
    reveals_items = operator in ITEM_OPERATORS and not resolver.trusted
    if reveals_items and not shows_members(path.owner(resolver.model), path.field):
        raise invalid_query(f"operator '{operator}' does not apply to '{path}'")
    return checked


def _field_comparison(left: FieldPath, operator: Operator, right: FieldPath) -> Condition:
    """Build the comparison of two fields. Where both paths follow one relation, they mean the same row."""
    if FIELD_COMPARISONS[operator] not in left.operators() or not _are_comparable(left, right):
        raise invalid_query(f"'{left}' cannot be compared with '{right}' by '{operator}'")
    pairs = zip(left.relations, right.relations, strict=False)
    shared = [relation for relation, _ in takewhile(lambda pair: pair[0] is pair[1], pairs)]
    sides = [replace(path, relations=path.relations[len(shared) :]) for path in (left, right)]
    if any(relation.to_many for side in sides for relation in side.relations):
        raise invalid_query(f"'{left}' cannot be compared with '{right}': a row has many of one of them")
    return through(shared, Filter(sides[0], operator, sides[1]))


def _are_comparable(left: FieldPath, right: FieldPath) -> bool:
    """Return whether two fields store values that every database can compare."""
    if any(isinstance(path.part, JsonKey) or path.field.codec.has_custom_type for path in (left, right)):
        return False
    if left.kind in NUMBERS:
        return right.kind in NUMBERS
    types = [path.field.codec.sql_type for path in (left, right)]
    if left.kind is Kind.TEXT:
        return (
            right.kind is Kind.TEXT and len({getattr(each, "collation", None) for each in types} - {None}) < 2
        )
    if left.kind in (Kind.ENUM, Kind.UUID, Kind.OTHER):
        # These can be stored in several ways, such as natively or as text.
        return right.kind is left.kind and repr(types[0]) == repr(types[1])
    return right.kind is left.kind


def _split_list(text: str) -> list[str]:
    """Split text at its commas. A backslash escapes a comma or another backslash."""
    if "\\" not in text:
        return text.split(",")
    # A lone backslash at the very end is literal, so it must not escape the comma that is added here.
    odd = (len(text) - len(text.rstrip("\\"))) % 2
    return [re.sub(r"\\([,\\])", r"\1", item) for item in _LIST_ITEM.findall(text + "\\" * odd + ",")]


def asks_for_deleted(model: ModelSpec, groups: Iterable[tuple[Condition, ...]]) -> bool:
    """Return whether a filter on the model's own deletion mark could match a soft-deleted row."""
    return any(_may_match_deleted(model, member, negated=False) for group in groups for member in group)


def _may_match_deleted(model: ModelSpec, condition: Condition, *, negated: bool) -> bool:
    if isinstance(condition, Filter):
        is_mark = condition.path.field is model.deletion_mark and not condition.path.relations
        return is_mark and (condition.operator, condition.value) not in (_DELETED if negated else _LIVE)
    if isinstance(condition, Related):
        return False
    negated ^= isinstance(condition, Negation)
    return any(_may_match_deleted(model, member, negated=negated) for member in members_of(condition))
