"""Reads rows in spite of stored values that Python cannot hold. Such a value comes as a `RawValue`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache
from typing import Any

from sqlalchemy import Connection, Select, TypeDecorator, type_coerce
from sqlalchemy.exc import DBAPIError
from sqlalchemy.types import NullType, TypeEngine

from fastapi_maniflex._compat.sqlmodel import UTCDateTime
from fastapi_maniflex.model.types.kinds import TIMES, Kind, is_utils_type, kind_of_column, unwrap
from fastapi_maniflex.model.types.odd_values import RawValue

_CONVERSION_ERRORS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)
# What a fetch may raise for a value that it cannot convert. `is_unreadable_value` narrows it down.
FETCH_ERRORS = (DBAPIError, *_CONVERSION_ERRORS)
_CONVERTED_KINDS = (*TIMES, Kind.DURATION, Kind.DECIMAL, Kind.ENUM, Kind.UUID, Kind.JSON, Kind.ARRAY)


def is_unreadable_value(error: Exception) -> bool:
    """Return whether an error may come from converting a fetched value. The transaction is then unharmed."""
    if not isinstance(error, DBAPIError):
        return True
    cause = error.orig
    is_drivers_own = type(cause).__name__ == "DataError" and getattr(cause, "sqlstate", "") is None
    return is_drivers_own or str(cause).startswith("Could not decode to UTF-8")


class _Lenient(TypeDecorator[Any]):
    """Wraps a column type, and gives the stored text where that type fails."""

    impl = NullType
    cache_ok = True

    def __init__(self, wrapped: TypeEngine[Any]) -> None:
        self.wrapped = wrapped
        self.impl = wrapped  # type: ignore[assignment]

    def result_processor(self, dialect: Any, coltype: Any) -> Callable[[Any], Any] | None:
        convert = super().result_processor(dialect, coltype)
        if convert is None:
            return None
        is_date = kind_of_column(unwrap(self.wrapped)[0]) is Kind.DATE

        def process(value: Any) -> Any:
            try:
                return convert(value)
            except _CONVERSION_ERRORS:
                if is_date:
                    # Many programs store a time of day in a date column of SQLite's.
                    with suppress(*_CONVERSION_ERRORS):
                        return datetime.fromisoformat(value).date()
                return value if isinstance(value, list | bytes) else RawValue(value)

        return process


def with_lenient_columns(statement: Select[Any]) -> Select[Any]:
    """Return a copy of a SELECT whose columns do not fail on a value that their type cannot convert."""
    columns = [
        type_coerce(column, _Lenient(column.type)).label(None) if _may_fail(column.type) else column
        for column in statement.selected_columns
    ]
    return statement.with_only_columns(*columns, maintain_column_froms=True)


def _may_fail(sql_type: TypeEngine[Any]) -> bool:
    if is_utils_type(sql_type):
        return True
    # What one of the app's own types fails on may be ciphertext, or otherwise not meant to be shown.
    is_apps_own = isinstance(sql_type, TypeDecorator) and not (
        isinstance(sql_type, UTCDateTime) or type(sql_type).__module__.startswith("sqlalchemy.")
    )
    return not is_apps_own and kind_of_column(unwrap(sql_type)[0]) in _CONVERTED_KINDS


@contextmanager
def lenient_driver(connection: Connection) -> Iterator[None]:
    """Make the driver give text for the values that it cannot convert, until the block ends."""
    driver: Any = connection.connection.driver_connection
    if hasattr(driver, "text_factory"):
        factory = driver.text_factory
        driver.text_factory = lambda data: data.decode(errors="replace")
        try:
            yield
        finally:
            with suppress(Exception):
                driver.text_factory = factory
        return
    names = ("date", "time", "timetz", "timestamp", "timestamptz") if hasattr(driver, "adapters") else ()
    loaders = {name: driver.adapters.get_loader(driver.adapters.types[name].oid, 0) for name in names}
    for name, loader in loaders.items():
        driver.adapters.register_loader(name, _lenient_loader(loader))
    try:
        yield
    finally:
        for name, loader in loaders.items():
            driver.adapters.register_loader(name, loader)


@cache
def _lenient_loader(strict: Any) -> Any:
    """Return a psycopg loader that falls back to text where another one fails."""
    from psycopg import DataError
    from psycopg.adapt import Loader

    class LenientLoader(Loader):
        def __init__(self, oid: int, context: Any = None) -> None:
            super().__init__(oid, context)
            self._strict = strict(oid, context)

        def load(self, data: Any) -> Any:
            try:
                return self._strict.load(data)
            except DataError:
                return RawValue(bytes(data).decode())

    return LenientLoader
