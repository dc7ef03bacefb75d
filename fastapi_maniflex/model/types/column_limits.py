"""Rejects values that a column cannot hold, before they reach the database.

Each check takes a value from `ColumnCodec.to_column` and raises `ValueError`.
"""

import math
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from sqlalchemy import types
from sqlalchemy.dialects import postgresql, sqlite

from fastapi_maniflex.model.types.codec import ColumnCodec
from fastapi_maniflex.model.types.kinds import Kind, is_utils_type

_POSTGRESQL = postgresql.dialect()  # type: ignore[no-untyped-call]
_SQLITE = sqlite.dialect()
_EPOCH = datetime(1970, 1, 1)
_FLOAT_DIGITS = 15
_FLOAT_EXPONENT = 300
# What SQLAlchemy reads back from SQLite when the column declares no scale.
_SQLITE_DEFAULT_SCALE = 10


def check_comparable(codec: ColumnCodec, value: Any) -> None:
    """Raise `ValueError` if the value cannot be sent to SQLite or PostgreSQL at all, even in a filter."""
    kind = codec.kind
    if codec.has_custom_type and is_utils_type(codec.compared_type):
        _check_conversions(codec.compared_type, value)
    if kind is Kind.INTEGER:
        _check_bits(value, 64)
    elif kind is Kind.DECIMAL:
        _check_magnitude(value)
    elif kind is Kind.TIME and value.tzinfo is not None and not codec.aware:
        raise ValueError("Input should be a time without an offset")
    elif kind is Kind.DURATION:
        _check_duration(value)
    else:
        _check_text_and_floats(value)


def check_storable(codec: ColumnCodec, value: Any, dialect: str) -> None:
    """Raise `ValueError` if the value cannot be written to the column and read back unchanged."""
    check_comparable(codec, value)
    sql_type = codec.sql_type
    if codec.has_custom_type:
        return
    if codec.kind is Kind.TEXT and sql_type.length and len(value) > sql_type.length:
        raise ValueError(f"String should have at most {sql_type.length} characters")
    if codec.kind is Kind.INTEGER and dialect != "sqlite" and not getattr(sql_type, "unsigned", False):
        # The column may have another width there, through `with_variant`.
        sql_type = sql_type.dialect_impl(_POSTGRESQL)
        if not isinstance(sql_type, types.BigInteger):
            _check_bits(value, 16 if isinstance(sql_type, types.SmallInteger) else 32)
    elif codec.kind is Kind.DECIMAL and sql_type.asdecimal:
        _check_digits(value, sql_type.precision, sql_type.scale, dialect)
    elif codec.kind is Kind.ARRAY:
        for item in value:
            if item is not None:
                is_nested_array = isinstance(item, list) and codec.item.kind is not Kind.JSON
                check_storable(codec if is_nested_array else codec.item, item, dialect)


def sqlite_scale(codec: ColumnCodec) -> int:
    """Return how many decimal places are read back from SQLite."""
    scale: int | None = codec.sql_type.scale
    return _SQLITE_DEFAULT_SCALE if scale is None else scale


def _check_conversions(sql_type: Any, value: Any) -> None:
    """Raise `ValueError` unless a `TypeDecorator` can store a value and load it again."""
    try:
        stored = sql_type.process_bind_param(value, _SQLITE)
        if (
            stored is not None
            and type(sql_type).process_result_value is not types.TypeDecorator.process_result_value
        ):
            sql_type.process_result_value(stored, _SQLITE)
    except Exception:
        stored = None
    if stored is None and value != "":
        raise ValueError(f"Input is not valid for a column of the type {type(sql_type).__name__}")


def _check_bits(value: int, bits: int) -> None:
    bound = 1 << (bits - 1)
    if not -bound <= value < bound:
        raise ValueError(f"Input should be between {-bound} and {bound - 1}")


def _check_magnitude(value: Decimal) -> None:
    if not value.is_finite():
        raise ValueError("Input should be a finite number")
    if abs(value.adjusted()) > _FLOAT_EXPONENT or len(value.as_tuple().digits) > 2 * _FLOAT_EXPONENT:
        raise ValueError("Input has too many digits")


def _check_digits(value: Decimal, precision: int | None, scale: int | None, dialect: str) -> None:
    """Raise `ValueError` if the column would overflow on a decimal, or round it."""
    whole, _, fraction = f"{value.copy_abs():f}".partition(".")
    fraction = fraction.rstrip("0")
    if precision is not None:
        scale = scale or 0
        if len(whole.lstrip("0")) > precision - scale:
            raise ValueError(f"Decimal input should have at most {precision - scale} digits before the point")
    if dialect == "sqlite":
        scale = _SQLITE_DEFAULT_SCALE if scale is None else scale
        # SQLite stores a float, which SQLAlchemy prints to the column's scale.
        if len(fraction) <= scale and Decimal(f"{float(value):.{scale}f}") != value:
            raise ValueError(f"SQLite keeps about {_FLOAT_DIGITS} digits and would round this number")
    if scale is not None and len(fraction) > scale:
        raise ValueError(f"Decimal input should have at most {scale} decimal places")


def _check_duration(value: timedelta) -> None:
    # SQLite stores a duration as a date counted from 1970.
    if not datetime.min - _EPOCH <= value <= datetime.max - _EPOCH:
        raise ValueError("Input should be a duration between -1,969 and 8,029 years")


def _check_text_and_floats(value: Any) -> None:
    """Raise `ValueError` for a NUL character or a non-finite float, at any depth of a JSON value."""
    if isinstance(value, str):
        if "\x00" in value:
            raise ValueError("Text cannot contain the NUL character")
    elif isinstance(value, float):
        if not math.isfinite(value):
            raise ValueError("Input should be a finite number")
    elif isinstance(value, dict):
        for key, item in value.items():
            _check_text_and_floats(key)
            _check_text_and_floats(item)
    elif isinstance(value, list):
        for item in value:
            _check_text_and_floats(item)
