"""Warns about the steps of a revision that drop a table or a column."""

import logging
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from alembic.operations import ops
from sqlalchemy.exc import DBAPIError

from fastapi_maniflex.migrations.directives import RevisionComment

# Alembic's default logging configuration disables every logger but its own.
logger = logging.getLogger("alembic.maniflex")

_COUNTED_ROWS = 1_000_000


def announce_drops(connection: sa.Connection, upgrade: ops.UpgradeOps) -> None:
    """Put a comment above each drop, and log a warning for each that loses data in this database."""
    steps: list[ops.MigrateOperation] = []
    for change in upgrade.ops:
        for table, column in _drops_in(change):
            steps.append(RevisionComment(_announce(connection, table, column)))
        steps.append(change)
    upgrade.ops[:] = steps


def _drops_in(change: ops.MigrateOperation) -> Iterator[tuple[sa.TableClause, str | None]]:
    """Yield the table and the column of each drop. The column is None if the whole table is dropped."""
    if isinstance(change, ops.OpContainer):
        for step in change.ops:
            yield from _drops_in(step)
    elif isinstance(change, ops.DropTableOp):
        yield sa.table(change.table_name, schema=change.schema), None
    elif isinstance(change, ops.DropColumnOp):
        yield sa.table(change.table_name, schema=change.schema), change.column_name


def _announce(connection: sa.Connection, table: sa.TableClause, column: str | None) -> str:
    """Log a warning if a drop loses data, and return the comment for the revision."""
    subject = f"the table {table.fullname}" if column is None else f"the column {table.fullname}.{column}"
    count = _count(connection, table, column)
    if count == 0:
        return f"This drops {subject}. It was empty when this was written, but may not be in other databases."
    unit = "row" if column is None else "value"
    if count is None:
        amount = f"whose {unit}s could not be counted"
    elif count > _COUNTED_ROWS:
        amount = f"which holds over {_COUNTED_ROWS:,} {unit}s"
    else:
        amount = f"which holds {count:,} {unit}{'s' * (count > 1)}"
    if column is None:
        advice = "To keep it, declare its model, or leave it out with include_name."
    else:
        advice = f"If its field was renamed, mark it RenamedFrom({column!r}) and autogenerate again."
    message = f"DATA LOSS: this revision drops {subject}, {amount}. {advice}"
    logger.warning("WARNING: %s", message)
    return message


def _count(connection: sa.Connection, table: sa.TableClause, column: str | None) -> int | None:
    """Count the rows, or a column's values that are not null. Return None if the role cannot see them all."""
    rows: Any = sa.select(sa.literal_column("1")).select_from(table).limit(_COUNTED_ROWS + 1)
    if column is not None:
        rows = rows.where(sa.column(column).is_not(None))
    query = sa.select(sa.func.count()).select_from(rows.subquery())
    savepoint = connection.begin_nested()
    try:
        if connection.dialect.name == "postgresql":
            # A row policy then raises an error, where it would have hidden rows.
            connection.exec_driver_sql("SET LOCAL row_security = off")
        return connection.scalar(query)
    except DBAPIError as error:
        if error.connection_invalidated:
            raise
        return None
    finally:
        savepoint.rollback()
