"""The one boundary where driver errors become API errors. No driver text crosses it."""

import logging
import re
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import Table, exc
from sqlalchemy.orm.exc import StaleDataError

from fastapi_maniflex.errors import ApiError, field_details, invalid_query, validation_failed
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.spec import ModelSpec

logger = logging.getLogger("fastapi_maniflex")

Intent = Literal["read", "write", "delete"]

NO_SUCH_ROW = "The row that this refers to does not exist"
BUSY = "the database is busy"

_UNIQUE, _FOREIGN_KEY, _NOT_NULL, _CHECK = "23505", "23503", "23502", "23514"
_RESTRICT, _BAD_VALUE = "23001", "22000"
_IDLE_TOO_LONG = "25P03"
_RETRYABLE = ("40001", "40P01")
_LOCK_TIMEOUT, _CANCELLED, _TOO_BIG, _SYNTAX = "55P03", "57014", "54000", "42601"
# Lost connections, exhausted resources, a server that is stopping or starting.
_UNAVAILABLE_CLASSES = ("08", "53", "57")
# SQLite's result codes, as the SQLSTATE that means the same.
_SQLITE_STATES = {
    "SQLITE_CONSTRAINT_UNIQUE": _UNIQUE,
    "SQLITE_CONSTRAINT_PRIMARYKEY": _UNIQUE,
    "SQLITE_CONSTRAINT_FOREIGNKEY": _FOREIGN_KEY,
    "SQLITE_CONSTRAINT_NOTNULL": _NOT_NULL,
    "SQLITE_CONSTRAINT_CHECK": _CHECK,
    "SQLITE_CONSTRAINT_TRIGGER": _CHECK,
    "SQLITE_CONSTRAINT_DATATYPE": _BAD_VALUE,
    "SQLITE_MISMATCH": _BAD_VALUE,
    "SQLITE_TOOBIG": _TOO_BIG,
    "SQLITE_BUSY": _LOCK_TIMEOUT,
    "SQLITE_BUSY_SNAPSHOT": _RETRYABLE[0],
    "SQLITE_INTERRUPT": _CANCELLED,
    "SQLITE_FULL": "53100",
    "SQLITE_CANTOPEN": "08001",
}


def unavailable(reason: str) -> ApiError:
    return ApiError(503, "DATABASE_UNAVAILABLE", reason, headers={"Retry-After": "1"})


def outage(cause: object) -> ApiError:
    logger.error("The database is unavailable: %s", cause)
    return unavailable("the database is unavailable")


def failed_to_connect(error: Exception) -> bool:
    """SQLAlchemy does not wrap what asyncpg raises while it connects."""
    frames = traceback.walk_tb(error.__traceback__)
    is_bare = not isinstance(error, exc.SQLAlchemyError)
    return is_bare and any(frame.f_globals.get("__name__") == "asyncpg.connect_utils" for frame, _ in frames)


def timed_out() -> ApiError:
    return ApiError(504, "TIMEOUT", "the database took too long")


def still_referenced() -> ApiError:
    return ApiError(409, "CONFLICT", "other rows still refer to this one")


def duplicate(names: list[str]) -> ApiError:
    details = field_details((name, "Another row has this value") for name in names)
    subject = " and ".join(names) or "key"
    return ApiError(409, "CONFLICT", f"a row with the same {subject} already exists", details=details)


@dataclass
class _DriverError:
    state: str
    table: str | None = None
    # Text in which the columns at fault are named.
    columns: str = ""
    index: str | None = None


