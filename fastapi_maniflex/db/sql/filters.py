"""Builds the SQL of a single filter, and the values that it binds."""

import json
import operator as python_operator
import re
from collections.abc import Hashable
from typing import Any

from sqlalchemy import Boolean, String, Text, and_, bindparam, cast, func, not_, null, or_, type_coerce
from sqlalchemy.dialects.postgresql import DOMAIN, MONEY
from sqlalchemy.types import NullType

from fastapi_maniflex.db.sql.collections import array_condition, range_condition, range_values
from fastapi_maniflex.db.sql.columns import json_part
from fastapi_maniflex.db.sql.dialects import WIDEST_TYPES, Dialect
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import TIMES, Kind
from fastapi_maniflex.model.types.odd_values import RawValue
from fastapi_maniflex.query.conditions import JSON_NUMBER, Filter, is_range_test
from fastapi_maniflex.query.operators import (
    FIELD_COMPARISONS,
    ITEM_OPERATORS,
    LIST_OPERATORS,
    NULL_TESTS,
    PATTERN_OPERATORS,
    Operator,
)
from fastapi_maniflex.query.paths import FieldPath, JsonKey, Translation
from fastapi_maniflex.query.values import Interval

_LITERAL_PATTERNS = {
    Operator.CONTAINS: "%{}%",
    Operator.NOT_CONTAINS: "%{}%",
    Operator.STARTS_WITH: "{}%",
    Operator.ENDS_WITH: "%{}",
}
_COMPARISONS = {
    Operator.GT: python_operator.gt,
    Operator.GTE: python_operator.ge,
    Operator.LT: python_operator.lt,
    Operator.LTE: python_operator.le,
}


def field_parameter(field: FieldSpec, name: str) -> Any:
    """Return a named parameter of the right type to compare with a field."""
    sql_type = (
        field.column.type
        if field.codec.has_custom_type
        else WIDEST_TYPES.get(field.codec.kind, _compared_type(field))
    )
    return bindparam(name, type_=sql_type)


def _compared_type(field: FieldSpec) -> Any:
    # An encrypted column has another type than the one that its codec was made for.
    return field.codec.compared_type if isinstance(field.column.type, DOMAIN) else field.column.type


def single_filter_shape(member: Filter) -> Hashable:
    """Return the parts of a filter that affect the SQL text."""
    value = member.value
    form = value if isinstance(value, FieldPath) else (isinstance(value, Interval), type(value) is RawValue)
    return member.path, member.operator, member.is_strict, member.path.part and member.compares_numbers, form


def field_comparison(left: Any, right: Any, member: Filter, dialect: Dialect) -> Any:
    """Return the condition of a filter whose value is another field. `left` and `right` are their SQL."""
    if member.path.kind is Kind.DATETIME:
        codecs = (member.path.field.codec, member.value.field.codec)
        left, right = (
            dialect.comparable_time(side, is_aware=codec.column_is_aware)
            for side, codec in zip((left, right), codecs, strict=True)
        )
    operator = FIELD_COMPARISONS[member.operator]
    if operator in _COMPARISONS:
        return _COMPARISONS[operator](left, right)
    return left == right if operator is Operator.EQ else left != right


def filter_condition(column: Any, member: Filter, name: str, dialect: Dialect) -> Any:
    """Return one filter's condition. `column` is the SQL for its field, and `name` names its parameters."""
    path = member.path
    operator = member.operator
    keys = path.part.keys if isinstance(path.part, JsonKey) else ()
    is_json = path.field.codec.kind is Kind.JSON and not isinstance(path.part, Translation)
    if isinstance(path.field.column.type, DOMAIN):
        column = type_coerce(column, path.field.codec.sql_type)
    value = json_part(column, path, dialect)
    if operator in NULL_TESTS:
        is_null = dialect.json.is_null(column, keys) if is_json else value.is_(None)
        return is_null if operator is Operator.IS_NULL else not_(is_null)
    if is_range_test(path, operator):
        return range_condition(column, member, name)
    if operator in PATTERN_OPERATORS:
        matches = dialect.like(
            value, bindparam(name, type_=String()), fold_case=operator is not Operator.LIKE
        )
        return not_(matches) if operator is Operator.NOT_CONTAINS else matches
    if operator in ITEM_OPERATORS:
        if not is_json:
            return array_condition(column, member, name)
        if operator is Operator.HAS:
            has_items = dialect.json.has(column, keys, name)
        else:
            has_items = dialect.json.has_several(column, keys, name, needs_all=operator is Operator.HAS_ALL)
        # For a missing list the result must be NULL, so that its negation does not match either.
        return or_(has_items, and_(dialect.json.is_null(column, keys), null()))
    if path.part is None:
        return _column_comparison(value, member, name, dialect)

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


