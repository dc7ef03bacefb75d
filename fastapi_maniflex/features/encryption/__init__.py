"""Sets up encryption for a registered model that has `Encrypted` fields."""

import re
from collections.abc import Iterable, Iterator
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
from fastapi_maniflex.db.errors import duplicate_error
from fastapi_maniflex.encryption.envelopes import PREFIX, Cipher
from fastapi_maniflex.encryption.keys import DIGEST, KEY_NAME, EncryptionError
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.features.encryption.columns import (
    EncryptedCodec,
    codec_of,
    encrypt_column,
    encrypted_columns,
)
from fastapi_maniflex.features.encryption.ownership import KeyOwner
from fastapi_maniflex.features.encryption.uniqueness import (
    UniqueSet,
    digest_expression,
    digest_indexes,
    unique_sets,
)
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

_SUPPORTED_KINDS = (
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
    """Encrypts a model's marked columns with the keys of the `Maniflex` that registers it."""

    def _install(self, registration: Registration) -> None:
        model = registration.model
        host = registration.host
        if model is None:
            return
        codecs: dict[FieldSpec, EncryptedCodec] = {}
        for field in model.fields.values():
            if marker := field.marker(Encrypted):
                problems = list(_field_problems(field, marker))
                registration.problems += [f"{model.name}.{field.name}: {problem}" for problem in problems]
                if not problems:
                    codecs[field] = encrypt_column(model.mapper, field.name, marker)
        if (cipher := host.cipher) is None:
            registration.problems.append(
                f"{model.name}: Encrypted needs keys. Pass key_provider=EnvKeyProvider() to Maniflex"
            )
            return
        if registration.first is None:
            _use_keys(registration, cipher, codecs.values())
        registration.checks.append(partial(_finish_model, registration))
        table = model.mapper.local_table
        unique = [each for each in unique_sets(table) if any(each.has(field.column) for field in codecs)]
        if unique:
            registration.extensions.write_rules.append(_UniqueAmongPlaintext(model, unique))


def _use_keys(registration: Registration, cipher: Cipher, codecs: Iterable[EncryptedCodec]) -> None:
    """Give the columns this `Maniflex`'s keys, and have start-up check that those are the right ones."""
    host = registration.host
    owner = _key_owner(registration, cipher)
    for codec in codecs:
        codec.add_owner(owner)
        host.key_names.append(codec.key)
        host.on_prepare.append(partial(_missing_keys, cipher, codec))
        host.on_start.append(partial(_check_digests, cipher, codec, registration.database))


def _key_owner(registration: Registration, cipher: Cipher) -> KeyOwner:
    """Create the record of where this `Maniflex` uses its keys, and keep it up to date."""
    host = registration.host
    database = registration.database
    uses_session = host.session is not None and database is host.database
    owner = KeyOwner(cipher, host, database, uses_session=uses_session)

    def start() -> list[str]:
        owner.start()
        return []

    host.on_prepare.append(start)
    host.close_at_stop(owner)
    database.on_session.append(owner.add_engine)
    return owner


def _field_problems(field: FieldSpec, marker: Encrypted) -> Iterator[str]:
    """Yield each reason why the field cannot be encrypted."""
    if not isinstance(marker.key, str) or not KEY_NAME.fullmatch(marker.key) or marker.key.lower() == DIGEST:
        yield f"key={marker.key!r} is not usable. Use letters, digits and hyphens, other than {DIGEST!r}"
    if field.codec.kind not in _SUPPORTED_KINDS or field.codec.has_custom_type:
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


def _finish_model(registration: Registration, resource: CompiledResource) -> Iterator[str]:
    """Add the digest indexes to the schema, and yield problems with indexes and scopes.

    This runs at start-up, because both may be declared after the model is registered.
    """
    model = resource.model
    table = model.mapper.local_table
    columns = encrypted_columns(table)  # type: ignore[arg-type]
    for field in model.fields_on(columns):
        if field.name in resource.gate.stamped:
            yield f"{model.name}.{field.name}: a scope cannot use an encrypted field. Remove Encrypted"
    for unique, index in digest_indexes(table, columns):
        if not all(isinstance(part, Column) for part in unique.parts):
            yield f"{model.name}: an index cannot compute with an encrypted field. Use a validator instead"
        registration.database.schema.add(index)
        model.raw_indexes[index.name] = model.fields_on(unique.declared.columns)


def _missing_keys(cipher: Cipher, codec: EncryptedCodec) -> list[str]:
    """Return a problem for each key that the column needs and the provider cannot give."""
    problems = []
    lookups: list[Any] = [partial(cipher.provider.current, codec.key)]
    if codec.is_unique:
        lookups.append(cipher.provider.digest_key)
    for lookup in lookups:
        try:
            lookup()
        except (LookupError, OSError) as error:
            problems.append(f"{codec.label} needs a key: {error}")
    return problems


async def _check_digests(cipher: Cipher, codec: EncryptedCodec, database: Database, app: Any) -> None:
    """Refuse to start if a stored digest was made with another digest key.

    With the wrong key nothing else would fail, but duplicates would be accepted.
    """
    digest = digest_expression(codec.column)
    sample = select(type_coerce(codec.column, String), digest).where(digest.is_not(None)).limit(1)

    def matches(connection: Connection) -> bool:
        return all(
            cipher.digest(cipher.decrypt(stored)) == found
            for stored, found in connection.execute(sample).all()
        )

    # A table that is not there yet, or a value that cannot be decrypted, is left for a request to report.
    with suppress(DBAPIError, EncryptionError, OSError):
        if codec.is_unique and database.engine is not None and not await database.connect(matches):
            raise ConfigurationError(
                f"{codec.label} was stored with another key named {DIGEST}. "
                "Put that one back, or run maniflex rotate-key"
            )


class _UniqueAmongPlaintext(WriteRule):
    """Rejects a value that duplicates one stored before the field was encrypted.

    Such a row has no digest, so the unique index cannot see it.
    """

    _always_applies = True

    def __init__(self, model: ModelSpec, unique: list[UniqueSet]) -> None:
        self._model = model
        self._unique_sets_to_check = unique

    async def _check(self, change: Change) -> None:
        for unique in self._unique_sets_to_check:
            fields = self._model.fields_on(unique.declared.columns)
            row = change.row
            is_touched = change.operation is Operation.RESTORE or any(
                each.name in change.values for each in fields
            )
            if is_touched and fields and all(row[each.name] is not None for each in fields):
                await change.ctx.unit.run(partial(self._refuse_duplicate, change, unique), "write")

    def _refuse_duplicate(self, change: Change, unique: UniqueSet, db: Executor) -> None:
        """Raise a conflict if another row holds the same values as plaintext."""
        model = self._model
        row = change.row
        fields = model.fields_on(unique.declared.columns)
        codecs = {field: codec for field in fields if (codec := codec_of(field.column))}
        rows: Any = select(literal_column("1")).select_from(model.mapper.local_table).limit(1)
        is_plain = [
            func.substr(type_coerce(each.column, String), 1, len(PREFIX)) != PREFIX for each in codecs
        ]
        # Once no plaintext row is left, stop checking, so that no more plaintext is sent to the database.
        if not db.connection.execute(rows.where(or_(*is_plain))).all():
            self._unique_sets_to_check = [each for each in self._unique_sets_to_check if each is not unique]
            return
        same = []
        for field in fields:
            value = row[field.name]
            if field in codecs:
                same.append(type_coerce(field.column, String) == codecs[field].to_plaintext(value))
            else:
                same.append(field.column == field.codec.to_column(value))
        if (stored := change.stored) is not None:
            same.append(or_(*(each.column != each.codec.to_column(stored[each.name]) for each in model.key)))
        if (where := unique.where(db.dialect.name)) is not None:
            if isinstance(where, str):
                where = text(where)
            same.append(where)
        if db.connection.execute(rows.where(*same)).all():
            raise duplicate_error([name for field in fields if (name := error_name(field))])