def translate_error(
    error: exc.SQLAlchemyError, intent: Intent, models: Mapping[str, ModelSpec]
) -> ApiError | None:
    """The client's view of a failure, or None if it is the server's own. `models` is by table name."""
    if isinstance(error, exc.TimeoutError):
        return unavailable("no database connection became free in time")
    if isinstance(error, StaleDataError):
        return ApiError(409, "CONFLICT", "the row was changed by another request; try again")
    if isinstance(error, exc.CircularDependencyError) and intent == "delete":
        return still_referenced()
    if not isinstance(error, exc.StatementError):
        return None
    if not isinstance(error, exc.DBAPIError):
        # A column type's own conversion refused the value.
        refused = isinstance(error.orig, ValueError | ArithmeticError | LookupError)
        return bad_value(intent) if refused else None

    fault = _read_fault(error)
    state = fault.state
    if state.startswith("23"):
        return _constraint_error(fault, intent, models)
    unparsed = state == _SYNTAX and re.search(
        "tsvector|tsquery|ltree|hstore|jsonpath", str(error.orig).partition("\n")[0]
    )
    if state.startswith("22") or state == _TOO_BIG or unparsed or isinstance(error, exc.DataError):
        return bad_value(intent)
    if state in _RETRYABLE:
        return ApiError(409, "CONFLICT", "the request collided with another; try again")
    if state == _CANCELLED:
        return timed_out()
    if state == _LOCK_TIMEOUT:
        return unavailable(BUSY)
    if lost_contact(error) or state == _IDLE_TOO_LONG or state.startswith(_UNAVAILABLE_CLASSES):
        return outage(error.orig)
    return None


def lost_contact(error: Exception) -> bool:
    """Whether the database's own answer is missing, rather than a refusal."""
    return isinstance(error, exc.DBAPIError) and (
        error.connection_invalidated
        or (isinstance(error, exc.OperationalError) and not _read_fault(error).state)
    )


def _read_fault(error: exc.DBAPIError) -> _DriverError:
    original: Any = error.orig
    if name := getattr(original, "sqlite_errorname", None) or getattr(
        original.__cause__, "sqlite_errorname", None
    ):
        message = str(original)
        # SQLite reports ON DELETE RESTRICT as a trigger's doing.
        state = _FOREIGN_KEY if message.startswith("FOREIGN KEY") else _SQLITE_STATES.get(name, name)
        subject = message.partition("constraint failed: ")[2]
        if index := re.fullmatch(r"index '(.+)'", subject):
            return _DriverError(state, index=index[1])
        table = subject.partition(".")[0]
        return _DriverError(state, table, subject.replace(f"{table}.", ""))
    # psycopg keeps the server's fields in `diag`; asyncpg's exception is the adapter's cause.
    report = getattr(original, "diag", None) or original.__cause__
    detail = getattr(report, "message_detail", None) or getattr(report, "detail", None) or ""
    key = re.search(r"\((.+?)\)=\(", detail)
    columns = getattr(report, "column_name", None) or (key[1] if key else "")
    found, on, name = (getattr(report, each, None) for each in ("sqlstate", "table_name", "constraint_name"))
    return _DriverError(found or "", on, columns, name)


def _constraint_error(fault: _DriverError, intent: Intent, models: Mapping[str, ModelSpec]) -> ApiError:
    if intent == "delete" and fault.state in (_FOREIGN_KEY, _NOT_NULL, _RESTRICT):
        return still_referenced()
    names = _field_names(fault, models)
    if fault.state == _UNIQUE:
        return duplicate(names)
    if fault.state == _FOREIGN_KEY:
        return validation_failed((name, NO_SUCH_ROW) for name in names or [""])
    if fault.state == _NOT_NULL:
        return validation_failed((name, "A required value is missing") for name in names or [""])
    return ApiError(409, "CONFLICT", "the row breaks a rule of the database")


def _field_names(fault: _DriverError, models: Mapping[str, ModelSpec]) -> list[str]:
    model, columns = models.get(fault.table or ""), fault.columns
    for candidate in models.values() if fault.index else ():
        if fields := candidate.raw_indexes.get(fault.index or ""):
            return [name for field in fields if (name := error_name(field))]
        table = candidate.mapper.local_table
        for index in table.indexes if isinstance(table, Table) and not fault.table else ():
            if index.name == fault.index:
                model, columns = candidate, " ".join(map(str, index.expressions))
    at_fault = [
        field
        for field in (model.fields.values() if model else ())
        if re.search(rf"(?<![\w:]){re.escape(field.column.name)}(?![\w(.])", columns)
    ]
    return [name for field in at_fault if (name := error_name(field))]


def bad_value(intent: Intent) -> ApiError:
    if intent == "read":
        return invalid_query("a value in the request does not fit its column")
    return validation_failed([("", "A value does not fit its column")])
