"""Keeps PostgreSQL from shifting times when a column's type differs from the one that its model declares.

SQLModel 0.0.45 changed the column of a `datetime` field from `timestamp` to `timestamptz`, so a table that
one version created may be used by another. PostgreSQL converts between the two in the session's time zone,
which leaves a time unchanged only if that zone is UTC.
"""

import logging
from collections.abc import Iterable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, DateTime, Engine, text

from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.kinds import unwrap

logger = logging.getLogger("fastapi_maniflex")

_TIME_COLUMNS = text(
    "SELECT name, attname, atttypid = 'timestamptz'::regtype "
    "FROM unnest(CAST(:tables AS text[])) AS name JOIN pg_attribute ON attrelid = to_regclass(name) "
    "WHERE atttypid IN ('timestamp'::regtype, 'timestamptz'::regtype)"
)


class TimeZoneGuard:
    """Runs transactions in UTC on each of the app's engines where times would shift otherwise."""

    def __init__(self, models_by_table: Mapping[str, ModelSpec]) -> None:
        self._models_by_table = models_by_table
        self._needs_utc: WeakKeyDictionary[Engine, bool] = WeakKeyDictionary()

    def protect(self, connection: Connection) -> None:
        """Set the zone of the current transaction to UTC, if it needs that."""
        if not get_dialect(connection.dialect.name).has_pg_catalog:
            return
        needs_utc = self._needs_utc.get(connection.engine)
        if needs_utc is False or _is_in_utc(connection):
            return
        if needs_utc is None:
            columns = _mismatched_columns(connection, self._models_by_table.values())
            needs_utc = self._needs_utc[connection.engine] = bool(columns)
            if columns:
                logger.warning(
                    "The database and the models disagree on whether these columns have a time zone: %s. "
                    "Requests will run in UTC, but times that you write through other sessions may shift. "
                    "Migrate the columns, or set the engine's time zone to UTC",
                    ", ".join(columns),
                )
        if needs_utc:
            connection.exec_driver_sql("SET LOCAL TimeZone = 'UTC'")


def _is_in_utc(connection: Connection) -> bool:
    """Return whether the session is known to be in UTC, from the zone that the server last reported."""
    driver: Any = connection.connection.driver_connection
    if hasattr(driver, "get_settings"):
        zone = getattr(driver.get_settings(), "TimeZone", None)
    elif hasattr(driver, "info"):
        zone = driver.info.parameter_status("TimeZone")
    else:
        zone = None
    return zone in ("UTC", "Etc/UTC", "GMT")


def _mismatched_columns(connection: Connection, models: Iterable[ModelSpec]) -> list[str]:
    """Return the columns that have a time zone in the database and none in the model, or the reverse."""
    preparer = connection.dialect.identifier_preparer
    schemas = connection.get_execution_options().get("schema_translate_map") or {}
    declared = {}
    for column in (field.column for model in models for field in model.fields.values()):
        if isinstance(sql_type := unwrap(column.type)[0], DateTime):
            schema = schemas.get(column.table.schema, column.table.schema)
            table = ".".join(preparer.quote(part) for part in (schema, column.table.name) if part)
            declared[table, column.name] = sql_type.timezone
    if not declared:
        return []
    stored = connection.execute(_TIME_COLUMNS, {"tables": list({table for table, _ in declared})})
    return sorted(
        f"{table}.{name}"
        for table, name, has_zone in stored
        if declared.get((table, name), has_zone) != has_zone
    )
