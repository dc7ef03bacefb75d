"""Classifies column types and annotations into the few kinds that the rest of the library tells apart."""

from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum, StrEnum, auto
from typing import Any
from uuid import UUID

from pydantic import AwareDatetime, NaiveDatetime
from sqlalchemy import types
from sqlalchemy.dialects import mysql
from sqlalchemy.dialects.postgresql import DOMAIN, INTERVAL

from fastapi_maniflex._compat.sqlmodel import UTCDateTime
from fastapi_maniflex.model.types.annotations import is_subclass


class Kind(StrEnum):
    """The category of a value, which decides how it is converted, compared and filtered."""

    ENUM = auto()
    TEXT = auto()
    BOOLEAN = auto()
    INTEGER = auto()
    FLOAT = auto()
    DECIMAL = auto()
    DATETIME = auto()
    DATE = auto()
    TIME = auto()
    DURATION = auto()
    UUID = auto()
    BYTES = auto()
    JSON = auto()
    ARRAY = auto()
    OTHER = auto()


UNORDERED = (Kind.JSON, Kind.ARRAY, Kind.BYTES)
TIMES = (Kind.DATETIME, Kind.DATE, Kind.TIME)
NUMBERS = (Kind.INTEGER, Kind.FLOAT, Kind.DECIMAL)

PYTHON_TYPES: dict[Kind, type] = {
    Kind.ENUM: Enum,
    Kind.TEXT: str,
    Kind.BOOLEAN: bool,
    Kind.INTEGER: int,
    Kind.FLOAT: float,
    Kind.DECIMAL: Decimal,
    Kind.DATETIME: datetime,
    Kind.DATE: date,
    Kind.TIME: time,
    Kind.DURATION: timedelta,
    Kind.UUID: UUID,
    Kind.BYTES: bytes,
}

# The first match wins, so subclasses come before their bases.
_SQL_TYPES: tuple[tuple[Any, Kind], ...] = (
    (types.Enum, Kind.ENUM),
    (types.String, Kind.TEXT),
    (types.Boolean, Kind.BOOLEAN),
    (types.Integer, Kind.INTEGER),
    (types.Float, Kind.FLOAT),
    (types.Numeric, Kind.DECIMAL),
    (types.DateTime, Kind.DATETIME),
    (types.Date, Kind.DATE),
    (types.Time, Kind.TIME),
    ((types.Interval, INTERVAL), Kind.DURATION),
    (types.Uuid, Kind.UUID),
    (
        (types.LargeBinary, types.BINARY, types.VARBINARY, mysql.TINYBLOB, mysql.MEDIUMBLOB, mysql.LONGBLOB),
        Kind.BYTES,
    ),
    (types.JSON, Kind.JSON),
    (types.ARRAY, Kind.ARRAY),
)


def unwrap(sql_type: types.TypeEngine[Any]) -> tuple[types.TypeEngine[Any], bool]:
    """Return the type beneath any `TypeDecorator`s and domains, and whether the app converts values."""
    converts = False
    while isinstance(sql_type, types.TypeDecorator) and not isinstance(sql_type, types.Interval):
        converts |= not isinstance(sql_type, UTCDateTime) and any(
            getattr(type(sql_type), method) is not getattr(types.TypeDecorator, method)
            for method in ("process_bind_param", "bind_processor")
        )
        sql_type = sql_type.impl_instance
    while isinstance(sql_type, DOMAIN):
        sql_type = sql_type.data_type
    return sql_type, converts


def kind_of_column(sql_type: types.TypeEngine[Any]) -> Kind:
    return next((kind for classes, kind in _SQL_TYPES if isinstance(sql_type, classes)), Kind.OTHER)


def kind_of_annotation(python_type: Any) -> Kind:
    if python_type in (AwareDatetime, NaiveDatetime):
        return Kind.DATETIME
    return next((kind for kind, cls in PYTHON_TYPES.items() if is_subclass(python_type, cls)), Kind.OTHER)


def is_utils_type(sql_type: Any) -> bool:
    """Return whether a type is one of SQLAlchemy-Utils', other than those that encrypt.

    Their conversions have no side effects, and raise errors of every class for a bad value.
    """
    module = type(sql_type).__module__
    return (
        isinstance(sql_type, types.TypeDecorator)
        and module.startswith("sqlalchemy_utils.")
        and "encrypted" not in module
    )
