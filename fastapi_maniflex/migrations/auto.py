"""What `auto_migrate=True` does at start-up."""

from collections.abc import Iterable

from sqlalchemy import Connection, Table

from fastapi_maniflex.model.spec import ModelSpec


def create_missing_tables(connection: Connection, models: Iterable[ModelSpec]) -> None:
    tables = tables_of(models)
    for metadata in {table.metadata for table in tables}:
        metadata.create_all(connection, [table for table in tables if table.metadata is metadata])
    connection.commit()


def tables_of(models: Iterable[ModelSpec]) -> list[Table]:
    """The models' tables and those that they cannot work without, but not the rest of the metadata."""
    pending: list[object] = []
    for model in models:
        pending.append(model.mapper.local_table)
        for relationship in model.mapper.relationships:
            pending += [relationship.mapper.local_table, relationship.secondary]
    tables: dict[Table, None] = {}
    while pending:
        table = pending.pop(0)
        if isinstance(table, Table) and table not in tables:
            tables[table] = None
            pending += [key.column.table for key in table.foreign_keys]
    return list(tables)
