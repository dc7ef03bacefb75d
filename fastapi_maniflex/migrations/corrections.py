"""Adds the differences that Alembic's comparison misses, and removes those that it reports wrongly."""

import logging
from collections.abc import Iterator
from typing import Any

from alembic.operations import ops
from sqlalchemy import (
    CheckConstraint,
    Column,
    Connection,
    DefaultClause,
    ForeignKeyConstraint,
    Integer,
    Table,
    inspect,
)

from fastapi_maniflex._compat.sqlalchemy_schema import is_conditional
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.migrations.checks import existing_checks
from fastapi_maniflex.migrations.directives import ChangeCheck
from fastapi_maniflex.migrations.expressions import default_sql, same_condition, same_default, sql_of
from fastapi_maniflex.migrations.inventory import Inventory
from fastapi_maniflex.migrations.names import check_name, name_checks
from fastapi_maniflex.migrations.rebuild import quiet_reflection
from fastapi_maniflex.migrations.rewriting import needs_cast
from fastapi_maniflex.migrations.selection import SchemaSelection

# Alembic's default logging configuration disables every logger but its own.
logger = logging.getLogger("alembic.maniflex")

_NOT_UNIQUE = (CheckConstraint, ForeignKeyConstraint)
_KEY_OPTIONS = {"onupdate": "NO ACTION", "ondelete": "NO ACTION", "initially": "IMMEDIATE", "deferrable": ""}


def add_column_checks(creation: ops.CreateTableOp) -> None:
    """Repeat the checks of a new table's columns on the table, because Alembic writes only the table's."""
    columns = [item for item in creation.columns if isinstance(item, Column)]
    checks = [CheckConstraint(check.sqltext, name=check.name) for c in columns for check in _checks_of(c)]
    creation.columns = [*creation.columns, *checks]


def _checks_of(owner: Table | Column[Any]) -> list[CheckConstraint]:
    return [
        each for each in owner.constraints if isinstance(each, CheckConstraint) and not is_conditional(each)
    ]


def keep_unchanged_foreign_keys(table: ops.ModifyTableOps, inventory: Inventory) -> None:
    """Remove the drop and the addition of a foreign key that differs only in how it spells its target."""

    def signature(key: Any) -> tuple[Any, ...]:
        schema = inventory.schema_of(key.kw.get("referent_schema"), key.referent_table)
        options = [str(key.kw.get(name) or default).upper() for name, default in _KEY_OPTIONS.items()]
        names = [key.referent_table, *key.remote_cols]
        return (
            *key.local_cols,
            schema,
            *(map(str.lower, names) if inventory.ignores_case else names),
            *options,
        )

    drops = [change for change in table.ops if isinstance(change, ops.DropConstraintOp)]
    existing = {signature(drop.reverse()): drop for drop in drops if drop.constraint_type == "foreignkey"}
    for change in list(table.ops):
        if isinstance(change, ops.CreateForeignKeyOp) and (drop := existing.pop(signature(change), None)):
            table.ops.remove(change)
            table.ops.remove(drop)


