"""What an `Encrypted` marker installs on its model."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from sqlalchemy import (
    CheckConstraint,
    Column,
    Connection,
    String,
    func,
    literal_column,
    or_,
    select,
    text,
    type_coerce,
)
from sqlalchemy.exc import DBAPIError

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.errors import duplicate
from fastapi_maniflex.encryption.envelopes import PREFIX, Cipher
from fastapi_maniflex.encryption.keys import DIGEST, KEY_NAME, EncryptionError
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.features.encryption.columns import Seal, encrypt_column, encrypted_columns, seal_of
from fastapi_maniflex.features.encryption.uniqueness import UniqueSet, digest_in, digest_indexes, unique_sets
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.markers import (
    DeletionMark,
    Encrypted,
    Filterable,
    Scheduled,
    Searchable,
    Sortable,
    Upload,
)
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.writes.rules import Change, WriteRule
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature

_KINDS = (
    Kind.TEXT,
    Kind.JSON,
    Kind.INTEGER,
    Kind.FLOAT,
    Kind.DECIMAL,
    Kind.BOOLEAN,
    Kind.DATE,
    Kind.DATETIME,
    Kind.UUID,
)


class Encryption(Feature):
    def _install(self, registration: Registration) -> None:
        model, host = registration.model, registration.host
        if model is None:
            return
        seals: dict[FieldSpec, Seal] = {}
        for field in model.fields.values():
            if marker := field.marker(Encrypted):
                faults = list(_faults(field, marker))
                registration.problems += [f"{model.name}.{field.name}: {fault}" for fault in faults]
                seals |= {} if faults else {field: encrypt_column(model.mapper, field.name, marker)}
        if (cipher := host.cipher) is None:
            registration.problems.append(
                f"{model.name}: Encrypted needs keys. Pass key_provider=EnvKeyProvider() to Maniflex"
            )
            return
        engines = (registration.database.engine, registration.database.replica)
        for seal in seals.values():
            seal.bind(cipher, [engine.dialect for engine in engines if engine is not None])
            host.key_names.append(seal.key)
            host.on_prepare.append(partial(_missing_keys, cipher, seal))
            host.on_start.append(partial(_check_digests, cipher, seal, registration.database))
        registration.checks.append(partial(_complete, registration))
        table = model.mapper.local_table
        if unique := [each for each in unique_sets(table) if any(each.has(field.column) for field in seals)]:
            registration.extensions.write_rules.append(_PlaintextTwins(model, unique))


def _faults(field: FieldSpec, marker: Encrypted) -> Iterator[str]:
    if not isinstance(marker.key, str) or not KEY_NAME.fullmatch(marker.key) or marker.key.lower() == DIGEST:
        yield f"key={marker.key!r} is not usable. Use letters, digits and hyphens, other than {DIGEST!r}"
    if field.codec.kind not in _KINDS or field.codec.custom:
        yield "Encrypted takes text, JSON, numbers, booleans, dates and UUIDs. Change its type"
    if field.is_key or field.column.foreign_keys:
        yield "a key or a foreign key cannot be encrypted. Remove Encrypted"
    if field.column.server_default is not None or field.column.computed is not None:
        yield "the database would store its default as plaintext. Give it a default in Python"
    checks = (
        each
        for each in (*field.column.table.constraints, *field.column.constraints)
        if isinstance(each, CheckConstraint)
    )
    if any(re.search(rf"\b{re.escape(field.column.name)}\b", str(each.sqltext)) for each in checks):
        yield "a CHECK constraint would see the encrypted text. Use a validator instead"
    for kind in (Filterable, Sortable, Searchable, DeletionMark, Scheduled, Upload):
        if field.marker(kind):
            yield f"the database cannot read an encrypted value, so it cannot be {kind.__name__}. Remove one"


def _complete(registration: Registration, resource: CompiledResource) -> Iterator[str]:
    """Indexes and scopes may be declared after the model is registered."""
    model, table = resource.model, resource.model.mapper.local_table
    columns = encrypted_columns(table)  # type: ignore[arg-type]
    for field in model.fields_on(columns):
        if field.name in resource.gate.stamped:
            yield f"{model.name}.{field.name}: a scope cannot use an encrypted field. Remove Encrypted"
    for unique, index in digest_indexes(table, columns):
        if not all(isinstance(part, Column) for part in unique.parts):
            yield f"{model.name}: an index cannot compute with an encrypted field. Use a validator instead"
        registration.database.schema.add(index)
        model.raw_indexes[index.name] = model.fields_on(unique.declared.columns)


def _missing_keys(cipher: Cipher, seal: Seal) -> list[str]:
    problems = []
    asked: list[Any] = [partial(cipher.provider.current, seal.key)]
    for ask in asked + [cipher.provider.digest_key] * seal.is_unique:
        try:
            ask()
        except (LookupError, OSError) as error:
            problems.append(f"{seal.label} needs a key: {error}")
    return problems


async def _check_digests(cipher: Cipher, seal: Seal, database: Database, app: Any) -> None:
    """With another key for digests, nothing would fail, and nothing would be unique."""
    digest = digest_in(seal.column)
    sample = select(type_coerce(seal.column, String), digest).where(digest.is_not(None)).limit(1)

    def matches(connection: Connection) -> bool:
        return all(
            cipher.digest(cipher.open(stored)) == found for stored, found in connection.execute(sample).all()
        )

    # A table that is not there yet, or a value that does not open, is for a request to report.
    with suppress(DBAPIError, EncryptionError, OSError):
        if seal.is_unique and database.engine is not None and not await database.connect(matches):
            raise ConfigurationError(
                f"{seal.label} was stored with another key named {DIGEST}. "
                "Put that one back, or run maniflex rotate-key"
            )


class _PlaintextTwins(WriteRule):
    """A row from before the field was encrypted has no digest, so the index cannot see it."""

    _always_applies = True

    def __init__(self, model: ModelSpec, unique: list[UniqueSet]) -> None:
        self._model, self._unsettled = model, unique

    async def _check(self, change: Change) -> None:
        for unique in self._unsettled:
            fields, row = self._model.fields_on(unique.declared.columns), change.row
            is_touched = change.operation is Operation.RESTORE or any(
                each.name in change.values for each in fields
            )
            if is_touched and fields and all(row[each.name] is not None for each in fields):
                await change.ctx.shared.unit(change.ctx.resource).run(
                    partial(self._refuse, change, unique), "write"
                )

    def _refuse(self, change: Change, unique: UniqueSet, db: Executor) -> None:
        model, row = self._model, change.row
        fields = model.fields_on(unique.declared.columns)
        seals = {field: seal for field in fields if (seal := seal_of(field.column))}
        rows: Any = select(literal_column("1")).select_from(model.mapper.local_table).limit(1)
        is_plain = [func.substr(type_coerce(each.column, String), 1, len(PREFIX)) != PREFIX for each in seals]
        # Once there is no such row, no value is sent to the database as it is.
        if not db.connection.execute(rows.where(or_(*is_plain))).all():
            self._unsettled = [each for each in self._unsettled if each is not unique]
            return
        same = [
            type_coerce(field.column, String) == seals[field].alias_generator(row[field.name])
            if field in seals
            else field.column == field.codec.to_column(row[field.name])
            for field in fields
        ]
        if (stored := change.stored) is not None:
            same.append(or_(*(each.column != each.codec.to_column(stored[each.name]) for each in model.key)))
        if (where := unique.where(db.dialect.name)) is not None:
            same.append(text(where) if isinstance(where, str) else where)
        if db.connection.execute(rows.where(*same)).all():
            raise duplicate([name for field in fields if (name := error_name(field))])
