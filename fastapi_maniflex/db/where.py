"""The one WHERE builder. Conditions hold named parameters only; the values are made apart."""

import operator as python_operator
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from sqlalchemy import BigInteger, Numeric, String, Text, and_, bindparam, cast, literal_column, not_, or_

from fastapi_maniflex.db.dialects import Dialect
from fastapi_maniflex.db.related import of_each_row
from fastapi_maniflex.db.scope import Visibility
from fastapi_maniflex.model.kinds import Kind
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.query.operators import LISTS, NULL_TESTS, PATTERNS, Operator
from fastapi_maniflex.query.query import Filter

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
    # A value is not cast to the column's width, which would fail or round where it should not match.
    wide: dict[Kind, Any] = {Kind.INTEGER: BigInteger(), Kind.DECIMAL: Numeric()}
    sql_type = field.column.type if field.storage.custom else wide.get(field.storage.kind, field.column.type)
    return bindparam(name, type_=sql_type, expanding=many)


def filter_shape(groups: Groups) -> Hashable:
    return tuple(tuple((member.path, member.operator) for member in group) for group in groups)


def filter_conditions(groups: Groups, visibility: Visibility, dialect: Dialect) -> list[Any]:
    conditions: dict[int, list[Any]] = {}
    for group, name, member in _named(groups):
        condition = _compare(member.path.field, member.operator, name, dialect)
        # EXISTS rather than a join, so that no row is multiplied.
        for relation in reversed(member.path.relations):
            condition = of_each_row(relation, visibility, literal_column("1"), condition).exists()
        conditions.setdefault(group, []).append(condition)
    return [or_(*alternatives) for alternatives in conditions.values()]


def filter_parameters(groups: Groups, dialect: Dialect) -> dict[str, Any]:
    parameters = {}
    for _, name, member in _named(groups):
        if member.operator in PATTERNS:
            fold_case = member.operator is not Operator.LIKE
            parameters[name] = dialect.pattern(_like_pattern(member), fold_case=fold_case)
        elif member.operator is Operator.BETWEEN:
            parameters[f"{name}_low"], parameters[name] = dialect.as_stored(member.path.field, member.value)
        elif member.operator not in NULL_TESTS:
            parameters[f"{name}_low"] = parameters[name] = dialect.as_stored(member.path.field, member.value)
    return parameters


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


def _compare(field: FieldSpec, operator: Operator, name: str, dialect: Dialect) -> Any:
    column = field.attribute
    if operator in NULL_TESTS:
        is_null = column.is_(None)
        if field.storage.kind is Kind.JSON:
            # SQLAlchemy stores None as JSON's null, and both read back the same.
            is_null = or_(is_null, cast(column, Text) == literal_column("'null'"))
        return is_null if operator is Operator.IS_NULL else not_(is_null)
    if operator in PATTERNS:
        return dialect.like(column, bindparam(name, type_=String()), fold_case=operator is not Operator.LIKE)

    many = operator in LISTS
    shortest = dialect.shortest_form(field)
    high = parameter(field, name, many=many)
    low: Any = parameter(field, f"{name}_low", many=many)
    if shortest is not None:
        low = bindparam(f"{name}_low", type_=shortest, expanding=many)
    if operator in _COMPARISONS:
        compare, takes_low = _COMPARISONS[operator]
        return compare(column, low if takes_low else high)
    if operator is Operator.BETWEEN:
        return and_(column >= low, column <= high)
    if many:
        equal = column.in_(high) if shortest is None else or_(column.in_(high), column.in_(low))
    else:
        equal = column == high if shortest is None else and_(column >= low, column <= high)
    return equal if operator in (Operator.EQ, Operator.IN) else not_(equal)
