"""The one WHERE builder. Conditions hold named parameters only; the values are made apart."""

import operator as python_operator
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    Boolean,
    String,
    Text,
    and_,
    any_,
    bindparam,
    func,
    literal_column,
    not_,
    or_,
)

from fastapi_maniflex.db.sql.columns import column_of, part_of, reached_by
from fastapi_maniflex.db.sql.dialects import WIDEST, Dialect
from fastapi_maniflex.db.sql.fulltext import TextMatch
from fastapi_maniflex.db.sql.related import of_each_row
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility, parenthesized
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.operators import LISTS, NULL_TESTS, PATTERNS, Operator
from fastapi_maniflex.query.paths import JsonKey, Translation
from fastapi_maniflex.query.query import JSON_NUMBER, Filter, Query

Groups = Sequence[tuple[Filter, ...]]

_LITERAL_PATTERNS = {Operator.CONTAINS: "%{}%", Operator.STARTS_WITH: "{}%", Operator.ENDS_WITH: "%{}"}
# Each comparison, and whether it is made with the lowest spelling of the value or the highest.
_COMPARISONS = {
    Operator.GT: (python_operator.gt, False),
    Operator.GTE: (python_operator.ge, True),
    Operator.LT: (python_operator.lt, True),
    Operator.LTE: (python_operator.le, False),
}


def key_conditions(model: ModelSpec) -> list[Any]:
    return [
        field.attribute == parameter(field, f"key_{position}") for position, field in enumerate(model.key)
    ]


def key_parameters(key: Key) -> dict[str, Any]:
    return {f"key_{position}": part for position, part in enumerate(key)}


def parameter(field: FieldSpec, name: str, *, many: bool = False) -> Any:
    storage = field.codec
    sql_type = field.column.type if storage.custom else WIDEST.get(storage.kind, field.column.type)
    return bindparam(name, type_=sql_type, expanding=many)


def filter_shape(groups: Groups) -> Hashable:
    return tuple(
        tuple(
            (member.path, member.operator, member.is_strict, member.path.part and member.compares_numbers)
            for member in group
        )
        for group in groups
    )


def filter_conditions(groups: Groups, visibility: Visibility, dialect: Dialect) -> list[Any]:
    conditions: dict[int, list[Any]] = {}
    for group, name, member in _named(groups):
        condition = compare(column_of(member.path.field, visibility, dialect), member, name, dialect)
        # EXISTS rather than a join, so that no row is multiplied.
        for relation in reversed(member.path.relations):
            condition = of_each_row(relation, visibility, literal_column("1"), condition).exists()
        conditions.setdefault(group, []).append(condition)
    return [or_(*alternatives) for alternatives in conditions.values()]


def filter_parameters(groups: Groups, dialect: Dialect) -> dict[str, Any]:
    parameters: dict[str, Any] = {}
    for _, name, member in _named(groups):
        parameters |= compared_values(member, name, dialect)
    return parameters


def compared_values(member: Filter, name: str, dialect: Dialect) -> dict[str, Any]:
    """The parameters of the condition that `compare` makes under the same name."""
    operator, field = member.operator, member.path.field
    if operator in NULL_TESTS:
        return {}
    if operator in PATTERNS:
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
    low, high = value if operator is Operator.BETWEEN else (value, value)
    return {f"{name}_low": low, name: high}


def _named(groups: Groups) -> Iterator[tuple[int, str, Filter]]:
    for number, group in enumerate(groups):
        for position, member in enumerate(group):
            yield number, f"filter_{number}_{position}", member


def _like_pattern(member: Filter) -> str:
    text: str = member.value
    if member.operator in _LITERAL_PATTERNS:
        return _LITERAL_PATTERNS[member.operator].format(re.sub(r"[%_\\]", r"\\\g<0>", text))
    # A final backslash escapes nothing. PostgreSQL calls that an error; here it is a backslash.
    return text + "\\" * ((len(text) - len(text.rstrip("\\"))) % 2)


