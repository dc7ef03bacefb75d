"""Completes what Alembic's comparison finds."""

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
from fastapi_maniflex.migrations.ordering import in_working_order
from fastapi_maniflex.migrations.rewriting import name_constraints, rewritten
from fastapi_maniflex.migrations.target import Target
from fastapi_maniflex.model.types.kinds import unwrap

_NOT_UNIQUE = (CheckConstraint, ForeignKeyConstraint)
_EXISTS = {
    "postgresql": "SELECT 1 FROM pg_class WHERE relname = :name "
    "UNION SELECT 1 FROM pg_trigger WHERE tgname = :name",
    "sqlite": "SELECT 1 FROM sqlite_master WHERE name = :name",
}


class Planner:
    def __init__(self, target: Target, tables: list[Table], connection: Connection) -> None:
        """`tables` are those that are compared."""
        self._target = target
        self._tables = {(table.schema, table.name): table for table in tables}
        self._connection = connection

    @cached_property
    def installed(self) -> dict[str, RawSchema]:
        return ledger.installed(self._connection)

    def includes_name(self, name: str | None, kind: str, parents: Any) -> bool:
        """Whether an object in the database is Alembic's to compare."""
        if kind == "column":
            name = f"{parents['table_name']}.{name}"
        return name != ledger.LEDGER.name and not any(name in raw.owns for raw in self.installed.values())

    def compare_type(
        self, context: Any, found: Any, column: Any, found_type: Any, declared: Any
    ) -> bool | None:
        # SQLite holds an enum as text of its longest member's length, which it does not enforce.
        if self._connection.dialect.name == "sqlite" and isinstance(unwrap(declared)[0], types.Enum):
            return not isinstance(found_type, types.String) or not found_type.length
        return None

    def filler_of(self, schema: str | None, table: str, column: Column[Any] | str) -> Filler | None:
        """A column that is only named exists already, so nothing but its default may fill it."""
        known = self._tables.get((schema, table))
        name = column if isinstance(column, str) else column.name
        declared = next(
            (each for each in (known.columns if known is not None else ()) if each.name == name), None
        )
        if declared is None:
            return None if isinstance(column, str) else filler_for(column, None, self._connection.dialect)
        filler = filler_for(declared, self._target.fields.get(declared), self._connection.dialect)
        return filler if filler.is_declared or not isinstance(column, str) else None

    def complete(
        self, context: MigrationContext, upgrade: ops.UpgradeOps, downgrade: ops.DowngradeOps
    ) -> None:
        from_history = self._connection.dialect.name == "sqlite" and context.script is not None
        known = (
            enums.recorded_in(context.script)
            if context.script and from_history
            else enums.existing_in(self._connection)
        )
        wanted = enums.declared_in(self._tables.values())
        if self._connection.dialect.name == "sqlite":
            upgrade.ops[:0] = self._unwanted_unique_constraints()
        upgrade.ops[:] = in_working_order(upgrade.ops)
        name_constraints(upgrade.ops)
        before, after = enums.enum_changes(upgrade, wanted, known, from_history=from_history)
        for change in (*before, *after):
            change.columns = enums.columns_with((change.name, change.schema), self._tables.values())
        raw = list(self.raw_changes({getattr(change, "table_name", "") for change in upgrade.ops}))
        removals = [change for change in raw if not change.installs]
        # Additions to an enum come first because they commit at once.
        changes = [*before, *removals, *upgrade.ops, *after, *(change for change in raw if change.installs)]
        undoing = [change.reverse() for change in reversed(changes)]
        upgrade.ops[:] = rewritten(changes, self.filler_of)
        downgrade.ops[:] = rewritten(undoing, self.filler_of)

    def _unwanted_unique_constraints(self) -> Iterator[ops.ModifyTableOps]:
        """Alembic passes over those that have no name, which on SQLite is most."""
        inspector = inspect(self._connection)
        for table in self._tables.values():
            keys: list[Any] = [*table.constraints, *(index for index in table.indexes if index.unique)]
            wanted = [
                {column.name for column in key.columns} for key in keys if not isinstance(key, _NOT_UNIQUE)
            ]
            for found in (
                inspector.get_unique_constraints(table.name) if inspector.has_table(table.name) else ()
            ):
                if not found["name"] and set(found["column_names"]) not in wanted:
                    addition = ops.CreateUniqueConstraintOp(None, table.name, found["column_names"])
                    yield ops.ModifyTableOps(table.name, [addition.reverse()])

    def _is_whole(self, raw: RawSchema) -> bool:
        """Dropping a table takes its indexes and triggers along, and leaves the ledger as it was."""
        dialect = self._connection.dialect.name
        made = " ".join(raw.create.get(dialect, ()))
        parts = [name for name in raw.owns if "." not in name and name in made]
        return all(self._connection.scalar(text(_EXISTS[dialect]), {"name": name}) for name in parts)

    def raw_changes(self, changed_tables: set[str]) -> Iterator[ChangeRaw]:
        wanted = self._target.raw
        kept = {
            name
            for name, raw in self.installed.items()
            if name in wanted
            and ledger.encode(raw) == ledger.encode(wanted[name])
            and changed_tables.isdisjoint(raw.reads)
            and self._is_whole(raw)
        }
        yield from (
            ChangeRaw(raw, installs=False) for name, raw in self.installed.items() if name not in kept
        )
        yield from (ChangeRaw(raw, installs=True) for name, raw in wanted.items() if name not in kept)
