"""The schema that one database should have."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Column, MetaData, Table

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.pipeline.state.catalog import Catalog


@dataclass(frozen=True)
class Target:
    metadata: list[MetaData]
    # The tables that its models and features cannot work without.
    needed: list[Table]
    # The tables of the same metadata that belong in other databases.
    elsewhere: set[Table]
    raw: dict[str, RawSchema]
    fields: dict[Column[Any], FieldSpec]

    @classmethod
    def of(cls, catalog: Catalog, database: Database) -> "Target":
        own = [resource.model for resource in catalog.resources.values() if resource.database is database]
        others = [
            resource.model for resource in catalog.resources.values() if resource.database is not database
        ]
        needed = [*_tables_of(own), *database.schema.metadata.tables.values()]
        return cls(
            metadata=list(dict.fromkeys(table.metadata for table in needed)),
            needed=needed,
            elsewhere=set(_tables_of(others)) - set(needed),
            raw=database.schema.raw,
            fields={field.column: field for model in own for field in model.fields.values()},
        )


def _tables_of(models: Iterable[ModelSpec]) -> list[Table]:
    pending: list[object] = []
    for model in (each for each in models if each.view is None):
        pending.append(model.mapper.local_table)
        for relationship in model.mapper.relationships:
            pending += [relationship.mapper.local_table, relationship.secondary]
    tables: dict[Table, None] = {}
    for table in pending:
        if isinstance(table, Table) and table not in tables:
            tables[table] = None
            pending += [key.column.table for key in table.foreign_keys]
    return list(tables)
