"""The schema that one database should have."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sqlalchemy import Column, MetaData, Table, inspect
from sqlmodel import SQLModel

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.feature_support.audit_table import AUDIT
from fastapi_maniflex.model.markers import former_names_in
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.annotations import metadata_of
from fastapi_maniflex.pipeline.state.catalog import Catalog


@dataclass(frozen=True)
class TargetSchema:
    """The tables and raw definitions that one database should have."""

    metadata: list[MetaData]
    # The tables that its models and features cannot work without.
    needed: list[Table]
    # The tables of the same metadata that belong in other databases.
    elsewhere: set[Table]
    raw: dict[str, RawSchema]
    fields: dict[Column[Any], FieldSpec]
    # The model of each column whose writes may be in the audit table.
    audited: dict[Column[Any], ModelSpec]

    @classmethod
    def of(cls, catalog: Catalog, database: Database) -> "TargetSchema":
        resources = catalog.primary_resources
        models = [resource.model for resource in resources if resource.database is database]
        other_models = [resource.model for resource in resources if resource.database is not database]
        needed = [*_tables_of(models), *database.schema.metadata.tables.values()]
        audited = models if AUDIT.key in database.schema.metadata.tables else []
        return cls(
            metadata=list(dict.fromkeys(table.metadata for table in needed)),
            needed=needed,
            elsewhere=set(_tables_of(other_models)) - set(needed),
            raw=database.schema.raw,
            fields={field.column: field for model in models for field in model.fields.values()},
            audited={field.column: model for model in audited for field in model.fields.values()},
        )

    @cached_property
    def former_names(self) -> dict[Column[Any], tuple[str, ...]]:
        """The names in each column's `RenamedFrom`. Autogenerate also covers unregistered models."""
        names = {}
        classes = [SQLModel]
        for cls in classes:
            classes += cls.__subclasses__()
            if (mapper := inspect(cls, raiseerr=False)) is None:
                continue
            for name, info in cls.model_fields.items():
                former = former_names_in([*info.metadata, *metadata_of(info.annotation)])
                if former and name in mapper.columns:
                    names[mapper.columns[name]] = former
        return names | {
            column: field.former_names for column, field in self.fields.items() if field.former_names
        }


def _tables_of(models: Iterable[ModelSpec]) -> list[Table]:
    """Return the models' tables, and those that their relationships and foreign keys lead to."""
    pending: list[object] = []
    for model in (model for model in models if model.view is None):
        pending += model.tables
        for relationship in model.mapper.relationships:
            pending += [*relationship.mapper.tables, relationship.secondary]
    tables: dict[Table, None] = {}
    for table in pending:
        if isinstance(table, Table) and table not in tables:
            tables[table] = None
            pending += [key.column.table for key in table.foreign_keys]
    return list(tables)
