"""Keeps encrypted values unique, with an index on their digests.

The digest is part of the stored envelope, so no write can leave it stale.
"""

import hashlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    Column,
    Connection,
    Index,
    String,
    Table,
    UniqueConstraint,
    case,
    func,
    literal_column,
    type_coerce,
)
from sqlalchemy.dialects import postgresql, sqlite

from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.encryption.envelopes import DIGEST_LENGTH, WITH_DIGEST


@dataclass(frozen=True, eq=False, slots=True)
class UniqueSet:
    """Wraps a unique constraint or a unique index that the app declared."""

    declared: Index | UniqueConstraint

    @property
    def parts(self) -> list[Any]:
        """The columns and expressions that must be unique together."""
        if isinstance(self.declared, Index):
            return list(self.declared.expressions)
        return list(self.declared.columns)

    def has(self, column: Column[Any]) -> bool:
        return self.declared.columns.contains_column(column)

    def where(self, dialect: str) -> Any:
        """Return the condition of a partial index, or None."""
        return self.declared.dialect_options[dialect]["where"] if isinstance(self.declared, Index) else None

    @property
    def digest_index_name(self) -> str:
        """The name of the index on digests that enforces this constraint. This is a stored format."""
        names = "_".join(
            [self.declared.columns[0].table.name, *(each.name for each in self.declared.columns)]
        )
        mark = hashlib.sha256(
            f"{names} {self.where('postgresql')} {self.where('sqlite')}".encode()
        ).hexdigest()
        return f"uq_{names.encode()[:40].decode(errors='ignore')}_digest_{mark[:6]}"


def unique_sets(table: Any) -> Iterator[UniqueSet]:
    """Yield the table's unique constraints and unique indexes."""
    if not isinstance(table, Table):
        return
    for each in (*table.constraints, *table.indexes):
        if isinstance(each, UniqueConstraint) or (isinstance(each, Index) and each.unique):
            yield UniqueSet(each)


def digest_expression(column: Any) -> Any:
    """Return SQL that extracts the digest from a stored value, or null if the value has none.

    Its numbers are literals, because a query with parameters would not match the index.
    """

    def part(start: int, length: int) -> Any:
        return func.substr(
            type_coerce(column, String), literal_column(str(start)), literal_column(str(length))
        )

    start = len(WITH_DIGEST)
    return case((part(1, start) == literal_column(f"'{WITH_DIGEST}'"), part(start + 1, DIGEST_LENGTH)))


def digest_indexes(table: Any, encrypted: Collection[Column[Any]]) -> Iterator[tuple[UniqueSet, RawSchema]]:
    """Yield each unique set that has an encrypted column, with the index that enforces it."""
    dialects: list[Any] = [postgresql.dialect(paramstyle="named"), sqlite.dialect()]  # type: ignore[no-untyped-call]
    for each in unique_sets(table):
        if any(map(each.has, encrypted)):
            create = {}
            drop = {}
            for dialect in dialects:
                create_sql, drop_sql = _statements(table, each, encrypted, dialect)
                create[dialect.name] = [create_sql]
                drop[dialect.name] = [drop_sql]
            name = each.digest_index_name
            yield each, RawSchema(name=name, create=create, drop=drop, owns=[name], reads=[table.name])


def _statements(
    table: Table, unique: UniqueSet, encrypted: Collection[Column[Any]], dialect: Any
) -> tuple[str, str]:
    """Return the CREATE and DROP statements of one digest index."""

    def sql(element: Any) -> str:
        return str(
            element.compile(dialect=dialect, compile_kwargs={"include_table": False, "literal_binds": True})
        )

    preparer = dialect.identifier_preparer
    name = preparer.quote(unique.digest_index_name)
    schema = f"{preparer.quote(table.schema)}." if table.schema else ""
    parts = []
    for part in unique.parts:
        if any(part is each for each in encrypted):
            parts.append(f"({sql(digest_expression(part))})")
        else:
            parts.append(sql(part))
    where = unique.where(dialect.name)
    if where is None:
        condition = ""
    elif isinstance(where, str):
        condition = f" WHERE {where}"
    else:
        condition = f" WHERE {sql(where)}"
    return (
        f"CREATE UNIQUE INDEX IF NOT EXISTS {name} ON {preparer.format_table(table)} "
        f"({', '.join(parts)}){condition}",
        f"DROP INDEX IF EXISTS {schema}{name}",
    )


def create_indexes(table: Table, encrypted: Collection[Column[Any]], connection: Connection) -> None:
    """Create the table's digest indexes, if they do not exist."""
    for _, index in digest_indexes(table, encrypted):
        for statement in index.create.get(connection.dialect.name, ()):
            connection.exec_driver_sql(statement, execution_options={"no_parameters": True})
