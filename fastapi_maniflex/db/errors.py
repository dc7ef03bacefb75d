"""Translates database driver errors into API errors. The driver's own text never reaches a client."""

import logging
import re
import sqlite3
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy import Column, Table, UniqueConstraint, exc
from sqlalchemy.orm.exc import StaleDataError

from fastapi_maniflex.db import mysql_errors
from fastapi_maniflex.db.sql.sizes import ResultTooLarge
from fastapi_maniflex.errors import (
    ApiError,
    field_details,
    invalid_query,
    response_too_large,
    validation_failed,
)
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.spec import ModelSpec

logger = logging.getLogger("fastapi_maniflex")

Intent = Literal["read", "write", "delete"]

NO_SUCH_ROW = "The row that this refers to does not exist"
BUSY = "the database is busy"

# SQLSTATE codes. A code that is not handled here means a fault in the app or its schema, and gives a 500.
_BAD_VALUE = "22000"
_SEQUENCE_EXHAUSTED = "2200H"
_CONSTRAINT = "23000"
_RESTRICT = "23001"
_NOT_NULL = "23502"
_FOREIGN_KEY = "23503"
_CHECK = "23514"
_UNIQUE = "23505"
_READ_ONLY = "25006"
_COLLISION = "40001"
_NO_PRIVILEGE = "42501"
_SYNTAX = "42601"
_TOO_BIG = "54000"
_NOT_READY = "55000"
_LOCK_TIMEOUT = "55P03"
_CANCELLED = "57014"
_IO_ERROR = "58030"
_INTERNAL = "XX000"
# A trigger written in C, a view's WITH CHECK OPTION, and the default code of RAISE EXCEPTION.
_REFUSED = ("09000", "44000", "P0001")
# The transaction was rolled back because of another one, or its snapshot became too old.
_RETRYABLE = ("40000", _COLLISION, "40002", "40P01", "72000")
# `statement_timeout` or a cancellation, and `transaction_timeout`.
_TIMED_OUT = (_CANCELLED, "25P04")
_LOCKED = (_LOCK_TIMEOUT, "55006")
# Whole classes, and single codes.
_UNAVAILABLE = (
    "08",  # The connection failed.
    "25P03",  # The server closed a transaction that was idle for too long.
    "28",  # The server rejected the app's credentials.
    "3D",  # The database does not exist.
    "40003",  # The statement's outcome is unknown.
    "53",  # The server is out of disk space, memory or connections.
    "57",  # The server is stopping or starting.
    "58000",  # The operating system reported an error.
    _IO_ERROR,
    "HV00N",  # A foreign server cannot be reached.
)

# PostgreSQL names the C function that reported an error. Unlike the message, that is never translated.
_RAISE_STATEMENT = "exec_stmt_raise"
_ROW_POLICY_CHECK = "ExecWithCheckOptions"

# SQLite before 3.46 has room for about a hundred open brackets and clauses. The error has no code of its own.
_SQLITE_TOO_DEEP = "parser stack overflow"
# Python's sqlite3 module has no name for this code, which a STRICT table gives.
_SQLITE_CONSTRAINT_DATATYPE = 3091
# SQLite's result codes, as the SQLSTATE that means the same. An extended code that is not listed
# means the same as its primary code.
_SQLITE_STATES = {
    sqlite3.SQLITE_CONSTRAINT: _CONSTRAINT,
    sqlite3.SQLITE_CONSTRAINT_UNIQUE: _UNIQUE,
    sqlite3.SQLITE_CONSTRAINT_PRIMARYKEY: _UNIQUE,
    sqlite3.SQLITE_CONSTRAINT_ROWID: _UNIQUE,
    sqlite3.SQLITE_CONSTRAINT_FOREIGNKEY: _FOREIGN_KEY,
    sqlite3.SQLITE_CONSTRAINT_NOTNULL: _NOT_NULL,
    _SQLITE_CONSTRAINT_DATATYPE: _BAD_VALUE,
    sqlite3.SQLITE_MISMATCH: _BAD_VALUE,
    sqlite3.SQLITE_TOOBIG: _TOO_BIG,
    sqlite3.SQLITE_BUSY: _LOCK_TIMEOUT,
    sqlite3.SQLITE_BUSY_SNAPSHOT: _COLLISION,
    sqlite3.SQLITE_LOCKED: _LOCK_TIMEOUT,
    sqlite3.SQLITE_PROTOCOL: _LOCK_TIMEOUT,
    sqlite3.SQLITE_SCHEMA: _LOCK_TIMEOUT,
    sqlite3.SQLITE_INTERRUPT: _CANCELLED,
    sqlite3.SQLITE_READONLY: _READ_ONLY,
    sqlite3.SQLITE_IOERR: _IO_ERROR,
    sqlite3.SQLITE_FULL: "53100",
    sqlite3.SQLITE_CANTOPEN: "08001",
}


def unavailable(reason: str) -> ApiError:
    return ApiError(503, "DATABASE_UNAVAILABLE", reason, headers={"Retry-After": "1"})


