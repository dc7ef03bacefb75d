"""Encrypts every stored value again with its field's current key."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sqlalchemy import Connection, String, column, func, literal, select, table, tuple_, update
from sqlalchemy.exc import IntegrityError, OperationalError

from fastapi_maniflex.access.session_setup import SetupFunctions
from fastapi_maniflex.db.connection.session_setup import BoundSetup
from fastapi_maniflex.db.connection.session_tenancy import translated_schemas
from fastapi_maniflex.encryption.envelopes import PREFIX
from fastapi_maniflex.encryption.keys import EncryptionError
from fastapi_maniflex.feature_support.tenant_tables import TenantTable
from fastapi_maniflex.features.encryption.columns import EncryptedCodec, codec_of
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource

_PAGE_ROWS = 200
_TRIES = 5


@dataclass
class Rotation:
    """Rotates the key of one column.

    A value is replaced only if it is still the one that was read, so no lock is held.
    """

    resource: CompiledResource
    codec: EncryptedCodec
    session_setup: SetupFunctions | None = None
    renewed: int = 0
    failures: dict[Key, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._setup: BoundSetup | None = None
        self._use_schema(self.codec.column.table.schema)

    def _use_schema(self, schema: str | None) -> None:
        # A bare table has neither the column's encryption nor an `onupdate` that would mark rows as edited.
        self._key: list[Any] = [
            column(each.column.name, each.column.type) for each in self.resource.model.key
        ]
        self._value = column(self.codec.column.name, String)
        self._table = table(self.codec.column.table.name, *self._key, self._value, schema=schema)

    async def run(self, report: Callable[[int, int], None]) -> None:
        """Rotate every row. `report` is called with the number of values done and the total."""
        source: Any = self.codec.column.table
        tenants = TenantTable(self.resource.database, source, lambda: self.session_setup)
        for tenant in await tenants.all_tenants():
            self._setup = tenants.setup_for(tenant)
            await self._rotate_tenant(report)

    def _set_up(self, connection: Connection) -> None:
        """Begin a transaction if none is open, and run the app's `SessionSetup` function in it."""
        if self._setup is not None:
            if not connection.in_transaction():
                connection.begin()
            self._setup.apply_to_connection(connection)

    def _count(self, connection: Connection) -> int:
        """Find the current tenant's table, and count its values."""
        self._set_up(connection)
        # SQLAlchemy applies a `schema_translate_map` to a `Table`, and not to a bare table.
        schema = self.codec.column.table.schema
        self._use_schema(translated_schemas(connection).get(schema, schema))
        return connection.execute(select(func.count(self._value))).scalar_one()

    async def _rotate_tenant(self, report: Callable[[int, int], None]) -> None:
        connect = self.resource.database.connect
        total = await connect(self._count)
        done = 0
        keys = await connect(partial(self._rotate_page, None))
        while keys:
            done += len(keys)
            report(done, max(done, total))
            keys = await connect(partial(self._rotate_page, keys[-1]))

    def _rotate_page(self, after: Key | None, connection: Connection) -> list[Key]:
        """Rotate the next page of rows after a primary key, and return their primary keys."""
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
            self._set_up(connection)
            stored = {tuple(record[:-1]): str(record[-1]) for record in connection.execute(page)}
            connection.rollback()
            missed = self._write(connection, list(self._replacements(connection, stored)))
            if not missed:
                break
        self.failures |= dict.fromkeys(missed, "it was being written each time; run this again")
        return list(stored)

    def _replacements(self, connection: Connection, stored: dict[Key, str]) -> Iterator[tuple[Key, str, str]]:
        """Yield the primary key, the old text and the new text of each row that needs to change."""
        codec = self.codec
        for key, old in stored.items():
            try:
                given = old
                if not old.startswith(PREFIX):
                    # The database may format a date or a number in its own way, and a digest needs ours.
                    given = codec.to_plaintext(codec.from_plaintext(old))
                cipher = codec.cipher_of(self.resource.database, connection.dialect)
                new = cipher.reencrypt(given, codec.key, with_digest=codec.is_unique)
                if new is not None:
                    yield key, old, new
            except EncryptionError as error:
                self.failures[key] = str(error)

    def _write(self, connection: Connection, replacements: list[tuple[Key, str, str]]) -> list[Key]:
        """Store the new values, and return the keys of the rows that another writer got to first."""
        missed = []
        try:
            with connection.begin():
                self._set_up(connection)
                for key, old, new in replacements:
                    same = [each == part for each, part in zip(self._key, key, strict=True)]
                    statement = (
                        update(self._table).where(*same, self._value == old).values({self._value: new})
                    )
                    if not connection.execute(statement).rowcount:
                        missed.append(key)
        except (IntegrityError, OperationalError) as error:
            if error.connection_invalidated:
                error.hide_parameters = True
                raise
            if len(replacements) > 1:
                # Write the rows one by one, to find the one that failed.
                return [key for each in replacements for key in self._write(connection, [each])]
            if isinstance(error, OperationalError):
                return [replacements[0][0]]
            self.failures[replacements[0][0]] = "another row has the same value, and the field is unique"
            return []
        self.renewed += len(replacements) - len(missed)
        return missed


def rotations(catalog: Catalog) -> list[Rotation]:
    """Return a rotation for each encrypted column of the catalog's tables."""
    return [
        Rotation(resource, codec, catalog.session_setup)
        for resource in catalog.primary_resources
        for each in resource.model.fields.values()
        if resource.model.view is None and (codec := codec_of(each.column))
    ]
