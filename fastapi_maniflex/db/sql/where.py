"""Builds the WHERE clause of a query, or of a lookup by primary key.

Conditions hold only named parameters, so that statements can be cached. Each `*_conditions` function has a
`*_parameters` counterpart that returns the values to bind. The `*_shape` functions return cache keys.
"""

import operator as python_operator
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Boolean, String, Text, and_, any_, bindparam, func, not_, or_

from fastapi_maniflex.db.sql.columns import column_of, json_part, reached_by_query
from fastapi_maniflex.db.sql.dialects import WIDEST_TYPES, Dialect
from fastapi_maniflex.db.sql.fulltext import TextMatch
from fastapi_maniflex.db.sql.related import through_relations
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility, parenthesized
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.operators import LIST_OPERATORS, NULL_TESTS, PATTERN_OPERATORS, Operator
from fastapi_maniflex.query.paths import JsonKey, Translation
from fastapi_maniflex.query.query import JSON_NUMBER, Filter, Query

# A row must match at least one filter of every group.
FilterGroups = Sequence[tuple[Filter, ...]]

_LITERAL_PATTERNS = {Operator.CONTAINS: "%{}%", Operator.STARTS_WITH: "{}%", Operator.ENDS_WITH: "%{}"}
# Each comparison, and whether it uses the value's lowest text form. See `Dialect.shortest_form`.
_COMPARISONS = {
    Operator.GT: (python_operator.gt, False),
    Operator.GTE: (python_operator.ge, True),
    Operator.LT: (python_operator.lt, True),
    Operator.LTE: (python_operator.le, False),
}


@dataclass(frozen=True, slots=True)
class Criteria:
    """Extra WHERE and ORDER BY expressions that the app's own code adds to a `Query`."""

    where: Sequence[Any] = ()
    order_by: Sequence[Any] = ()


def scope_shape(query: Query, visibility: Visibility) -> Hashable | None:
    """Compute every scope that a query's statement needs, and return their `Visibility.shape`."""
    return visibility.shape([(query.model, AccessPath.DIRECT), *reached_by_query(query)])


def query_conditions(
    query: Query, criteria: Criteria | None, visibility: Visibility, dialect: Dialect
) -> tuple[list[Any], TextMatch | None]:
    """Return a query's conditions, and its full-text match if it has a search.

    The conditions cover the caller's scope, the filters, the app's criteria and the search.
    """
    conditions = visibility.conditions(query.model, AccessPath.DIRECT, with_deleted=query.with_deleted)
    conditions += filter_conditions(query.filters, visibility, dialect)
    if criteria:
        conditions += [parenthesized(and_(condition)) for condition in criteria.where]
    if query.search is None or query.model.search is None:
        return conditions, None
    match = dialect.full_text.match(query.model, query.model.search, query.search.fields)
    return [*conditions, match.condition], match


def query_parameters(query: Query, visibility: Visibility, dialect: Dialect) -> dict[str, Any]:
    """Return the values to bind for `query_conditions`. Call `scope_shape` first, to compute the scopes."""
    parameters = {**visibility.parameters, **filter_parameters(query.filters, dialect)}
    if query.search is not None and query.model.search is not None:
        parameters["search"] = dialect.full_text.search_parameter(query.model.search, query.search)
    return parameters


def key_conditions(model: ModelSpec) -> list[Any]:
    """Return the conditions that select one row by its primary key."""
    return [field.attribute == field_parameter(field, f"key_{n}") for n, field in enumerate(model.key)]


def key_parameters(key: Key) -> dict[str, Any]:
    """Return the values to bind for `key_conditions`."""
    return {f"key_{n}": part for n, part in enumerate(key)}


def field_parameter(field: FieldSpec, name: str) -> Any:
    """Return a named parameter of the right type to compare with a field."""
    sql_type = (
        field.column.type
        if field.codec.has_custom_type
        else WIDEST_TYPES.get(field.codec.kind, field.column.type)
    )
    return bindparam(name, type_=sql_type)


def filter_shape(groups: FilterGroups) -> Hashable:
    """Return the parts of the filters that affect the SQL text, for use in a statement cache key."""
    return tuple(
        tuple(
            (member.path, member.operator, member.is_strict, member.path.part and member.compares_numbers)
            for member in group
        )
        for group in groups
    )


def filter_conditions(groups: FilterGroups, visibility: Visibility, dialect: Dialect) -> list[Any]:
    """Return one condition for each group of filters."""
    conditions: dict[int, list[Any]] = {}
    for group, name, member in _named_filters(groups):
        condition = filter_condition(column_of(member.path.field, visibility, dialect), member, name, dialect)
        condition = through_relations(member.path.relations, condition, visibility, dialect)
        conditions.setdefault(group, []).append(condition)
    return [or_(*alternatives) for alternatives in conditions.values()]


def filter_parameters(groups: FilterGroups, dialect: Dialect) -> dict[str, Any]:
    """Return the values to bind for `filter_conditions`."""
    parameters: dict[str, Any] = {}
    for _, name, member in _named_filters(groups):
        parameters |= filter_values(member, name, dialect)
    return parameters


