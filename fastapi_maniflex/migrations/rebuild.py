"""Keeps what Alembic's batch mode loses when it rebuilds a SQLite table."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from alembic.operations import BatchOperations, Operations
from sqlalchemy import (
    Cast,
    CheckConstraint,
    Connection,
    Insert,
    String,
    TextClause,
    event,
    inspect,
    select,
    sql,
    text,
)

from fastapi_maniflex._compat.alembic import batch_changes
from fastapi_maniflex._compat.sqlalchemy_schema import inserted_column_names
from fastapi_maniflex.migrations.checks import existing_checks
from fastapi_maniflex.migrations.conversion import convert_column
from fastapi_maniflex.migrations.expressions import escape_colons
from fastapi_maniflex.migrations.names import CONVENTION, name_checks

_TABLE_OBJECTS = text(
    "SELECT name, sql FROM sqlite_master "
    "WHERE tbl_name = :table AND type IN ('table', 'index', 'trigger') AND sql IS NOT NULL ORDER BY rowid"
)
_COUNTER = sql.table("sqlite_sequence", sql.column("name"), sql.column("seq"))
_COLLATED = re.compile(r"""[(,]\s*["`\[]?(\w+)["`\]]?\s[^,]*?\bCOLLATE\s+["']?(\w+)""", re.IGNORECASE)


@contextmanager
def quiet_reflection() -> Iterator[None]:
    """Silence SQLAlchemy's warning about expression indexes, which it cannot reflect."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipped unsupported reflection of expression-based index")
        yield


@contextmanager
def rebuild_table(operations: Operations, table: str) -> Iterator[BatchOperations]:
    """Run `batch_alter_table` on a SQLite table, and restore what the rebuild would lose.

    That is its triggers, expression indexes, unnamed checks, collations and AUTOINCREMENT counter. The values
    of a column whose type changed are converted afterwards.
    """
    connection = operations.get_bind()
    attached: dict[str, str] = dict(connection.execute(_TABLE_OBJECTS, {"table": table}).all())
    definition = attached.pop(table, "")
    collations = dict(_COLLATED.findall(definition))

    autoincrement = bool(re.search(r"\bAUTOINCREMENT\b", definition, re.IGNORECASE))
    counter_query = _COUNTER.select().where(_COUNTER.c.name == table)
    counter = connection.execute(counter_query).all() if autoincrement else []

    def correct_column(inspector: Any, reflected: Any, column: dict[str, Any]) -> None:
        if isinstance(column.get("default"), str):
            column["default"] = escape_colons(column["default"])
        if reflected.name == table and column["name"] in collations and isinstance(column["type"], String):
            column["type"].collation = collations[column["name"]]

    with quiet_reflection():
        inspector = inspect(connection)
        for index in inspector.get_indexes(table):
            # Alembic keeps or drops these itself.
            attached.pop(index["name"] or "", None)
        unnamed = _unnamed_checks(connection, table)
        # Alembic reads these two when the batch ends. It can drop only a check that the old table names.
        kept_checks: Any = []
        dropped_checks: Any = []
        # Otherwise a view, or another table's trigger, stops the rename while the table is missing.
        connection.exec_driver_sql("PRAGMA legacy_alter_table=ON")
        event.listen(connection, "before_execute", _copy_without_casts, retval=True)
        try:
            with operations.batch_alter_table(
                table,
                naming_convention=CONVENTION,
                table_args=kept_checks,
                reflect_args=dropped_checks,
                table_kwargs={"sqlite_autoincrement": autoincrement},
                reflect_kwargs={"listeners": [("column_reflect", correct_column)]},
            ) as batch:
                yield batch
                changes = batch_changes(batch)
                for name, condition in unnamed.items():
                    if name in changes.dropped_constraints:
                        dropped_checks.append(CheckConstraint(condition, name=name))
                    else:
                        kept_checks.append(CheckConstraint(condition))
        finally:
            event.remove(connection, "before_execute", _copy_without_casts)
            connection.exec_driver_sql("PRAGMA legacy_alter_table=OFF")
    for name, sql_type in changes.new_types.items():
        convert_column(connection, table, name, sql_type)
    for _, last_key in counter:
        # The new table's sequence reflects only the remaining rows, so it would reuse deleted keys.
        connection.execute(_COUNTER.delete().where(_COUNTER.c.name == table))
        connection.execute(_COUNTER.insert().values(name=table, seq=last_key))
    for name, _ in connection.execute(_TABLE_OBJECTS, {"table": table}).all():
        attached.pop(name, None)
    for name, command in attached.items():
        if name not in changes.dropped_indexes:
            connection.exec_driver_sql(command)


def _unnamed_checks(connection: Connection, table: str) -> dict[str, TextClause]:
    """Return the conditions of a table's unnamed checks, by the names that PostgreSQL would give them."""
    checks = existing_checks(connection, table)
    columns = [column["name"] for column in inspect(connection).get_columns(table)]
    named = {check["name"] for check in checks}
    return {
        name: text(condition.replace(":", r"\:"))
        for name, condition in name_checks(table, columns, checks).items()
        if name not in named
    }


def _copy_without_casts(
    connection: Any, statement: Any, multiparams: Any, params: Any, options: Any
) -> tuple[Any, Any, Any]:
    """Rewrite Alembic's INSERT ... SELECT to copy rows without casts and without generated columns.

    SQLite refuses to insert into a generated column.
    """
    copy: Any = statement
    if isinstance(statement, Insert) and statement.select is not None:
        pairs = zip(inserted_column_names(statement), copy.select.selected_columns, strict=True)
        kept = {
            name: value.clause if isinstance(value, Cast) else value
            for name, value in pairs
            if copy.table.c[name].computed is None
        }
        copy = copy.table.insert().inline().from_select(list(kept), select(*kept.values()))
    return copy, multiparams, params
