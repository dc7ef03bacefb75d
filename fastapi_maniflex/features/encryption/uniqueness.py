"""Keeps encrypted values unique. The digest is part of the envelope, so no write can leave it stale."""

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
    """A unique constraint or index, as the app declared it."""

    declared: Index | UniqueConstraint

    @property
    def parts(self) -> list[Any]:
        return list(self.declared.expressions if isinstance(self.declared, Index) else self.declared.columns)

    def has(self, column: Column[Any]) -> bool:
        return self.declared.columns.contains_column(column)

    def where(self, dialect: str) -> Any:
        return self.declared.dialect_options[dialect]["where"] if isinstance(self.declared, Index) else None

    @property
    def digest_index(self) -> str:
        """The name of the index that stands in for it."""
        names = "_".join(
            [self.declared.columns[0].table.name, *(each.name for each in self.declared.columns)]
        )
        mark = hashlib.sha256(
            f"{names} {self.where('postgresql')} {self.where('sqlite')}".encode()
        ).hexdigest()
        return f"uq_{names.encode()[:40].decode(errors='ignore')}_digest_{mark[:6]}"


def unique_sets(table: Any) -> Iterator[UniqueSet]:
    for each in (*table.constraints, *table.indexes) if isinstance(table, Table) else ():
        if isinstance(each, UniqueConstraint) or (isinstance(each, Index) and each.unique):
            yield UniqueSet(each)


def digest_in(column: Any) -> Any:
    """Null for a value that has none. Its numbers are literal, or a query would not match the index."""

    def part(start: int, length: int) -> Any:
        return func.substr(
            type_coerce(column, String), literal_column(str(start)), literal_column(str(length))
        )

    start = len(WITH_DIGEST)
    return case((part(1, start) == literal_column(f"'{WITH_DIGEST}'"), part(start + 1, DIGEST_LENGTH)))


def digest_indexes(table: Any, encrypted: Collection[Column[Any]]) -> Iterator[tuple[UniqueSet, RawSchema]]:
    dialects: list[Any] = [postgresql.dialect(paramstyle="named"), sqlite.dialect()]  # type: ignore[no-untyped-call]
    for each in unique_sets(table):
        if any(map(each.has, encrypted)):
            statements = {dialect.name: _statements(table, each, encrypted, dialect) for dialect in dialects}
            create, drop = ({name: [pair[n]] for name, pair in statements.items()} for n in (0, 1))
            name = each.digest_index
            yield each, RawSchema(name=name, create=create, drop=drop, owns=[name], reads=[table.name])


def _statements(
    table: Table, unique: UniqueSet, encrypted: Collection[Column[Any]], dialect: Any
) -> tuple[str, str]:
    def sql(element: Any) -> str:
        return str(
            element.compile(dialect=dialect, compile_kwargs={"include_table": False, "literal_binds": True})
        )

    preparer, where = dialect.identifier_preparer, unique.where(dialect.name)
    name, schema = (
        preparer.quote(unique.digest_index),
        f"{preparer.quote(table.schema)}." if table.schema else "",
    )
    parts = [
        f"({sql(digest_in(part))})" if any(part is each for each in encrypted) else sql(part)
        for part in unique.parts
    ]
    condition = "" if where is None else f" WHERE {where if isinstance(where, str) else sql(where)}"
    return (
        f"CREATE UNIQUE INDEX IF NOT EXISTS {name} ON {preparer.format_table(table)} "
        f"({', '.join(parts)}){condition}",
        f"DROP INDEX IF EXISTS {schema}{name}",
    )


def create_indexes(table: Table, encrypted: Collection[Column[Any]], connection: Connection) -> None:
    for _, index in digest_indexes(table, encrypted):
        for statement in index.create.get(connection.dialect.name, ()):
            connection.exec_driver_sql(statement, execution_options={"no_parameters": True})
