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
    """Rewrite every non-null value of a column in the format of `sql_type`."""
    codec = ColumnCodec(sql_type, Any)
    if codec.kind in (Kind.TEXT, Kind.OTHER):
        return
    column: Any = sa.column(name)
    rowid: Any = sa.literal_column("rowid")
    query = sa.select(rowid, column).select_from(sa.table(table)).where(column.is_not(None))
    rows = connection.execute(query).all()
    update = sa.update(sa.table(table, sa.column(name, sql_type))).where(rowid == sa.bindparam("address"))
    for start in range(0, len(rows), _BATCH_ROWS):
        values = [
            {"address": address, "converted": _convert_value(codec, value, f"{table}.{name}")}
            for address, value in rows[start : start + _BATCH_ROWS]
        ]
        connection.execute(update.values({name: sa.bindparam("converted")}), values)


def _convert_value(codec: ColumnCodec, value: Any, subject: str) -> Any:
    """Convert one value. Raise `ConfigurationError` if it does not fit the new type."""
    try:
        if codec.kind is Kind.JSON:
            return json.loads(value) if isinstance(value, str) else value
        if codec.kind in (Kind.DATE, Kind.DATETIME):
            moment = datetime.fromisoformat(str(value))
            return moment.date() if codec.kind is Kind.DATE else codec.to_column(moment)
        if codec.kind is Kind.BOOLEAN and isinstance(value, int):
            return bool(value)
        return codec.to_column(value)
    except ValueError as error:
        raise ConfigurationError(
            f"{subject} holds {quoted(value)}, which does not fit its new type: {error}. Correct it first"
        ) from None
