"""Chooses the value that existing rows get for a column that becomes required."""

import datetime
import decimal
import inspect
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

from sqlalchemy import Column, Dialect, TypeDecorator, UniqueConstraint, types

from fastapi_maniflex._compat.sqlalchemy_schema import default_function
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import PYTHON_TYPES, Kind, kind_of_column, unwrap


@dataclass(frozen=True)
class Filler:
    """The value to put in the existing rows of a column, and its source code for a revision."""

    # A value, a function that is called for each row, or None if there is no safe choice.
    value: Any
    # The value as Python source for a revision, and the imports that the source needs.
    source: str
    imports: frozenset[str] = frozenset()
    # Whether it comes from the field's default rather than from the column's type.
    is_declared: bool = True


_NO_FILLER = Filler(None, "None", is_declared=False)
_DATETIME = frozenset({"import datetime"})
# How old a time may be and still count as "now". A default function may round down to the minute.
_NOW_TOLERANCE_SECONDS = 61


def filler_for(column: Column[Any], field: FieldSpec | None, dialect: Dialect) -> Filler:
    """Choose a filler from the column's default, or from its type if it has no default."""
    make_default = _default_of(column, field)
    first, second = (make_default(), make_default()) if make_default else (None, None)
    if make_default is None or first is None:
        # An encrypted column is text, whatever it holds.
        hides_type = field is not None and field.marker(Encrypted) and field.codec.kind is not Kind.TEXT
        return _NO_FILLER if hides_type else _placeholder(column)
    # A date from a function may follow the clock, even if two calls return the same value.
    if field:
        is_computed = field.info.default_factory is not None
    else:
        is_computed = bool(getattr(column.default, "is_callable", False))
    if first != second or (is_computed and isinstance(first, datetime.date)):
        if _is_now(first):
            return _generated(column)
        substitute = _NO_FILLER if isinstance(first, datetime.date) else _generated(column)
        # Auto-migration runs inside the app, and can call the function itself.
        return replace(substitute, value=lambda: _stored(column, field, make_default(), dialect))
    if field is not None and field.marker(Encrypted):
        # A revision has no key, and a default that stands in the source is no secret.
        return _literal(column.type.codec.to_plaintext(first))  # type: ignore[attr-defined]
    return _literal(_stored(column, field, first, dialect))


def _is_now(value: Any) -> bool:
    """Return whether a value is the current date or time. A naive one may be UTC or local time."""
    now = datetime.datetime.now(datetime.UTC)
    clocks = now, now.astimezone()
    if not isinstance(value, datetime.datetime):
        return isinstance(value, datetime.date) and any(value == clock.date() for clock in clocks)
    ages = ((clock if value.tzinfo else clock.replace(tzinfo=None)) - value for clock in clocks)
    return any(0 <= age.total_seconds() <= _NOW_TOLERANCE_SECONDS for age in ages)


def _default_of(column: Column[Any], field: FieldSpec | None) -> Callable[[], Any] | None:
    """Return a function that produces the default, or None if there is none that works without a row."""
    if field is not None and not field.info.is_required() and field.info.default is not None:
        takes_data = _needs_argument(field.info.default_factory)
        return None if takes_data else lambda: field.info.get_default(call_default_factory=True)
    default: Any = column.default
    if default is not None and default.is_scalar:
        return lambda: default.arg
    return default_function(default) if default is not None and default.is_callable else None


def _needs_argument(factory: Callable[..., Any] | None) -> bool:
    """Return whether a default factory must be given the row's other values."""
    if factory is None:
        return False
    try:
        inspect.signature(factory).bind()
    except ValueError:
        # A built-in such as `dict` has no signature.
        return False
    except TypeError:
        return True
    return False


def _stored(column: Column[Any], field: FieldSpec | None, value: Any, dialect: Dialect) -> Any:
    """Convert a value for the plain SQL type that a revision uses in place of a `TypeDecorator`."""
    value = field.codec.to_column(value) if field else value
    sql_type: Any = column.type
    while isinstance(sql_type, TypeDecorator) and not isinstance(sql_type, types.Interval):
        if type(sql_type).process_bind_param is not TypeDecorator.process_bind_param:
            value = sql_type.process_bind_param(value, dialect)
        sql_type = sql_type.impl_instance
    if isinstance(sql_type, types.Enum):
        to_label = sql_type.bind_processor(dialect)  # type: ignore[no-untyped-call]
        return to_label(value)
    return value.value if isinstance(value, Enum) else value


def _literal(value: Any, *, is_declared: bool = True) -> Filler:
    module = type(value).__module__
    if isinstance(value, decimal.Decimal | uuid.UUID):
        return Filler(value, f"{module}.{value!r}", frozenset({f"import {module}"}), is_declared)
    return Filler(value, repr(value), _DATETIME if module == "datetime" else frozenset(), is_declared)


def _generated(column: Column[Any]) -> Filler:
    """Return a filler that generates a new UUID, or the current date or time, to suit the column's type.

    A revision cannot import the app's own default function, so these replace the usual ones.
    """
    sql_type, _ = unwrap(column.type)
    kind = kind_of_column(sql_type)
    now = datetime.datetime.now(datetime.UTC)
    if kind is Kind.UUID:
        return Filler(uuid.uuid4, "uuid.uuid4", frozenset({"import uuid"}))
    if kind is Kind.DATE:
        return Filler(now.date(), "datetime.datetime.now(datetime.UTC).date()", _DATETIME)
    if kind is Kind.DATETIME and getattr(sql_type, "timezone", False):
        return Filler(now, "datetime.datetime.now(datetime.UTC)", _DATETIME)
    if kind is Kind.DATETIME:
        source = "datetime.datetime.now(datetime.UTC).replace(tzinfo=None)"
        return Filler(now.replace(tzinfo=None), source, _DATETIME)
    return _NO_FILLER


def _placeholder(column: Column[Any]) -> Filler:
    """Return the empty value of the column's type. A foreign key or a unique column has none."""
    sql_type: Any = unwrap(column.type)[0]
    kind = kind_of_column(sql_type)
    table = column.table
    keys: list[Any] = [*(index for index in table.indexes if index.unique), table.primary_key]
    keys += [constraint for constraint in table.constraints if isinstance(constraint, UniqueConstraint)]
    if column.foreign_keys:
        return _NO_FILLER
    if any(list(key.columns) == [column] for key in keys) and kind is not Kind.UUID:
        return _NO_FILLER
    if kind in (Kind.UUID, Kind.DATE, Kind.DATETIME):
        return replace(_generated(column), is_declared=False)
    factories = {Kind.JSON: dict, Kind.ARRAY: list, Kind.ENUM: lambda: sql_type.enums[0]}
    empty: Any = factories.get(kind, PYTHON_TYPES.get(kind))
    return _NO_FILLER if empty is None else _literal(empty(), is_declared=False)
