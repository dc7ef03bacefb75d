"""Implements `auto_migrate=True`, which adds what is missing at start-up and never drops or retypes."""

import logging
import warnings
from collections.abc import Iterator
from typing import Any, cast

from alembic.autogenerate import produce_migrations
from alembic.operations import Operations, ops
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Column, Connection, Table, inspect, literal_column, select
from sqlalchemy.exc import IntegrityError

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.migrations import enums
from fastapi_maniflex.migrations.connections import MigrationGuard, create_schema, is_mysql
from fastapi_maniflex.migrations.corrections import keep_unchanged_foreign_keys
from fastapi_maniflex.migrations.directives import AlterTable, Fill, RenameColumn
from fastapi_maniflex.migrations.executor import OperationExecutor
from fastapi_maniflex.migrations.fillers import Filler
from fastapi_maniflex.migrations.planning import RevisionPlanner
from fastapi_maniflex.migrations.renames import pending_renames, rename_steps
from fastapi_maniflex.migrations.rewriting import name_constraints, rewrite_changes
from fastapi_maniflex.migrations.selection import SchemaSelection
from fastapi_maniflex.migrations.target import TargetSchema
from fastapi_maniflex.pipeline.state.catalog import Catalog

logger = logging.getLogger("fastapi_maniflex")

# "maniflex" in ASCII.
_LOCK_KEY = 0x6D616E69666C6578
_LOCK_SECONDS = 86_400


def migrate(connection: Connection, catalog: Catalog, database: Database) -> None:
    """Create the database's missing tables, and add what is missing to its existing ones."""
    target = TargetSchema.of(catalog, database)
    guard = MigrationGuard(connection)
    if is_mysql(connection):
        # Closing the connection ends its lock, and its lack of a timeout.
        connection.detach()
    if connection.dialect.name == "postgresql":
        # A transaction of its own, because a new label cannot be used until it is committed.
        with connection.begin():
            _lock_for_migration(connection)
            create_schema(connection, database.settings.database_schema)
            for schema in {table.schema for table in target.needed}:
                create_schema(connection, schema)
            _add_enums(connection, target)
    with connection.begin():
        _lock_for_migration(connection)
        inspector = inspect(connection)
        names = {
            schema: inspector.get_table_names(schema) + inspector.get_view_names(schema)
            for schema in {t.schema for t in target.needed}
        }
        missing = [table for table in target.needed if table.name not in names[table.schema]]
        existing = [table for table in target.needed if table.name in inspector.get_table_names(table.schema)]
        for metadata in target.metadata:
            metadata.create_all(connection, [table for table in missing if table.metadata is metadata])
        _TableUpdater(connection, target, existing, guard).run()


def _lock_for_migration(connection: Connection) -> None:
    """Take a lock until the transaction ends, so that workers that start together migrate one at a time.

    SQLite needs nothing here, because its write lock has the same effect.
    """
    if is_mysql(connection):
        connection.exec_driver_sql(f"DO GET_LOCK(SHA1(CONCAT('maniflex ', DATABASE())), {_LOCK_SECONDS})")
    elif connection.dialect.name == "postgresql":
        lock_timeout = connection.exec_driver_sql("SHOW lock_timeout").scalar()
        connection.exec_driver_sql("SET LOCAL lock_timeout = 0")
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_LOCK_KEY})")
        connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{lock_timeout}'")


def _add_enums(connection: Connection, target: TargetSchema) -> None:
    """Create missing PostgreSQL enum types and labels, and warn about other differences."""
    if declared := enums.declared_in(target.needed):
        executor = OperationExecutor(Operations(MigrationContext.configure(connection)))
        known = enums.existing_in(connection)
        for (name, schema), labels in declared.items():
            old = known.get((name, schema))
            if old is None:
                executor.create_enum(name, labels, schema)
                continue
            shared = [label for label in old if label in labels]
            in_order = shared == [label for label in labels if label in old]
            new = labels if in_order else [*shared, *(label for label in labels if label not in old)]
            executor.alter_enum(name, shared, new, schema)
            if old != shared or not in_order:
                _warn_drift(f"the type {name} has the labels {old}, and the model has {labels}")


