"""Describes the database objects that features add. Alembic and auto-migration both read them from here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Column, Index, MetaData, Table


@dataclass(frozen=True, kw_only=True)
class RawSchema:
    """A database object that SQLAlchemy cannot describe, such as a trigger, as SQL for each dialect.

    Changing any part of it drops the old definition and creates the new one.
    """

    name: str
    create: Mapping[str, Sequence[str]]
    drop: Mapping[str, Sequence[str]]
    # The tables, indexes and `table.column`s that the SQL creates. Alembic must not offer to drop them.
    owns: Sequence[str] = ()
    # The tables that the object reads. It is dropped before a change to one of them, and recreated after.
    reads: Sequence[str] = ()


@dataclass
class ExtraSchema:
    """Collects the tables and raw SQL objects that features add to one database."""

    # Holds the features' own tables, which stay out of the app's metadata.
    metadata: MetaData = field(default_factory=MetaData)
    raw: dict[str, RawSchema] = field(default_factory=dict)

    def add(self, item: Table | RawSchema) -> None:
        if isinstance(item, RawSchema):
            self.raw[item.name] = item
        elif item.key not in self.metadata.tables:
            item.to_metadata(self.metadata)

    def extend(self, table: Table, item: Column[object] | Index) -> None:
        """Add a column or an index to a model's table, unless another `Maniflex` has already added it."""
        if isinstance(item, Column):
            if item.name not in table.c:
                table.append_column(item)
        elif all(index.name != item.name for index in table.indexes):
            table.append_constraint(item)
