"""Chooses which of a database's objects autogenerate compares with the models, and which it leaves alone."""

from functools import cached_property
from typing import Any

from alembic.script import ScriptDirectory
from sqlalchemy import Column, Connection, Table, inspect

from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.db.sql.mysql_ddl import CONDITION_PREFIX, partial_condition
from fastapi_maniflex.migrations import ledger
from fastapi_maniflex.migrations.connections import is_mysql
from fastapi_maniflex.migrations.inventory import Inventory
from fastapi_maniflex.migrations.recorded import RecordedTable, TableKey, recorded_tables


class SchemaSelection:
    """Provides Alembic's `include_name` and `include_object` filters for the declared `tables`.

    It reads the database only when a filter is first called, which is inside Alembic's transaction.
    """

    def __init__(
        self,
        connection: Connection,
        tables: list[Table],
        scripts: ScriptDirectory | None = None,
        *,
        all_schemas: bool = False,
    ) -> None:
        self.tables = tables
        self._connection = connection
        self._scripts = scripts
        self._all_schemas = all_schemas
        # The tables and columns that passed every filter, each with its reflected counterpart.
        self.compared_tables: dict[Table, Table] = {}
        self.compared_columns: dict[Column[Any], Column[Any]] = {}

    @cached_property
    def installed(self) -> dict[str, RawSchema]:
        return ledger.installed(self._connection)

    @cached_property
    def named_schemas(self) -> set[str]:
        """The schemas that a model names, or in which a revision created a table."""
        created = [schema for (schema, _), table in self._recorded.items() if table.is_created]
        schemas = (*(table.schema for table in self.tables), *created)
        return {schema for schema in schemas if isinstance(schema, str)}

    @cached_property
    def inventory(self) -> Inventory:
        if self._all_schemas:
            return Inventory(self._connection, set(inspect(self._connection).get_schema_names()))
        return Inventory(self._connection, self.named_schemas)

    @cached_property
    def _recorded(self) -> dict[TableKey, RecordedTable]:
        return {} if self._scripts is None else recorded_tables(self._scripts)

    @cached_property
    def _declared(self) -> dict[TableKey, Table]:
        return {self.key(table.schema, table.name): table for table in self.tables}

    def key(self, schema: str | None, name: str) -> TableKey:
        """Return a table's schema and name as Alembic reports them, with None for the default schema."""
        return (None if schema == self._connection.dialect.default_schema_name else schema, name)

    def declared(self, schema: str | None, name: str) -> Table | None:
        """Return the models' table of this name."""
        return self._declared.get(self.key(schema, name))

    def recorded(self, schema: str | None, name: str) -> RecordedTable:
        """Return what the existing revisions did to a table."""
        key = self.key(schema, name)
        spellings = [key] if key[0] else [key, (self._connection.dialect.default_schema_name, name)]
        merged = RecordedTable()
        for table in filter(None, map(self._recorded.get, spellings)):
            merged.is_created |= table.is_created
            merged.defaults |= table.defaults
            merged.check_sql |= table.check_sql
            merged.check_names |= table.check_names
        return merged

    def includes_name(self, name: Any, kind: str, parents: Any) -> bool:
        """Return whether Alembic should reflect an object of the database."""
        if kind == "schema":
            return name is None or self._all_schemas or name in self.named_schemas
        owned_name = f"{parents['table_name']}.{name}" if kind == "column" else name
        if any(owned_name in raw.owns for raw in self.installed.values()):
            return False
        if kind == "column" and name.startswith(CONDITION_PREFIX):
            return False
        if kind == "table":
            schema = parents["schema_name"]
            return self.declared(schema, name) is not None or self._may_drop(schema, name)
        if kind == "foreign_key_constraint":
            return (parents["table_name"], name) not in self.inventory.derived_keys
        return True

    def _may_drop(self, schema: str | None, name: str) -> bool:
        """Return whether a table that no model declares may be dropped.

        A schema other than the default one is often shared, so there a revision must have created the table.
        """
        inventory = self.inventory
        if name == ledger.LEDGER.name or inventory.kind_of(schema, name) not in ("ordinary", None):
            return False
        if inventory.schema_of(schema, name) == inventory.default_schema:
            return schema is None
        return (self._all_schemas and schema is not None) or self.recorded(schema, name).is_created

    def includes_object(self, item: Any, name: Any, kind: str, reflected: bool, other: Any) -> bool:
        """Return whether Alembic should report a difference in an object."""
        kind_of = self.inventory.kind_of
        if isinstance(item, Table):
            return reflected or (
                item in self.tables and kind_of(item.schema, name) not in ("view", "extension")
            )
        if not reflected:
            # On MySQL, such an index has a column that the model lacks.
            is_emulated = (
                kind == "index" and is_mysql(self._connection) and partial_condition(item) is not None
            )
            return not (is_emulated and other is not None)
        if kind == "index" and kind_of(item.table.schema, name) == "extension":
            return False
        # A partition gets its columns, indexes and constraints from its parent.
        return kind_of(item.table.schema, item.table.name) != "partition"

    def note_compared(self, item: Any, reflected: bool, other: Any) -> None:
        """Remember an object that passed every filter, if both the models and the database have it."""
        if reflected or other is None:
            return
        if isinstance(item, Table):
            self.compared_tables[item] = other
        elif isinstance(item, Column):
            self.compared_columns[item] = other
