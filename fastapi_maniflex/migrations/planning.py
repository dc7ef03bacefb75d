"""Turns the differences that Alembic's autogenerate finds into a complete revision."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from alembic.operations import ops
from alembic.runtime.migration import MigrationContext
from sqlalchemy import CheckConstraint, Column, Connection, ForeignKeyConstraint, Table, inspect, text, types

from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.migrations import enums, ledger
from fastapi_maniflex.migrations.directives import ChangeRaw
from fastapi_maniflex.migrations.fillers import Filler, filler_for
from fastapi_maniflex.migrations.ordering import sort_by_dependency
from fastapi_maniflex.migrations.rewriting import name_constraints, rewrite_changes
from fastapi_maniflex.migrations.target import TargetSchema
from fastapi_maniflex.model.types.kinds import unwrap

_NOT_UNIQUE = (CheckConstraint, ForeignKeyConstraint)
_EXISTS = {
    "postgresql": "SELECT 1 FROM pg_class WHERE relname = :name "
    "UNION SELECT 1 FROM pg_trigger WHERE tgname = :name",
    "sqlite": "SELECT 1 FROM sqlite_master WHERE name = :name",
}


class RevisionPlanner:
    """Provides Alembic's comparison hooks for `tables`, and adds the steps that Alembic leaves out."""

    def __init__(self, target: TargetSchema, tables: list[Table], connection: Connection) -> None:
        self._target = target
        self._tables = {(table.schema, table.name): table for table in tables}
        self._connection = connection

    @cached_property
    def installed(self) -> dict[str, RawSchema]:
        return ledger.installed(self._connection)

    def includes_name(self, name: str | None, kind: str, parents: Any) -> bool:
        """Return whether Alembic should compare an object. The ledger and raw SQL objects are skipped."""
        if kind == "column":
            name = f"{parents['table_name']}.{name}"
        return name != ledger.LEDGER.name and not any(name in raw.owns for raw in self.installed.values())

    def compare_type(
        self, context: Any, reflected: Any, column: Any, reflected_type: Any, declared: Any
    ) -> bool | None:
        """Return whether a column's type changed, or None to let Alembic decide."""
        # SQLite holds an enum as text of its longest member's length, which it does not enforce.
        if self._connection.dialect.name == "sqlite" and isinstance(unwrap(declared)[0], types.Enum):
            return not isinstance(reflected_type, types.String) or not reflected_type.length
        return None

    def filler_of(self, schema: str | None, table: str, column: Column[Any] | str) -> Filler | None:
        """Return the filler for a new column, or for an existing column given by name.

        An existing column may be filled only with its declared default.
        """
        model_table = self._tables.get((schema, table))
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
        from_history = self._connection.dialect.name == "sqlite" and context.script is not None
        if context.script and from_history:
            known = enums.recorded_in(context.script)
        else:
            known = enums.existing_in(self._connection)
        declared = enums.declared_in(self._tables.values())
        if self._connection.dialect.name == "sqlite":
            upgrade.ops[:0] = self._drop_stale_unique_constraints()
        upgrade.ops[:] = sort_by_dependency(upgrade.ops)
        name_constraints(upgrade.ops)
        before, after = enums.enum_changes(upgrade, declared, known, from_history=from_history)
        for change in (*before, *after):
            change.columns = enums.columns_with((change.name, change.schema), self._tables.values())
        raw = list(self.raw_changes({getattr(change, "table_name", "") for change in upgrade.ops}))
        removals = [change for change in raw if not change.installs]
        # Additions to an enum come first because they commit at once.
        changes = [*before, *removals, *upgrade.ops, *after, *(change for change in raw if change.installs)]
        reversed_changes = [change.reverse() for change in reversed(changes)]
        upgrade.ops[:] = rewrite_changes(changes, self.filler_of)
        downgrade.ops[:] = rewrite_changes(reversed_changes, self.filler_of)

    def _drop_stale_unique_constraints(self) -> Iterator[ops.ModifyTableOps]:
        """Yield a drop for each unnamed unique constraint that the model no longer declares.

        Alembic ignores constraints that have no name, and on SQLite most have none.
        """
        inspector = inspect(self._connection)
        for table in self._tables.values():
            if not inspector.has_table(table.name):
                continue
            keys: list[Any] = [*table.constraints, *(index for index in table.indexes if index.unique)]
            declared = [{c.name for c in key.columns} for key in keys if not isinstance(key, _NOT_UNIQUE)]
            for constraint in inspector.get_unique_constraints(table.name):
                if not constraint["name"] and set(constraint["column_names"]) not in declared:
                    addition = ops.CreateUniqueConstraintOp(None, table.name, constraint["column_names"])
                    yield ops.ModifyTableOps(table.name, [addition.reverse()])

    def _is_intact(self, raw: RawSchema) -> bool:
        """Return whether every object that a raw definition created still exists.

        Dropping a table also drops its indexes and triggers, without updating the ledger.
        """
        dialect = self._connection.dialect.name
        create_sql = " ".join(raw.create.get(dialect, ()))
        names = [name for name in raw.owns if "." not in name and name in create_sql]
        return all(self._connection.scalar(text(_EXISTS[dialect]), {"name": name}) for name in names)

    def raw_changes(self, changed_tables: set[str]) -> Iterator[ChangeRaw]:
        """Yield the uninstalls, then the installs, that bring the raw definitions up to date.

        A definition is reinstalled if it changed, lost an object, or reads one of `changed_tables`.
        """
        declared = self._target.raw
        kept = {
            name
            for name, raw in self.installed.items()
            if name in declared
            and ledger.encode(raw) == ledger.encode(declared[name])
            and changed_tables.isdisjoint(raw.reads)
            and self._is_intact(raw)
        }
        for name, raw in self.installed.items():
            if name not in kept:
                yield ChangeRaw(raw, installs=False)
        for name, raw in declared.items():
            if name not in kept:
                yield ChangeRaw(raw, installs=True)