def _warn_drift(difference: str) -> None:
    logger.warning("Schema drift: %s. Auto-migration leaves that to an Alembic revision", difference)


class _TableUpdater:
    """Adds missing columns, indexes, constraints and raw SQL to tables that already exist."""

    def __init__(
        self, connection: Connection, target: TargetSchema, tables: list[Table], guard: MigrationGuard
    ) -> None:
        self._connection = connection
        self._target = target
        self._tables = tables
        self._guard = guard
        self._selection = selection = SchemaSelection(connection, tables)
        self._planner = RevisionPlanner(target, selection, connection)
        # The table and the new name of each column that this run renamed.
        self._renamed: set[tuple[str, str]] = set()
        options = {
            "compare_type": self._planner.compare_type,
            "include_schemas": any(table.schema for table in tables),
            "include_name": self._includes_name,
            "include_object": selection.includes_object,
        }
        self._context = MigrationContext.configure(connection, opts=options)
        self._operations = Operations(self._context)

    def _includes_name(self, name: Any, kind: str, parents: Any) -> bool:
        if kind == "table" and self._selection.declared(parents["schema_name"], name) is None:
            return False
        return self._selection.includes_name(name, kind, parents)

    def run(self) -> None:
        executor = OperationExecutor(self._operations)
        self._rename_columns(executor)
        differences = self._compare() if self._tables else []
        additions = [
            ops.ModifyTableOps(table.table_name, kept, schema=table.schema)
            for table in differences
            if isinstance(table, ops.ModifyTableOps) and (kept := list(self._additions(table)))
        ]
        if additions:
            self._guard.record_violations()
            name_constraints(additions)
            for change in list(rewrite_changes(additions, self._filler_of)):
                self._apply(executor, change)
            self._guard.check_violations()
        renamed_tables = {table for table, _ in self._renamed}
        for raw_change in self._planner.raw_changes(set()):
            # The index on an encrypted column's digests is named after the column.
            if raw_change.raw.name not in self._target.raw and renamed_tables.isdisjoint(
                raw_change.raw.reads
            ):
                _warn_drift(f"{raw_change.raw.name} is installed, and no feature needs it")
            else:
                (executor.install if raw_change.installs else executor.uninstall)(raw_change.raw)

    def _rename_columns(self, executor: OperationExecutor) -> None:
        """Rename the columns that still have a name from their field's `RenamedFrom`."""
        inspector = inspect(self._connection)
        for table in self._tables:
            if not any(column in self._target.former_names for column in table.columns):
                continue
            existing = [column["name"] for column in inspector.get_columns(table.name, table.schema)]
            for column, old in pending_renames(self._target, table, existing).items():
                self._renamed.add((table.name, column.name))
                for step in rename_steps(self._target, column, old):
                    if isinstance(step, RenameColumn):
                        executor.rename_column(step)
                    else:
                        executor.rename_audit_field(step.model, step.old, step.new)

    def _compare(self) -> list[ops.MigrateOperation]:
        with warnings.catch_warnings():
            # Otherwise every start-up would warn about objects that cannot be reflected.
            warnings.simplefilter("ignore")
            script = produce_migrations(self._context, cast(Any, self._target.metadata))
        return script.upgrade_ops.ops if script.upgrade_ops else []

    def _additions(self, table: ops.ModifyTableOps) -> Iterator[ops.MigrateOperation]:
        """Yield the changes that only add something, and warn about the others."""
        keep_unchanged_foreign_keys(table, self._selection.inventory)
        new_columns = {change.column.name for change in table.ops if isinstance(change, ops.AddColumnOp)}
        old_indexes = {change.index_name for change in table.ops if isinstance(change, ops.DropIndexOp)}
        for change in table.ops:
            if isinstance(change, ops.CreateUniqueConstraintOp):
                if not self._is_unique(table, list(change.columns)):
                    yield change
            elif isinstance(change, ops.CreateIndexOp) and change.index_name in old_indexes:
                columns = [column.name for column in change.to_index().columns]
                if change.unique and not self._is_unique(table, columns):
                    raise ConfigurationError(
                        f"The index {change.index_name} is not unique, so {table.table_name} would accept "
                        "duplicates. Drop the index, and it is made again"
                    )
            elif (
                isinstance(change, ops.CreateIndexOp)
                or (isinstance(change, ops.DropIndexOp) and self._is_renamed_index(table, change))
                or (isinstance(change, ops.AddColumnOp) and not change.column.primary_key)
                or (
                    isinstance(change, ops.CreateForeignKeyOp) and new_columns.intersection(change.local_cols)
                )
            ):
                yield change
            else:
                _warn_drift(f"{table.table_name} {_describe(change)}")

    def _is_renamed_index(self, table: ops.ModifyTableOps, drop: ops.DropIndexOp) -> bool:
        """Return whether an index has the default name of a renamed column, and is about to be replaced."""
        created = {change.index_name for change in table.ops if isinstance(change, ops.CreateIndexOp)}
        declared = self._selection.declared(table.schema, table.table_name)
        for column in () if declared is None else declared.columns:
            if (table.table_name, column.name) in self._renamed:
                for old in self._target.former_names[column]:
                    stem = str(drop.index_name).removesuffix(f"_{old}")
                    if stem != drop.index_name and f"{stem}_{column.name}" in created:
                        return True
        return False

    def _is_unique(self, table: ops.ModifyTableOps, columns: list[str]) -> bool:
        """Return whether a unique constraint or a non-partial unique index covers exactly these columns."""
        inspector = inspect(self._connection)
        keys: list[Any] = [
            index
            for index in inspector.get_indexes(table.table_name, table.schema)
            if index["unique"]
            and not any(name.endswith("_where") for name in index.get("dialect_options", {}))
        ]
        keys += inspector.get_unique_constraints(table.table_name, table.schema)
        return any(set(key["column_names"]) == set(columns) for key in keys)

    def _filler_of(self, schema: str | None, table: str, column: Column[Any] | str) -> Filler | None:
        """Return the column's filler, or None to leave the column nullable.

        A column with no default stays nullable if its table has rows, unless values can be generated.
        """
        filler = self._planner.filler_of(schema, table, column)
        if filler is None or filler.is_declared or callable(filler.value) or isinstance(column, str):
            return filler
        any_row: Any = select(literal_column("1")).select_from(column.table).limit(1)
        if self._connection.execute(any_row).first() is None:
            return filler
        _warn_drift(
            f"{table}.{column.name} has no default for the rows that exist, so it is added as nullable"
        )
        return None

    def _apply(self, executor: OperationExecutor, change: ops.MigrateOperation) -> None:
        try:
            if isinstance(change, Fill):
                executor.fill(change.table, change.column, change.type_, change.filler.value, change.schema)
            elif isinstance(change, AlterTable):
                with executor.alter_table(change.table_name, change.schema) as batch:
                    for step in change.ops:
                        batch.invoke(step)
            else:
                self._operations.invoke(change)
        except IntegrityError as error:
            raise ConfigurationError(
                f"The rows of {getattr(change, 'table_name', 'a table')} break a constraint that the model "
                f"declares. Correct them first: {str(error.orig).splitlines()[0]}"
            ) from None


def _describe(change: ops.MigrateOperation) -> str:
    """Describe a difference between a table and its model, for a warning."""
    if isinstance(change, ops.DropColumnOp):
        return f"has a column {change.column_name} that the model lacks"
    if isinstance(change, ops.DropIndexOp):
        return f"has an index {change.index_name} that differs from the model's"
    if isinstance(change, ops.AlterColumnOp) and change.modify_type is not None:
        return f"has {change.column_name} as {change.existing_type}, and the model as {change.modify_type}"
    if isinstance(change, ops.AlterColumnOp) and change.modify_nullable is not None:
        verb = "refuses" if change.modify_nullable else "allows"
        return f"{verb} null in {change.column_name}, unlike the model"
    if isinstance(change, ops.CreateForeignKeyOp):
        return f"lacks the foreign key on {', '.join(change.local_cols)}"
    return f"differs from the model ({type(change).__name__})"