def compare(column: Any, member: Filter, name: str, dialect: Dialect) -> Any:
    """One filter's condition on the SQL for its field."""
    path, operator, field = member.path, member.operator, member.path.field
    keys = path.part.keys if isinstance(path.part, JsonKey) else ()
    is_json = field.codec.kind is Kind.JSON and not isinstance(path.part, Translation)
    value = part_of(column, path, dialect)
    if operator in NULL_TESTS:
        is_null = dialect.json.is_null(column, keys) if is_json else value.is_(None)
        return is_null if operator is Operator.IS_NULL else not_(is_null)
    if operator in PATTERNS:
        return dialect.like(value, bindparam(name, type_=String()), fold_case=operator is not Operator.LIKE)
    if operator is Operator.HAS:
        if is_json:
            return dialect.json.has(column, keys, name)
        return bindparam(name, type_=field.codec.sql_type.item_type) == any_(column)
    if path.part is None:
        sql_type = parameter(field, name).type
        return _against(value, member, name, sql_type, dialect.shortest_form(field))
    if not member.compares_numbers:
        is_ordering = is_json and (operator in _COMPARISONS or operator is Operator.BETWEEN)
        return _against(dialect.json.string(column, keys) if is_ordering else value, member, name, Text())
    as_number = _against(
        dialect.json.number(column, keys), member, f"{name}_number", dialect.json.number_type
    )
    if operator in _COMPARISONS or operator is Operator.BETWEEN:
        return as_number
    return func.coalesce(as_number, _against(value, member, name, Text()), type_=Boolean)


def _against(value: Any, member: Filter, name: str, sql_type: Any, shortest: Any = None) -> Any:
    operator, many = member.operator, member.operator in LISTS
    low_type = sql_type if shortest is None else shortest
    if member.is_strict:
        return and_(value > bindparam(f"{name}_low", type_=sql_type), value < bindparam(name, type_=low_type))
    high: Any = bindparam(name, type_=sql_type, expanding=many)
    low: Any = bindparam(f"{name}_low", type_=low_type, expanding=many)
    if operator in _COMPARISONS:
        comparison, takes_low = _COMPARISONS[operator]
        return comparison(value, low if takes_low else high)
    if operator is Operator.BETWEEN:
        return and_(value >= low, value <= high)
    if many:
        equal = value.in_(high) if shortest is None else or_(value.in_(high), value.in_(low))
    else:
        equal = value == high if shortest is None else and_(value >= low, value <= high)
    return equal if operator in (Operator.EQ, Operator.IN) else not_(equal)


@dataclass(frozen=True, slots=True)
class Criteria:
    """SQLAlchemy expressions from the app's own code, to go with a `Query`."""

    where: Sequence[Any] = ()
    order_by: Sequence[Any] = ()


def scope_shape(query: Query, visibility: Visibility) -> Hashable | None:
    return visibility.shape([(query.model, AccessPath.DIRECT), *reached_by(query)])


def query_conditions(
    query: Query, criteria: Criteria | None, visibility: Visibility, dialect: Dialect
) -> tuple[list[Any], TextMatch | None]:
    model, match = query.model, None
    if query.search is not None and model.search is not None:
        match = dialect.full_text.match(model, model.search, query.search.fields)
    conditions = [
        *visibility.conditions(model, AccessPath.DIRECT, with_deleted=query.with_deleted),
        *filter_conditions(query.filters, visibility, dialect),
        *(parenthesized(and_(each)) for each in (criteria.where if criteria else ())),
        *([match.condition] if match else ()),
    ]
    return conditions, match


def query_parameters(query: Query, visibility: Visibility, dialect: Dialect) -> dict[str, Any]:
    """Call it after `scope_shape`, which computes the scopes."""
    parameters = {**visibility.parameters, **filter_parameters(query.filters, dialect)}
    if query.search is not None and query.model.search is not None:
        parameters["search"] = dialect.full_text.bound(query.model.search, query.search)
    return parameters