def outage_error(cause: object) -> ApiError:
    """Log why the database is unavailable, and return a 503 that does not reveal the cause."""
    logger.error("The database is unavailable: %s", cause)
    return unavailable("the database is unavailable")


def is_unavailable(error: Exception) -> bool:
    """Return whether an error is the 503 for a database that cannot be used at the moment."""
    return isinstance(error, ApiError) and error.code == "DATABASE_UNAVAILABLE"


def failed_to_connect(error: Exception) -> bool:
    """Return whether asyncpg raised an error while connecting. SQLAlchemy does not wrap those errors."""
    frames = traceback.walk_tb(error.__traceback__)
    is_raw = not isinstance(error, exc.SQLAlchemyError)
    return is_raw and any(frame.f_globals.get("__name__") == "asyncpg.connect_utils" for frame, _ in frames)


def timed_out() -> ApiError:
    return ApiError(504, "TIMEOUT", "the database took too long")


def still_referenced() -> ApiError:
    return ApiError(409, "CONFLICT", "other rows still refer to this one")


def refused_by_rule() -> ApiError:
    """Return the 409 for a write that a check constraint or a trigger refused."""
    return ApiError(409, "CONFLICT", "the row breaks a rule of the database")


def refused_by_policy() -> ApiError:
    """Return the 403 for a statement that the database does not allow this caller to run on a row."""
    return ApiError(403, "FORBIDDEN", "a policy of the database does not allow this")


def duplicate_error(names: list[str]) -> ApiError:
    """Return the 409 for a unique constraint violation on the named fields."""
    details = field_details((name, "Another row has this value") for name in names)
    subject = " and ".join(names) or "key"
    return ApiError(409, "CONFLICT", f"a row with the same {subject} already exists", details=details)


@dataclass
class _DriverError:
    """The details of a driver's exception, in the same form for every driver."""

    # The SQLSTATE. It is empty if the database gave no code.
    state: str
    table: str | None = None
    # Text that names the offending columns.
    columns: str = ""
    # The name of the index or the constraint.
    index: str | None = None
    # The function in PostgreSQL's source code that reported the error.
    source: str | None = None


def translate_error(
    error: exc.SQLAlchemyError, intent: Intent, models: Mapping[str, ModelSpec]
) -> ApiError | None:
    """Return the API error for a database error, or None if it is an internal error.

    `models` maps table names to models.
    """
    if isinstance(error, ResultTooLarge):
        return response_too_large(error.limit)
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
        return bad_value_error(intent) if refused else None

    failure = _parse_error(error)
    state = failure.state
    if state.startswith("23"):
        return _constraint_error(failure, intent, models)
    # PostgreSQL reports a malformed value of these types as a syntax error.
    first_line = str(error.orig).partition("\n")[0]
    malformed = state == _SYNTAX and re.search("tsvector|tsquery|ltree|hstore|jsonpath", first_line)
    if first_line == _SQLITE_TOO_DEEP:
        return invalid_query("the query is nested too deeply for the database; simplify its filter")
    if state == _SEQUENCE_EXHAUSTED:
        # This is in the class of bad values, but no value that the client sent is at fault.
        return None
    if state.startswith("22") or state == _TOO_BIG or malformed or isinstance(error, exc.DataError):
        return bad_value_error(intent)
    if state == _NOT_READY and intent == "read":
        return ApiError(409, "CONFLICT", "the data is not ready to read; a materialized view needs a refresh")
    if state in _RETRYABLE:
        return ApiError(409, "CONFLICT", "the request collided with another; try again")
    if state in _TIMED_OUT:
        return timed_out()
    if state in _LOCKED:
        return unavailable(BUSY)
    if state == _READ_ONLY:
        logger.error("The database is read-only: %s", first_line)
        return unavailable("the database is read-only")
    if _is_access_denied(failure):
        return refused_by_policy()
    if is_connection_lost(error) or state.startswith(_UNAVAILABLE):
        return outage_error(error.orig)
    if state in _REFUSED or failure.source == _RAISE_STATEMENT:
        # A read fires no trigger, so there the function that raised belongs to a row policy or a view.
        return refused_by_policy() if intent == "read" else refused_by_rule()
    return None


def _is_access_denied(failure: _DriverError) -> bool:
    """Return whether a row policy, or a function of the app's, denied the caller access.

    A missing GRANT has the same SQLSTATE as a row policy. It is a fault of the server, not of the caller.
    """
    if failure.source == _RAISE_STATEMENT:
        return failure.state.startswith((_NO_PRIVILEGE, "28"))
    return failure.state == _NO_PRIVILEGE and failure.source == _ROW_POLICY_CHECK


def is_connection_lost(error: Exception) -> bool:
    """Return whether an error means that the connection was lost before the database answered."""
    return isinstance(error, exc.DBAPIError) and (
        error.connection_invalidated
        or (isinstance(error, exc.OperationalError) and not _parse_error(error).state)
    )


