"""Converts a SQLite column's values to its new type. SQLite's own CAST would turn `2024-03-05` into 2024."""

import json
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from fastapi_maniflex.errors import ConfigurationError, quoted
from fastapi_maniflex.model.types.codec import ColumnCodec
from fastapi_maniflex.model.types.kinds import Kind

_BATCH_ROWS = 5_000


def convert_column(connection: sa.Connection, table: str, name: str, sql_type: Any) -> None:
    storage = ColumnCodec(sql_type, Any)
    if storage.kind in (Kind.TEXT, Kind.OTHER):
        return
    raw, address = sa.column(name), sa.literal_column("rowid")  # type: ignore[var-annotated]
    found = connection.execute(
        sa.select(address, raw).select_from(sa.table(table)).where(raw.is_not(None))
    ).all()
    update = sa.update(sa.table(table, sa.column(name, sql_type))).where(address == sa.bindparam("address"))
    for start in range(0, len(found), _BATCH_ROWS):
        batch = found[start : start + _BATCH_ROWS]
        values = [
            {"address": row, "converted": _converted(storage, value, f"{table}.{name}")}
            for row, value in batch
        ]
        connection.execute(update.values({name: sa.bindparam("converted")}), values)


def _converted(storage: ColumnCodec, value: Any, subject: str) -> Any:
    try:
        if storage.kind is Kind.JSON:
            return json.loads(value) if isinstance(value, str) else value
        if storage.kind in (Kind.DATE, Kind.DATETIME):
            moment = datetime.fromisoformat(str(value))
            return moment.date() if storage.kind is Kind.DATE else storage.to_column(moment)
        return (
            bool(value)
            if storage.kind is Kind.BOOLEAN and isinstance(value, int)
            else storage.to_column(value)
        )
    except ValueError as error:
        raise ConfigurationError(
            f"{subject} holds {quoted(value)}, which does not fit its new type: {error}. Correct it first"
        ) from None
