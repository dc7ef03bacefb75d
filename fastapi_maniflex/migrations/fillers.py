"""Chooses the value that existing rows get for a column that becomes required."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

from sqlalchemy import Column, Dialect, TypeDecorator, UniqueConstraint, types

from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import PYTHON_TYPES, Kind, kind_of_column, unwrap


@dataclass(frozen=True)
class Filler:
    # A value, a function that gives one for each row, or None if there is no sound choice.
    value: Any
    # The same as Python source, and what that needs.
    source: str
    imports: frozenset[str] = frozenset()
    # Whether it comes from the field's default rather than from the column's type.
    is_declared: bool = True


_NONE = Filler(None, "None", is_declared=False)
_DATETIME = frozenset({"import datetime"})
# A function may round the time down to the minute.
_PRESENT_SECONDS = 61


def filler_for(column: Column[Any], field: FieldSpec | None, dialect: Dialect) -> Filler:
    make = _default_of(column, field)
    first, second = (make(), make()) if make else (None, None)
    if make is None or first is None:
        # An encrypted column is text, whatever it holds.
        is_disguised = field is not None and field.marker(Encrypted) and field.codec.kind is not Kind.TEXT
        return _NONE if is_disguised else _placeholder(column)
    # A date from a function may follow the clock, though it is the same twice.
    is_computed = (
        field.info.default_factory is not None
        if field
        else bool(getattr(column.default, "is_callable", False))
    )
    if first != second or (is_computed and isinstance(first, datetime.date)):
        if _is_present(first):
            return _fresh(column)
        stand_in = _NONE if isinstance(first, datetime.date) else _fresh(column)
        # Auto-migration runs inside the app, and can call the function itself.
        return replace(stand_in, value=lambda: _stored(column, field, make(), dialect))
    if field is not None and field.marker(Encrypted):
        # A revision has no key, and a default that stands in the source is no secret.
        return _literal(column.type.seal.alias_generator(first))  # type: ignore[attr-defined]
    return _literal(_stored(column, field, first, dialect))


def _is_present(value: Any) -> bool:
    """With no zone, it may be in UTC or in local time."""
    now = datetime.datetime.now(datetime.UTC)
    clocks = now, now.astimezone()
    if not isinstance(value, datetime.datetime):
        return isinstance(value, datetime.date) and any(value == each.date() for each in clocks)
    ages = ((each if value.tzinfo else each.replace(tzinfo=None)) - value for each in clocks)
    return any(0 <= age.total_seconds() <= _PRESENT_SECONDS for age in ages)


def _default_of(column: Column[Any], field: FieldSpec | None) -> Callable[[], Any] | None:
    if field is not None and not field.info.is_required() and field.info.default is not None:
        takes_data = field.info.default_factory_takes_validated_data
        return None if takes_data else lambda: field.info.get_default(call_default_factory=True)
    default: Any = column.default
    if default is not None and default.is_scalar:
        return lambda: default.arg
    # SQLAlchemy wraps a function that takes no argument. Others need a row.
    return getattr(default.arg, "__wrapped__", None) if default is not None and default.is_callable else None


def _stored(column: Column[Any], field: FieldSpec | None, value: Any, dialect: Dialect) -> Any:
    """The value for the plain type that a revision writes in place of a decorated one."""
    value = field.codec.to_column(value) if field else value
    sql_type: Any = column.type
    while isinstance(sql_type, TypeDecorator) and not isinstance(sql_type, types.Interval):
        if type(sql_type).process_bind_param is not TypeDecorator.process_bind_param:
            value = sql_type.process_bind_param(value, dialect)
        sql_type = sql_type.impl_instance
    if isinstance(sql_type, types.Enum):
        return sql_type._db_value_for_elem(value)  # type: ignore[no-untyped-call]
    return value.value if isinstance(value, Enum) else value


def _literal(value: Any, *, is_declared: bool = True) -> Filler:
    module = type(value).__module__
    if isinstance(value, decimal.Decimal | uuid.UUID):
        return Filler(value, f"{module}.{value!r}", frozenset({f"import {module}"}), is_declared)
    return Filler(value, repr(value), _DATETIME if module == "datetime" else frozenset(), is_declared)


def _fresh(column: Column[Any]) -> Filler:
    """A revision cannot import the app's own function, so the usual ones have stand-ins."""
    sql_type, _ = unwrap(column.type)
    kind, now = kind_of_column(sql_type), datetime.datetime.now(datetime.UTC)
    if kind is Kind.UUID:
        return Filler(uuid.uuid4, "uuid.uuid4", frozenset({"import uuid"}))
    if kind is Kind.DATE:
        return Filler(now.date(), "datetime.datetime.now(datetime.UTC).date()", _DATETIME)
    if kind is Kind.DATETIME and getattr(sql_type, "timezone", False):
        return Filler(now, "datetime.datetime.now(datetime.UTC)", _DATETIME)
    if kind is Kind.DATETIME:
        return Filler(
            now.replace(tzinfo=None), "datetime.datetime.now(datetime.UTC).replace(tzinfo=None)", _DATETIME
        )
    return _NONE


def _placeholder(column: Column[Any]) -> Filler:
    """The type's empty value. A foreign key or a unique column has none."""
    sql_type: Any = unwrap(column.type)[0]
    kind, table = kind_of_column(sql_type), column.table
    keys: list[Any] = [*(index for index in table.indexes if index.unique), table.primary_key]
    keys += [constraint for constraint in table.constraints if isinstance(constraint, UniqueConstraint)]
    if column.foreign_keys:
        return _NONE
    if any(list(key.columns) == [column] for key in keys) and kind is not Kind.UUID:
        return _NONE
    if kind in (Kind.UUID, Kind.DATE, Kind.DATETIME):
        return replace(_fresh(column), is_declared=False)
    empty: Any = {Kind.JSON: dict, Kind.ARRAY: list, Kind.ENUM: lambda: sql_type.enums[0]}.get(
        kind, PYTHON_TYPES.get(kind)
    )
    return _NONE if empty is None else _literal(empty(), is_declared=False)
