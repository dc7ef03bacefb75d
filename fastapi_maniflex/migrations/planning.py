"""Turns the differences that Alembic's autogenerate finds into a complete revision."""

from collections.abc import Iterator
from typing import Any

from alembic.operations import ops
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Column, Connection, text

from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.migrations import enums, ledger
from fastapi_maniflex.migrations.column_types import type_differs
from fastapi_maniflex.migrations.connections import is_mysql
from fastapi_maniflex.migrations.corrections import TableCorrector, add_column_checks
from fastapi_maniflex.migrations.directives import ChangeRaw, EnsureSchema
from fastapi_maniflex.migrations.fillers import Filler, filler_for
from fastapi_maniflex.migrations.ordering import sort_by_dependency
from fastapi_maniflex.migrations.renames import (
    around_renames,
    pending_renames,
    rename_steps,
    replace_with_rename,
)
from fastapi_maniflex.migrations.rewriting import name_constraints, rewrite_changes
from fastapi_maniflex.migrations.selection import SchemaSelection
from fastapi_maniflex.migrations.target import TargetSchema

# Another tenant's schema may have an object of the same name.
_EXISTS = {
    "postgresql": "SELECT 1 FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace "
    "WHERE (c.relname = :name OR c.oid IN (SELECT tgrelid FROM pg_trigger WHERE tgname = :name)) "
    "AND (pg_table_is_visible(c.oid) OR n.nspname = ANY(:schemas))",
    "sqlite": "SELECT 1 FROM sqlite_master WHERE name = :name",
    "mysql": "SELECT 1 FROM information_schema.statistics "
    "WHERE index_name = :name AND table_schema = DATABASE()",
}


