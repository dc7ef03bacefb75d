"""What features add to a database. Alembic and auto-migration both read it from here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Column, Index, MetaData, Table


@dataclass(frozen=True, kw_only=True)
class RawSchema:
    """What SQLAlchemy cannot describe, such as a trigger or a virtual table, as SQL for each dialect.

    Changing any of it drops the old definition and creates the new one.
    """

    name: str
    create: Mapping[str, Sequence[str]]
    drop: Mapping[str, Sequence[str]]
    # The tables, indexes and `table.column`s that it makes, which Alembic would otherwise offer to drop.
    owns: Sequence[str] = ()
    # The tables that it reads. It is dropped and made again around a change to one of them.
    reads: Sequence[str] = ()


@dataclass
class ExtraSchema:
    # For features' own tables, which stay out of the app's metadata.
    metadata: MetaData = field(default_factory=MetaData)
    raw: dict[str, RawSchema] = field(default_factory=dict)

    def add(self, item: Table | RawSchema) -> None:
        if isinstance(item, RawSchema):
            self.raw[item.name] = item
        elif item.key not in self.metadata.tables:
            item.to_metadata(self.metadata)

    def extend(self, table: Table, item: Column[object] | Index) -> None:
        """Add to a model's own table. Another `Maniflex` may have added the same already."""
        if isinstance(item, Column):
            if item.name not in table.c:
                table.append_column(item)
        elif all(index.name != item.name for index in table.indexes):
            table.append_constraint(item)