def _parse_error(error: exc.DBAPIError) -> _DriverError:
    """Extract the SQLSTATE, table, columns and index from a driver's exception."""
    original: Any = error.orig
    cause = original.__cause__
    if code := getattr(original, "sqlite_errorcode", None) or getattr(cause, "sqlite_errorcode", None):
        message = str(original)
        # The low byte of an extended code is its primary code.
        state = _SQLITE_STATES.get(code) or _SQLITE_STATES.get(code & 0xFF, _INTERNAL)
        if message == "FOREIGN KEY constraint failed":
            # SQLite reports ON DELETE RESTRICT with the error code of a trigger.
            state = _FOREIGN_KEY
        subject = message.partition("constraint failed: ")[2]
        if index := re.fullmatch(r"index '(.+)'", subject):
            return _DriverError(state, index=index[1])
        if code == sqlite3.SQLITE_CONSTRAINT_CHECK:
            return _DriverError(_CHECK, index=subject)
        table = subject.partition(".")[0]
        return _DriverError(state, table, subject.replace(f"{table}.", ""))
    if len(original.args) == 2 and isinstance(original.args[0], int):
        state, written, subject = mysql_errors.parse(
            original.args[0], str(original.args[1]), error.statement or ""
        )
        is_named = state in (_UNIQUE, _CHECK)
        return _DriverError(state, written, "" if is_named else subject, subject if is_named else None)
    # psycopg keeps the server's fields in `diag`; asyncpg's exception is the adapter's cause.
    report = getattr(original, "diag", None) or cause
    detail = getattr(report, "message_detail", None) or getattr(report, "detail", None) or ""
    key = re.search(r"\((.+?)\)=\(", detail)
    columns = getattr(report, "column_name", None) or (key[1] if key else "")
    state = getattr(report, "sqlstate", None) or ""
    constraint = getattr(report, "constraint_name", None)
    source = getattr(report, "source_function", None) or getattr(report, "server_source_function", None)
    return _DriverError(state, getattr(report, "table_name", None), columns, constraint, source)


def _constraint_error(failure: _DriverError, intent: Intent, models: Mapping[str, ModelSpec]) -> ApiError:
    if intent == "delete" and failure.state in (_FOREIGN_KEY, _NOT_NULL, _RESTRICT):
        return still_referenced()
    names = _field_names(failure, models)
    if failure.state == _UNIQUE:
        return duplicate_error(names)
    if failure.state == _FOREIGN_KEY:
        return validation_failed((name, NO_SUCH_ROW) for name in names or [""])
    if failure.state == _NOT_NULL:
        return validation_failed((name, "A required value is missing") for name in names or [""])
    error = refused_by_rule()
    if failure.state == _CHECK and failure.index:
        logger.info("A row was refused by the check constraint %r", failure.index)
        # For a constraint without a name SQLite gives its SQL, which is not for clients.
        if failure.index.isidentifier():
            error.details = field_details([("", f"The check constraint {failure.index} failed")])
    return error


def _field_names(failure: _DriverError, models: Mapping[str, ModelSpec]) -> list[str]:
    """Return the public names of the fields in a violated constraint. Hidden fields are left out."""
    model = models.get(failure.table or "")
    columns = failure.columns
    for candidate in models.values():
        if failure.index and (indexed := candidate.raw_indexes.get(failure.index)):
            return [name for field in indexed if (name := error_name(field))]
        table = candidate.mapper.local_table
        # For an index on an expression, SQLite names the index but not its table or columns.
        if failure.index and not failure.table and isinstance(table, Table):
            for index in table.indexes:
                if index.name == failure.index:
                    model = candidate
                    columns = " ".join(map(str, index.expressions))
    if model is None:
        return []
    if failure.index and not columns and failure.state == _UNIQUE:
        columns = " ".join(_columns_of_index(model, failure.index))
    fields = [field for field in model.fields.values() if _mentions(columns, field.column.name)]
    return [name for field in fields if (name := error_name(field))]


def _columns_of_index(model: ModelSpec, name: str) -> list[str]:
    """Return the columns of a unique index. MySQL names one that has no name after its first column."""
    if name == "PRIMARY":
        return [field.column.name for field in model.key]
    keys = [key for table in model.tables for key in (*table.indexes, *table.constraints)]
    unique = [key for key in keys if getattr(key, "unique", False) or isinstance(key, UniqueConstraint)]
    for key in unique:
        parts = [
            part.name if isinstance(part, Column) else str(part)
            for part in getattr(key, "expressions", key.columns)
        ]
        if (key.name or parts[0]) == name:
            return parts
    return []


def _mentions(sql: str, column: str) -> bool:
    """Return whether SQL text uses a name as a column, rather than as a type, a function or a table."""
    return re.search(rf"(?<![\w:]){re.escape(column)}(?![\w(.])", sql) is not None


def bad_value_error(intent: Intent) -> ApiError:
    """Return the error for a value that its column cannot hold: a 400 for a read, or else a 422."""
    if intent == "read":
        return invalid_query("a value in the request does not fit its column")
    return validation_failed([("", "A value does not fit its column")])
