"""Refuses values that a column cannot hold, before the database has to.

Each check takes a value from `ColumnCodec.to_column` and raises `ValueError`.
"""

import math
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from sqlalchemy import types

from fastapi_maniflex.model.types.codec import ColumnCodec
from fastapi_maniflex.model.types.kinds import Kind

_EPOCH = datetime(1970, 1, 1)
_FLOAT_DIGITS = 15
_FLOAT_EXPONENT = 300
# What SQLAlchemy reads back from SQLite when the column declares no scale.
_SQLITE_DEFAULT_SCALE = 10


def check_comparable(storage: ColumnCodec, value: Any) -> None:
    """What any value must pass to be sent to either database at all."""
    kind = storage.kind
    if kind is Kind.INTEGER:
        _check_bits(value, 64)
    elif kind is Kind.DECIMAL:
        _check_magnitude(value)
    elif kind is Kind.TIME and value.tzinfo is not None and not storage.aware:
        raise ValueError("Input should be a time without an offset")
    elif kind is Kind.DURATION:
        _check_duration(value)
    else:
        _check_tree(value)


def check_storable(storage: ColumnCodec, value: Any, dialect: str) -> None:
    """What a value must pass to be written and read back whole."""
    check_comparable(storage, value)
    sql_type = storage.sql_type
    if storage.custom:
        return
    if storage.kind is Kind.TEXT and sql_type.length and len(value) > sql_type.length:
        raise ValueError(f"String should have at most {sql_type.length} characters")
    if storage.kind is Kind.INTEGER and dialect != "sqlite":
        sql_type = getattr(sql_type, "_variant_mapping", {}).get(dialect, sql_type)
        if not isinstance(sql_type, types.BigInteger):
            _check_bits(value, 16 if isinstance(sql_type, types.SmallInteger) else 32)
    elif storage.kind is Kind.DECIMAL and sql_type.asdecimal:
        _check_digits(value, sql_type.precision, sql_type.scale, dialect)
    elif storage.kind is Kind.ARRAY:
        for item in value:
            if item is not None:
                is_row = isinstance(item, list) and storage.item.kind is not Kind.JSON
                check_storable(storage if is_row else storage.item, item, dialect)


def sqlite_scale(storage: ColumnCodec) -> int:
    """How many decimal places are read back from SQLite."""
    scale: int | None = storage.sql_type.scale
    return _SQLITE_DEFAULT_SCALE if scale is None else scale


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
    whole, _, fraction = f"{value.copy_abs():f}".partition(".")
    whole, fraction = whole.lstrip("0"), fraction.rstrip("0")
    if precision is not None:
        scale = scale or 0
        if len(whole) > precision - scale:
            raise ValueError(f"Decimal input should have at most {precision - scale} digits before the point")
    if dialect == "sqlite":
        scale = _SQLITE_DEFAULT_SCALE if scale is None else scale
        # It stores a float, which SQLAlchemy prints to the column's scale.
        if len(fraction) <= scale and Decimal(f"{float(value):.{scale}f}") != value:
            raise ValueError(f"SQLite keeps about {_FLOAT_DIGITS} digits and would round this number")
    if scale is not None and len(fraction) > scale:
        raise ValueError(f"Decimal input should have at most {scale} decimal places")


def _check_duration(value: timedelta) -> None:
    # SQLite stores a duration as a date counted from 1970.
    if not datetime.min - _EPOCH <= value <= datetime.max - _EPOCH:
        raise ValueError("Input should be a duration between -1,969 and 8,029 years")


def _check_tree(value: Any) -> None:
    if isinstance(value, str):
        if "\x00" in value:
            raise ValueError("Text cannot contain the NUL character")
    elif isinstance(value, float):
        if not math.isfinite(value):
            raise ValueError("Input should be a finite number")
    elif isinstance(value, dict):
        for key, item in value.items():
            _check_tree(key)
            _check_tree(item)
    elif isinstance(value, list):
        for item in value:
            _check_tree(item)