def _column_comparison(column: Any, member: Filter, name: str, dialect: Dialect) -> Any:
    """Return the condition that compares a whole column with a filter's value."""
    field = member.path.field
    if field.codec.is_unknown or isinstance(member.value, RawValue):
        return _comparison(cast(column, Text), member, name, Text())
    sql_type = field_parameter(field, name).type
    if isinstance(sql_type, MONEY):
        # SQLAlchemy declares no operators for this type.
        column = type_coerce(column, NullType())
    if (normalized := dialect.normalized_time(column, field)) is None:
        return _comparison(column, member, name, sql_type)
    operator = member.operator
    condition = _comparison(normalized, member, name, sql_type)
    if operator in (Operator.NEQ, Operator.NOT_IN):
        return condition
    low = None if operator in (Operator.LT, Operator.LTE) else bindparam(f"{name}_low", type_=sql_type)
    high = None if operator in (Operator.GT, Operator.GTE) else bindparam(f"{name}_high", type_=sql_type)
    return and_(*dialect.near_times(column, low, high, field.codec.kind), condition)


def _comparison(value: Any, member: Filter, name: str, sql_type: Any) -> Any:
    """Return the condition for an equality, list, ordering or range operator."""
    operator = member.operator
    given: Any = bindparam(name, type_=sql_type, expanding=operator in LIST_OPERATORS)
    if operator in _COMPARISONS:
        return _COMPARISONS[operator](value, given)
    if operator is Operator.BETWEEN:
        low: Any = bindparam(f"{name}_low", type_=sql_type)
        return and_(value > low, value < given) if member.is_strict else and_(value >= low, value <= given)
    equal = value.in_(given) if operator in LIST_OPERATORS else value == given
    return equal if operator in (Operator.EQ, Operator.IN) else not_(equal)


def filter_values(member: Filter, name: str, dialect: Dialect) -> dict[str, Any]:
    """Return the values to bind for the condition that `filter_condition` builds under the same name."""
    operator = member.operator
    field = member.path.field
    if operator in NULL_TESTS or operator in FIELD_COMPARISONS:
        return {}
    if is_range_test(member.path, operator):
        return range_values(member, name)
    if operator in PATTERN_OPERATORS:
        return {name: dialect.pattern(_like_pattern(member), fold_case=operator is not Operator.LIKE)}
    if operator in ITEM_OPERATORS:
        if field.codec.kind is not Kind.JSON:
            return {name: list(member.values)}
        items = [_json_candidates(text) for text in member.values]
        if operator is Operator.HAS:
            return {name: items[0][0], f"{name}_typed": items[0][1]}
        return {name: json.dumps(items)}
    parameters = _low_and_high(name, operator, dialect.as_stored(field, member.value))
    if field.codec.kind in TIMES:
        is_list = operator in LIST_OPERATORS
        low, high = (
            (min(member.value, default=None), max(member.value, default=None))
            if is_list
            else parameters.values()
        )
        parameters |= {f"{name}_low": low, f"{name}_high": high}
    if member.path.part and member.compares_numbers:
        numbers = [dialect.json.bound_number(text) for text in member.values if JSON_NUMBER.fullmatch(text)]
        value = numbers if isinstance(member.value, tuple) else numbers[0]
        parameters |= _low_and_high(f"{name}_number", operator, value)
    return parameters


def _json_candidates(text: str) -> tuple[str, str]:
    """Return two JSON lists of one item: the text as a string, and as a number or boolean if it is one."""
    string = json.dumps([text], ensure_ascii=False)
    is_literal = text in ("true", "false") or JSON_NUMBER.fullmatch(text)
    return string, f"[{text}]" if is_literal else string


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