class RevisionPlanner:
    """Provides Alembic's type comparison for the selected tables, and adds the steps that it leaves out."""

    def __init__(
        self,
        target: TargetSchema,
        selection: SchemaSelection,
        connection: Connection,
        *,
        compare_defaults: bool = True,
    ) -> None:
        self._compare_defaults = compare_defaults
        self._target = target
        self._selection = selection
        self._connection = connection

    def compare_type(
        self, context: Any, reflected: Any, column: Any, reflected_type: Any, declared: Any
    ) -> bool | None:
        """Return whether a column's type changed, or None to let Alembic decide."""
        is_adopted = not self._selection.recorded(column.table.schema, column.table.name).is_created
        return type_differs(reflected_type, declared, self._connection.dialect, is_adopted=is_adopted)

    def filler_of(self, schema: str | None, table: str, column: Column[Any] | str) -> Filler | None:
        """Return the filler for a new column, or for an existing column given by name.

        An existing column may be filled only with its declared default.
        """
        model_table = self._selection.declared(schema, table)
        name = column if isinstance(column, str) else column.name
        columns = model_table.columns if model_table is not None else ()
        declared = next((candidate for candidate in columns if candidate.name == name), None)
        if declared is None:
            return None if isinstance(column, str) else filler_for(column, None, self._connection.dialect)
        filler = filler_for(declared, self._target.fields.get(declared), self._connection.dialect)
        return filler if filler.is_declared or not isinstance(column, str) else None

    def complete(
        self, context: MigrationContext, upgrade: ops.UpgradeOps, downgrade: ops.DowngradeOps
    ) -> None:
        """Rewrite both directions of a revision in place, adding enum, raw SQL and fill steps."""
        from_history = self._connection.dialect.name != "postgresql" and context.script is not None
        if context.script and from_history:
            known = enums.recorded_in(context.script)
        else:
            known = enums.existing_in(self._connection)
        tables = self._selection.tables
        renames = self._correct(context, upgrade)
        upgrade.ops[:] = around_renames(sort_by_dependency(upgrade.ops), renames)
        name_constraints(upgrade.ops)
        before, after = enums.enum_changes(
            upgrade, enums.declared_in(tables), known, from_history=from_history
        )
        protected = self._selection.inventory.extension_enums
        before = [change for change in before if (change.name, change.schema) not in protected]
        after = [change for change in after if (change.name, change.schema) not in protected]
        for change in (*before, *after):
            change.columns = enums.columns_with((change.name, change.schema), tables)
        raw = list(self.raw_changes({getattr(change, "table_name", "") for change in upgrade.ops}))
        removals = [change for change in raw if not change.installs]
        # Additions to an enum come first because they commit at once.
        changes = [*before, *removals, *upgrade.ops, *after, *(change for change in raw if change.installs)]
        reversed_changes = [change.reverse() for change in reversed(changes)]
        created = [change for change in upgrade.ops if isinstance(change, ops.CreateTableOp)]
        needed = [*(change.schema for change in created), *(change.schema for change in before)]
        schemas = sorted(set(filter(None, needed)))
        upgrade.ops[:] = [*map(EnsureSchema, schemas), *rewrite_changes(changes, self.filler_of)]
        downgrade.ops[:] = rewrite_changes(reversed_changes, self.filler_of)
        if is_mysql(self._connection):
            for direction in (upgrade, downgrade):
                direction.ops[:] = _without_indexes_of_dropped_tables(direction.ops)

    def _correct(self, context: MigrationContext, upgrade: ops.UpgradeOps) -> list[ops.MigrateOperation]:
        """Correct Alembic's changes to each table in place, and return the steps that rename columns."""
        selection = self._selection
        found = {}
        for change in upgrade.ops:
            if isinstance(change, ops.CreateTableOp):
                add_column_checks(change)
            elif isinstance(change, ops.ModifyTableOps):
                found[selection.key(change.schema, change.table_name)] = change
        # An environment that has chosen Alembic's own comparison of checks keeps it.
        compare_checks = not any(
            "checkconstraint" in name for name in context.opts.get("autogenerate_plugins") or ()
        )
        renames: list[ops.MigrateOperation] = []
        for table, reflected in selection.compared_tables.items():
            schema, name = selection.key(table.schema, table.name)
            if (changes := found.get((schema, name))) is None:
                changes = ops.ModifyTableOps(name, [], schema=schema)
                upgrade.ops.append(changes)
            for column, old in pending_renames(self._target, table, reflected.columns.keys()).items():
                if replace_with_rename(context, changes, column, reflected.columns[old]):
                    selection.compared_columns[column] = reflected.columns[old]
                    renames += rename_steps(self._target, column, old)
            corrector = TableCorrector(self._connection, selection, table, changes)
            corrector.run(compare_defaults=self._compare_defaults, compare_checks=compare_checks)
            if changes.is_empty():
                upgrade.ops.remove(changes)
        return renames

    def _is_intact(self, raw: RawSchema) -> bool:
        """Return whether every object that a raw definition created still exists.

        Dropping a table also drops its indexes and triggers, without updating the ledger.
        """
        dialect = get_dialect(self._connection.dialect.name).name
        create_sql = " ".join(raw.create.get(dialect, ()))
        names = [name for name in raw.owns if "." not in name and name in create_sql]
        schemas = list(self._selection.named_schemas)
        exists = text(_EXISTS[dialect])
        return all(self._connection.scalar(exists, {"name": name, "schemas": schemas}) for name in names)

    def raw_changes(self, changed_tables: set[str]) -> Iterator[ChangeRaw]:
        """Yield the uninstalls, then the installs, that bring the raw definitions up to date.

        A definition is reinstalled if it changed, lost an object, or reads one of `changed_tables`.
        """
        declared = self._target.raw
        kept = {
            name
            for name, raw in self._selection.installed.items()
            if name in declared
            and ledger.encode(raw) == ledger.encode(declared[name])
            and changed_tables.isdisjoint(raw.reads)
            and self._is_intact(raw)
        }
        for name, raw in self._selection.installed.items():
            if name not in kept:
                yield ChangeRaw(raw, installs=False)
        for name, raw in declared.items():
            if name not in kept:
                yield ChangeRaw(raw, installs=True)


def _without_indexes_of_dropped_tables(changes: list[ops.MigrateOperation]) -> list[ops.MigrateOperation]:
    """Leave a table's indexes to go with it. MySQL refuses to drop one that a foreign key uses."""
    dropped = {change.table_name for change in changes if isinstance(change, ops.DropTableOp)}
    return [
        each for each in changes if not (isinstance(each, ops.DropIndexOp) and each.table_name in dropped)
    ]