def _named_filters(groups: FilterGroups) -> Iterator[tuple[int, str, Filter]]:
    """Yield each filter with its group's number and its parameter name."""
    for number, group in enumerate(groups):
        for position, member in enumerate(group):
            yield number, f"filter_{number}_{position}", member


def filter_condition(column: Any, member: Filter, name: str, dialect: Dialect) -> Any:
    """Return one filter's condition. `column` is the SQL for its field, and `name` names its parameters."""
    path = member.path
    operator = member.operator
    keys = path.part.keys if isinstance(path.part, JsonKey) else ()
    is_json = path.field.codec.kind is Kind.JSON and not isinstance(path.part, Translation)
    value = json_part(column, path, dialect)
    if operator in NULL_TESTS:
        is_null = dialect.json.is_null(column, keys) if is_json else value.is_(None)
        return is_null if operator is Operator.IS_NULL else not_(is_null)
    if operator in PATTERN_OPERATORS:
        return dialect.like(value, bindparam(name, type_=String()), fold_case=operator is not Operator.LIKE)
    if operator is Operator.HAS:
        if is_json:
            return dialect.json.has(column, keys, name)
        return bindparam(name, type_=path.field.codec.sql_type.item_type) == any_(column)
    if path.part is None:
        sql_type = field_parameter(path.field, name).type
        return _comparison(value, member, name, sql_type, dialect.shortest_form(path.field))

    # A value inside JSON has no declared type, so it is compared as text, as a number, or as either.
    is_ordering = operator in _COMPARISONS or operator is Operator.BETWEEN
    if not member.compares_numbers:
        text = dialect.json.string(column, keys) if is_json and is_ordering else value
        return _comparison(text, member, name, Text())
    number = dialect.json.number(column, keys)
    as_number = _comparison(number, member, f"{name}_number", dialect.json.number_type)
    if is_ordering:
        return as_number
    return func.coalesce(as_number, _comparison(value, member, name, Text()), type_=Boolean)


def _comparison(value: Any, member: Filter, name: str, sql_type: Any, shortest: Any = None) -> Any:
    """Return the condition for an equality, list, ordering or range operator.

    `shortest` is the type from `Dialect.shortest_form`. With it, every text form of a value counts as
    equal.
    """
    operator = member.operator
    is_list = operator in LIST_OPERATORS
    low_type = sql_type if shortest is None else shortest
    if member.is_strict:
        return and_(value > bindparam(f"{name}_low", type_=sql_type), value < bindparam(name, type_=low_type))
    high: Any = bindparam(name, type_=sql_type, expanding=is_list)
    low: Any = bindparam(f"{name}_low", type_=low_type, expanding=is_list)
    if operator in _COMPARISONS:
        comparison, takes_low = _COMPARISONS[operator]
        return comparison(value, low if takes_low else high)
    if operator is Operator.BETWEEN:
        return and_(value >= low, value <= high)
    if is_list:
        equal = value.in_(high) if shortest is None else or_(value.in_(high), value.in_(low))
    else:
        equal = value == high if shortest is None else and_(value >= low, value <= high)
    return equal if operator in (Operator.EQ, Operator.IN) else not_(equal)


def filter_values(member: Filter, name: str, dialect: Dialect) -> dict[str, Any]:
    """Return the values to bind for the condition that `filter_condition` builds under the same name."""
    operator = member.operator
    field = member.path.field
    if operator in NULL_TESTS:
        return {}
    if operator in PATTERN_OPERATORS:
        return {name: dialect.pattern(_like_pattern(member), fold_case=operator is not Operator.LIKE)}
    if operator is Operator.HAS and field.codec.kind is Kind.JSON:
        is_literal = member.value in ("true", "false") or bool(JSON_NUMBER.fullmatch(member.value))
        return dialect.json.bound_item(name, member.value, is_literal=is_literal)
    parameters = _low_and_high(name, operator, dialect.as_stored(field, member.value))
    if member.path.part and member.compares_numbers:
        numbers = [dialect.json.bound_number(text) for text in member.values if JSON_NUMBER.fullmatch(text)]
        value = numbers if isinstance(member.value, tuple) else numbers[0]
        parameters |= _low_and_high(f"{name}_number", operator, value)
    return parameters


def _low_and_high(name: str, operator: Operator, value: Any) -> dict[str, Any]:
    """Return the two parameters of `_comparison`. They have the same value except for `between`."""
    low, high = value if operator is Operator.BETWEEN else (value, value)
    return {f"{name}_low": low, name: high}


def _like_pattern(member: Filter) -> str:
    """Return a filter's LIKE pattern, with wildcards escaped if the operator takes literal text."""
    text: str = member.value
    if member.operator in _LITERAL_PATTERNS:
        return _LITERAL_PATTERNS[member.operator].format(re.sub(r"[%_\\]", r"\\\g<0>", text))
    # A final backslash escapes nothing. PostgreSQL calls that an error; here it is a backslash.
    return text + "\\" * ((len(text) - len(text.rstrip("\\"))) % 2)
