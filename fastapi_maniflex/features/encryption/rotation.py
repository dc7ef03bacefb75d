"""Brings every stored value under its field's current key."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sqlalchemy import Connection, String, column, func, literal, select, table, tuple_, update
from sqlalchemy.exc import IntegrityError, OperationalError

from fastapi_maniflex.encryption.envelopes import PREFIX
from fastapi_maniflex.encryption.keys import EncryptionError
from fastapi_maniflex.features.encryption.columns import Seal, seal_of
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource

_PAGE_ROWS = 200
_TRIES = 5


@dataclass
class Rotation:
    """Of one column. A value is replaced only if it is still the one that was read, so no lock is held."""

    resource: CompiledResource
    seal: Seal
    renewed: int = 0
    failures: dict[Key, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A bare table has neither the column's encryption nor an `onupdate` that would mark rows as edited.
        source = self.seal.column.table
        self._key: list[Any] = [
            column(each.column.name, each.column.type) for each in self.resource.model.key
        ]
        self._value = column(self.seal.column.name, String)
        self._table = table(source.name, *self._key, self._value, schema=source.schema)

    async def run(self, report: Callable[[int, int], None]) -> None:
        """`report` is told how many values are done, and of how many."""
        connect, counting = self.resource.database.connect, select(func.count(self._value))
        total = await connect(lambda connection: connection.execute(counting).scalar_one())
        done, keys = 0, await connect(partial(self._page, None))
        while keys:
            done += len(keys)
            report(done, max(done, total))
            keys = await connect(partial(self._page, keys[-1]))

    def _page(self, after: Key | None, connection: Connection) -> list[Key]:
        page = (
            select(*self._key, self._value)
            .where(self._value.is_not(None))
            .order_by(*self._key)
            .limit(_PAGE_ROWS)
        )
        if after is not None:
            bounds = (literal(part, each.type) for each, part in zip(self._key, after, strict=True))
            page = page.where(tuple_(*self._key) > tuple_(*bounds))
        for _ in range(_TRIES):
            stored = {tuple(record[:-1]): str(record[-1]) for record in connection.execute(page)}
            connection.rollback()
            if not (missed := self._write(connection, list(self._renewals(connection, stored)))):
                break
        self.failures |= dict.fromkeys(missed, "it was being written each time; run this again")
        return list(stored)

    def _renewals(self, connection: Connection, stored: dict[Key, str]) -> Iterator[tuple[Key, str, str]]:
        seal = self.seal
        for key, old in stored.items():
            try:
                # The database may have spelt a date or a number in its own way, and a digest needs ours.
                given = old if old.startswith(PREFIX) else seal.alias_generator(seal.parse(old))
                if new := seal.cipher(connection.dialect).renewed(
                    given, seal.key, with_digest=seal.is_unique
                ):
                    yield key, old, new
            except EncryptionError as error:
                self.failures[key] = str(error)

    def _write(self, connection: Connection, renewals: list[tuple[Key, str, str]]) -> list[Key]:
        """Gives the rows that another writer got to first."""
        missed = []
        try:
            with connection.begin():
                for key, old, new in renewals:
                    same = [each == part for each, part in zip(self._key, key, strict=True)]
                    statement = (
                        update(self._table).where(*same, self._value == old).values({self._value: new})
                    )
                    missed += [] if connection.execute(statement).rowcount else [key]
        except (IntegrityError, OperationalError) as error:
            if error.connection_invalidated:
                error.hide_parameters = True
                raise
            if len(renewals) > 1:
                return [key for each in renewals for key in self._write(connection, [each])]
            if isinstance(error, OperationalError):
                return [renewals[0][0]]
            self.failures[renewals[0][0]] = "another row has the same value, and the field is unique"
            return []
        self.renewed += len(renewals) - len(missed)
        return missed


def rotations(catalog: Catalog) -> list[Rotation]:
    return [
        Rotation(resource, seal)
        for resource in catalog.resources.values()
        for each in resource.model.fields.values()
        if resource.model.view is None and (seal := seal_of(each.column))
    ]
