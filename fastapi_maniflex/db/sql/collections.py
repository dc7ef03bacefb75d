"""Builds the conditions on PostgreSQL's array and range columns."""

from typing import Any

from sqlalchemy import ARRAY, String, Text, bindparam, cast, func

from fastapi_maniflex.db.sql.dialects import WIDEST_TYPES
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.model.types.ranges import range_type_of
from fastapi_maniflex.query.conditions import Filter
from fastapi_maniflex.query.operators import Operator
from fastapi_maniflex.query.values import Interval


def array_condition(column: Any, member: Filter, name: str) -> Any:
    """Return the condition that an array has any, or all, of the items bound as `name`."""
    codec = member.path.field.codec
    item_type = codec.sql_type.item_type
    # A cast to a length or a scale would cut an item, which could then match by accident.
    if codec.item.kind is Kind.TEXT and getattr(item_type, "length", None):
        item_type = String()
    elif codec.item.kind is Kind.DECIMAL:
        item_type = WIDEST_TYPES[Kind.DECIMAL]
    array_type: Any = ARRAY(item_type, dimensions=1)
    # Both sides need one type. If the column has it already, its cast is dropped and its index is used.
    has_items = cast(column, array_type).bool_op("@>" if member.operator is Operator.HAS_ALL else "&&")
    return has_items(cast(bindparam(name, type_=array_type), array_type))


def range_condition(column: Any, member: Filter, name: str) -> Any:
    """Return the condition that a range overlaps or contains the value that `range_values` binds."""
    range_type = range_type_of(member.path.field.codec.sql_type)
    if range_type is None:
        raise TypeError(f"{member.path} is not a range")
    value: Any = cast(bindparam(name, type_=range_type.bound), range_type.bound)
    if isinstance(member.value, Interval):
        upper = cast(bindparam(f"{name}_upper", type_=range_type.bound), range_type.bound)
        value = getattr(func, range_type.name)(value, upper, bindparam(f"{name}_brackets", type_=Text()))
    return column.bool_op("&&" if member.operator is Operator.OVERLAPS else "@>")(value)


def range_values(member: Filter, name: str) -> dict[str, Any]:
    value = member.value
    if not isinstance(value, Interval):
        return {name: value}
    return {name: value.lower, f"{name}_upper": value.upper, f"{name}_brackets": value.brackets}
