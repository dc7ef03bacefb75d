"""Asks a database about the objects that SQLAlchemy's reflection takes for ordinary tables."""

from functools import cached_property
from typing import Any

from sqlalchemy import Connection, inspect, text

from fastapi_maniflex.migrations.recorded import TableKey

_RELATIONS = text(
    """
    SELECT n.nspname, c.relname, pg_table_is_visible(c.oid), CASE
        WHEN c.relkind IN ('v', 'm', 'f') THEN 'view'
        WHEN c.relispartition THEN 'partition'
        WHEN EXISTS (
            SELECT FROM pg_depend d
            WHERE d.classid = 'pg_class'::regclass AND d.objid = c.oid AND d.deptype IN ('e', 'x')
        ) THEN 'extension'
        WHEN EXISTS (SELECT FROM pg_inherits i WHERE i.inhrelid = c.oid) THEN 'child'
        ELSE 'ordinary' END
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'i', 'I')
        AND (pg_table_is_visible(c.oid) OR n.nspname = ANY(:named))
    """
)
# A foreign key to a partitioned table has a copy for each partition.
_DERIVED_KEYS = text(
    "SELECT c.relname, k.conname FROM pg_constraint k JOIN pg_class c ON c.oid = k.conrelid "
    "WHERE k.contype = 'f' AND k.conparentid <> 0 AND NOT c.relispartition"
)
_EXTENSION_ENUMS = text(
    "SELECT t.typname, n.nspname, pg_type_is_visible(t.oid) FROM pg_type t "
    "JOIN pg_namespace n ON n.oid = t.typnamespace "
    "JOIN pg_depend d ON d.classid = 'pg_type'::regclass AND d.objid = t.oid AND d.deptype = 'e' "
    "WHERE t.typtype = 'e'"
)
_SQLITE_TABLES = text("SELECT name, type, rootpage FROM sqlite_master WHERE type IN ('table', 'view')")


class Inventory:
    """Classifies the tables and indexes on the search path and in the `named` schemas."""

    def __init__(self, connection: Connection, named: set[str]) -> None:
        self._connection = connection
        self._named = named
        self._is_postgres = connection.dialect.name == "postgresql"
        self.ignores_case = connection.dialect.name == "sqlite"

    @cached_property
    def default_schema(self) -> str | None:
        if self._is_postgres:
            schema: str | None = self._connection.scalar(text("SELECT current_schema()"))
            return schema
        return inspect(self._connection).default_schema_name

    @cached_property
    def _relations(self) -> dict[TableKey, tuple[str | None, str]]:
        """The schema and the kind of each relation. One that needs no schema is also listed under None."""
        relations: dict[TableKey, tuple[str | None, str]] = {}
        if self._is_postgres:
            rows = self._connection.execute(_RELATIONS, {"named": list(self._named)})
            for schema, name, is_visible, kind in rows:
                relations[schema, name] = (schema, kind)
                if is_visible:
                    relations[None, name] = (schema, kind)
            return relations
        if self._connection.dialect.name != "sqlite":
            inspector = inspect(self._connection)
            kinds = dict.fromkeys(inspector.get_table_names(), "ordinary") | dict.fromkeys(
                inspector.get_view_names(), "view"
            )
            return {(None, name): (self.default_schema, kind) for name, kind in kinds.items()}
        tables = self._connection.execute(_SQLITE_TABLES).all()
        # A virtual table has no pages. Its module keeps the data in tables that are named after it.
        virtual = tuple(f"{name}_" for name, kind, page in tables if kind == "table" and not page)
        for name, kind, page in tables:
            if kind == "table" and not page:
                kind = "extension"
            elif kind == "table":
                kind = "child" if name.startswith(virtual) else "ordinary"
            relations[None, name] = (self.default_schema, kind)
        return relations

    def kind_of(self, schema: str | None, name: str) -> str | None:
        """Return "ordinary", "view", "partition", "extension" or "child", or None for an unknown name.

        A child inherits from another table, or holds the data of a SQLite virtual table.
        """
        return self._relations.get((schema, name), (None, None))[1]

    def schema_of(self, schema: str | None, name: str) -> str | None:
        """Return the schema in which the database finds a table, or in which it would create it."""
        return self._relations.get((schema, name), (schema or self.default_schema, None))[0]

    @cached_property
    def derived_keys(self) -> set[tuple[Any, ...]]:
        """The foreign keys that PostgreSQL maintains for partitions, as table and constraint names."""
        return {tuple(row) for row in self._connection.execute(_DERIVED_KEYS)} if self._is_postgres else set()

    @cached_property
    def extension_enums(self) -> set[tuple[str, str | None]]:
        """The enum types that belong to an extension, as names and schemas."""
        enums: set[tuple[str, str | None]] = set()
        if self._is_postgres:
            for name, schema, is_visible in self._connection.execute(_EXTENSION_ENUMS):
                enums.add((name, schema))
                if is_visible:
                    enums.add((name, None))
        return enums