class TableCorrector:
    """Corrects the `changes` that Alembic found for one table that both the models and the database have."""

    def __init__(
        self, connection: Connection, selection: SchemaSelection, table: Table, changes: ops.ModifyTableOps
    ) -> None:
        self._connection = connection
        self._dialect = get_dialect(connection.dialect.name).name
        self._inspector = inspect(connection)
        self._selection = selection
        self._table = table
        self._reflected = selection.compared_tables[table]
        self._recorded = selection.recorded(table.schema, table.name)
        self._changes = changes

    def run(self, *, compare_defaults: bool, compare_checks: bool) -> None:
        with quiet_reflection():
            keep_unchanged_foreign_keys(self._changes, self._selection.inventory)
            for column in self._table.columns:
                if (reflected := self._selection.compared_columns.get(column)) is not None:
                    self._correct_column(column, reflected, compare_defaults)
            if self._dialect != "mysql":
                self._changes.ops += self._changed_partial_indexes()
            if self._dialect == "sqlite":
                self._changes.ops[:0] = self._stale_unique_constraints()
            if compare_checks:
                self._compare_checks()
        self._compare_primary_key()

    def _correct_column(self, column: Column[Any], reflected: Column[Any], compare_defaults: bool) -> None:
        changes = self._changes.ops
        alterations = (change for change in changes if isinstance(change, ops.AlterColumnOp))
        change = next((each for each in alterations if each.column_name == column.name), None)
        if change is None:
            change = ops.AlterColumnOp(
                self._table.name,
                column.name,
                schema=self._changes.schema,
                existing_type=reflected.type,
                existing_nullable=reflected.nullable,
            )
            changes.append(change)
        is_only_key = list(self._reflected.primary_key) == [reflected]
        if self._dialect == "sqlite" and is_only_key and isinstance(reflected.type, Integer):
            # An INTEGER PRIMARY KEY is never null, whether or not it says so.
            change.modify_nullable = None
        if compare_defaults and self._default_differs(column, reflected, change):
            change.existing_server_default = reflected.server_default
            change.modify_server_default = column.server_default
        if not change.has_changes():
            changes.remove(change)

    def _default_differs(
        self, column: Column[Any], reflected: Column[Any], change: ops.AlterColumnOp
    ) -> bool:
        """Return whether the server default changed. One that no model or revision mentions is kept."""
        old = reflected.server_default
        new = column.server_default
        if new is None:
            return isinstance(old, DefaultClause) and reflected.name in self._recorded.defaults
        if not isinstance(new, DefaultClause) or not isinstance(old, DefaultClause | None):
            return False
        if old is None:
            # PostgreSQL does not store DEFAULT NULL.
            return default_sql(new, self._dialect).upper() != "NULL"
        if needs_cast(change):
            return True
        old_sql = getattr(old.arg, "text", str(old.arg))
        return not same_default(self._connection, reflected.type, old_sql, default_sql(new, self._dialect))

    def _changed_partial_indexes(self) -> Iterator[ops.MigrateOperation]:
        """Yield a drop and a creation for each index whose WHERE clause changed."""
        changed = {getattr(change, "index_name", None) for change in self._changes.ops}
        existing = {index.name: index for index in self._reflected.indexes}
        for index in sorted(self._table.indexes, key=lambda index: str(index.name)):
            if index.name in changed or (old := existing.get(index.name)) is None:
                continue
            old_where = old.dialect_options[self._dialect]["where"]
            new_where = index.dialect_options[self._dialect]["where"]
            if old_where is None or new_where is None:
                is_same = old_where is new_where or (new_where is None and not self._recorded.is_created)
            else:
                old_sql = getattr(old_where, "text", old_where)
                is_same = self._is_same(old_sql, sql_of(new_where, self._dialect))
            if not is_same:
                yield ops.DropIndexOp.from_index(old)
                yield ops.CreateIndexOp.from_index(index)

    def _stale_unique_constraints(self) -> Iterator[ops.MigrateOperation]:
        """Yield a drop for each unnamed unique constraint that the model no longer declares.

        Alembic ignores constraints that have no name, and on SQLite most have none.
        """
        table = self._table
        keys: list[Any] = [*table.constraints, *(index for index in table.indexes if index.unique)]
        declared = [{c.name for c in key.columns} for key in keys if not isinstance(key, _NOT_UNIQUE)]
        for constraint in self._inspector.get_unique_constraints(table.name, table.schema):
            if not constraint["name"] and set(constraint["column_names"]) not in declared:
                columns = constraint["column_names"]
                yield ops.CreateUniqueConstraintOp(None, table.name, columns, schema=table.schema).reverse()

    def _compare_checks(self) -> None:
        """Add the declared checks that the table lacks, and drop those that a model no longer declares.

        A check that no revision added is kept, unless the model declares another with its name.
        """
        table = self._table
        reflected = existing_checks(self._connection, table.name, table.schema)
        existing = name_checks(table.name, self._reflected.columns.keys(), reflected)
        unmatched = dict(existing)
        missing: list[tuple[str, str | None]] = []
        for owner in (table, *table.columns):
            for check in _checks_of(owner):
                sql = sql_of(check.sqltext, self._dialect)
                matches = [name for name, old in existing.items() if self._is_same(old, sql)]
                for name in matches:
                    unmatched.pop(name, None)
                if not matches:
                    missing.append((sql, str(check.name) if isinstance(check.name, str) else None))
        dropped = {
            name: old
            for name, old in unmatched.items()
            if name in self._recorded.check_names
            or any(name == declared_name for _, declared_name in missing)
            or any(self._is_same(old, sql) for sql in self._recorded.check_sql)
        }
        self._changes.ops[:0] = [
            ChangeCheck(table.name, name, sql, adds=False) for name, sql in dropped.items()
        ]
        taken = existing.keys() - dropped.keys()
        for sql, declared_name in sorted(missing, key=lambda check: (check[1] is None, check[0])):
            name = declared_name or check_name(table.name, [c.name for c in table.columns], sql, taken)
            taken.add(name)
            self._changes.ops.append(ChangeCheck(table.name, name, sql, adds=True))

    def _is_same(self, first: str, second: str) -> bool:
        return same_condition(self._connection, self._table, first, second)

    def _compare_primary_key(self) -> None:
        compared = self._selection.compared_columns
        old = {column.name for column in self._reflected.primary_key}
        new = {compared.get(column, column).name for column in self._table.primary_key}
        if old and old != new:
            logger.warning(
                "The primary key of %s is (%s), and its model has (%s). Autogenerate does not change a "
                "primary key, so write that step yourself",
                self._table.fullname,
                ", ".join(sorted(old)),
                ", ".join(sorted(new)),
            )
