"""Defines the column type that encrypts and decrypts an `Encrypted` field.

The type replaces the declared one when the model class is defined. So no code that uses the class can store
plaintext, with or without a `Maniflex`.
"""

import json
from datetime import datetime
from decimal import Decimal
from typing import Any

from pydantic_core import to_jsonable_python
from sqlalchemy import BindParameter, Column, Dialect, String, Table, Text, TypeDecorator, event, type_coerce
from sqlalchemy.orm import Mapper
from sqlalchemy.sql import operators

from fastapi_maniflex._compat.sqlalchemy_columns import replace_type
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.encryption.envelopes import PREFIX, Cipher
from fastapi_maniflex.encryption.keys import EncryptionError
from fastapi_maniflex.features.encryption.ownership import KeyOwner, possible_owners, remember_address
from fastapi_maniflex.features.encryption.statements import GuardedType, guard_column
from fastapi_maniflex.features.encryption.uniqueness import create_indexes, digest_expression, unique_sets
from fastapi_maniflex.model.declarative import column_names, declared_metadata, field_info
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.types.codec import ColumnCodec, field_codec, in_utc, without_padding
from fastapi_maniflex.model.types.kinds import Kind

_EQUALITY = (operators.eq, operators.ne, operators.in_op, operators.not_in_op)
_ARITHMETIC = (
    operators.add,
    operators.sub,
    operators.mul,
    operators.truediv,
    operators.floordiv,
    operators.mod,
    operators.neg,
    operators.concat_op,
)


class EncryptedCodec:
    """Converts one encrypted column's values to and from stored text, and chooses their keys.

    SQLAlchemy copies a column's type freely. All copies share this object.
    """

    def __init__(self, label: str, column: Column[Any], key: str, storage: ColumnCodec) -> None:
        self.label = label
        self.column = column
        self.key = key
        self.storage = storage
        self._owners: list[KeyOwner] = []

    def add_owner(self, owner: KeyOwner) -> None:
        """Record the keys of a `Maniflex` that has registered the column's model."""
        self._owners = [*(each for each in self._owners if not each.is_gone), owner]

    @property
    def is_unique(self) -> bool:
        return any(each.has(self.column) for each in unique_sets(self.column.table))

    def cipher(self, dialect: Dialect) -> Cipher:
        """Return the cipher for a statement on the engine that has this dialect."""
        owners = possible_owners(self._owners, dialect)
        if not owners:
            raise EncryptionError(
                f"{self.label} is encrypted. Register its model with a Maniflex that has a key_provider="
            )
        cipher = owners[-1].cipher
        for other in owners[:-1]:
            if not cipher.has_keys_of(other.cipher, self.key, with_digest=self.is_unique):
                raise EncryptionError(
                    f"{self.label} is encrypted, and more than one Maniflex, with different keys, may own "
                    "this database. Give each Maniflex an engine of its own and use that engine, "
                    "or work inside mfx.transaction()"
                )
        return cipher

    def cipher_of(self, database: Database, dialect: Dialect) -> Cipher:
        """Return the cipher of the `Maniflex` that this database object belongs to."""
        for owner in self._owners:
            if owner.belongs_to(database):
                return owner.cipher
        # Another `Maniflex` marked the column, with `fields=`.
        return self.cipher(dialect)

    def to_plaintext(self, value: Any) -> str:
        """Return the text that is encrypted for a value. This is a stored format."""
        try:
            value = self.storage.to_column(value)
        except ValueError as error:
            raise EncryptionError(f"{self.label} cannot hold this value: {error}") from None
        if isinstance(value, Decimal):
            # Equal numbers get the same text, so that they have the same digest. That includes -0.
            value = value or Decimal(0)
            scale = self.storage.sql_type.scale
            if scale is None:
                return f"{without_padding(value):f}"
            return f"{value:.{scale}f}"
        if isinstance(value, datetime):
            # The text must not depend on which column SQLModel would have chosen for the field.
            value = in_utc(value, aware=self.storage.aware)
        plain = to_jsonable_python(value)
        if isinstance(plain, str) and self.storage.kind is not Kind.JSON:
            return plain
        return json.dumps(plain)

    def read(self, stored: str, dialect: Dialect) -> Any:
        """Return the value for stored text. Text from before the column was encrypted is read as it is."""
        cipher = self.cipher(dialect) if stored.startswith(PREFIX) else None
        try:
            if cipher is None:
                return self.from_plaintext(stored)
            return self.from_plaintext(cipher.decrypt(stored).decode())
        except EncryptionError as error:
            raise EncryptionError(f"{self.label} cannot be decrypted: {error}") from None

    def from_plaintext(self, text: str) -> Any:
        """Parse decrypted text into the field's value."""
        try:
            if self.storage.kind is Kind.JSON:
                return json.loads(text)
            if self.storage.kind is Kind.DATETIME:
                # PostgreSQL turns a time into text with an offset like "+00", which pydantic does not read.
                return self.storage.to_column(datetime.fromisoformat(text))
            return self.storage.to_column(text)
        except ValueError:
            raise EncryptionError(f"the value is not of the field's kind, {self.storage.kind}") from None


class EncryptedType(GuardedType):
    """Encrypts parameters on their way to the database, and decrypts results."""

    cache_ok = True

    def __init__(self, codec: EncryptedCodec, declared_type: Any) -> None:
        super().__init__()
        self.codec = codec
        self.declared_type = declared_type
        self.label = codec.label
        # Text with no length needs no migration. For the rest, Alembic notices a change to TEXT.
        is_unbounded_text = codec.storage.kind is Kind.TEXT and not codec.storage.sql_type.length
        self.impl = self.impl_instance = codec.storage.sql_type if is_unbounded_text else Text()

    def load_dialect_impl(self, dialect: Dialect) -> Any:
        # On MySQL, text with no length has 255 characters, which a ciphertext may exceed.
        return Text() if dialect.name in ("mysql", "mariadb") else self.impl_instance

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        if value is None:
            return None
        codec = self.codec
        cipher = codec.cipher(dialect)
        return cipher.encrypt(codec.to_plaintext(value).encode(), codec.key, with_digest=codec.is_unique)

    def result_processor(self, dialect: Dialect, coltype: Any) -> Any:
        # Rows are decrypted as they are fetched, when the connection is no longer on the call stack.
        remember_address(dialect)
        return super().result_processor(dialect, coltype)

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return None if value is None else self.codec.read(str(value), dialect)

    class comparator_factory(TypeDecorator.Comparator[Any]):
        """Compares by digest for equality, and refuses other operators.

        No two envelopes are alike, so an ordinary comparison would silently match nothing.
        """

        def operate(self, op: Any, *other: Any, **options: Any) -> Any:
            codec: EncryptedCodec = self.expr.type.codec  # type: ignore[attr-defined]
            given = other[0] if other else None
            is_sql = hasattr(given, "__clause_element__") and not isinstance(given, BindParameter)
            if op in _ARITHMETIC:
                raise EncryptionError(f"{codec.label} is encrypted, so SQL cannot compute with it")
            if given is None or is_sql or not operators.is_comparison(op):
                return super().operate(op, *other, **options)
            if op not in _EQUALITY:
                raise EncryptionError(f"{codec.label} is encrypted, so SQL cannot order or search it")
            return op(type_coerce(digest_expression(self.expr), _DigestType(codec)), given)

        def reverse_operate(self, op: Any, other: Any, **options: Any) -> Any:
            if op in _ARITHMETIC:
                return self.operate(op, other)
            return super().reverse_operate(op, other, **options)


class _DigestType(TypeDecorator[Any]):
    """Turns a parameter into its digest, to compare it with the digests that are stored."""

    impl = String
    cache_ok = True

    def __init__(self, codec: EncryptedCodec) -> None:
        super().__init__()
        self.codec = codec

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        if not self.codec.is_unique:
            raise EncryptionError(
                f"{self.codec.label} is encrypted, so SQL can compare it only if it is unique"
            )
        if value is None:
            return None
        return self.codec.cipher(dialect).digest(self.codec.to_plaintext(value).encode())


def codec_of(column: Any) -> EncryptedCodec | None:
    """Return the column's codec, or None if the column is not encrypted."""
    return column.type.codec if isinstance(column.type, EncryptedType) else None


def encrypt_column(mapper: Mapper[Any], name: str, marker: Encrypted) -> EncryptedCodec:
    """Give a mapped column the encrypted type, unless it has it already, and return its codec."""
    column = mapper.columns[name]
    cls = mapper.class_
    if (codec := codec_of(column)) is None:
        storage = field_codec(column.type, field_info(mapper, name))
        codec = EncryptedCodec(f"{cls.__name__}.{name}", column, marker.key, storage)
        replace_type(mapper, name, EncryptedType(codec, column.type))
        guard_column(column)
        if not event.contains(column.table, "after_create", _add_indexes):
            event.listen(column.table, "after_create", _add_indexes)
    return codec


def _add_indexes(table: Table, connection: Any, **_: Any) -> None:
    """Create the digest indexes after `create_all`, which does not know the library's own schema."""
    create_indexes(table, encrypted_columns(table), connection)


def encrypted_columns(table: Table) -> list[Column[Any]]:
    return [column for column in table.columns if codec_of(column)]


@event.listens_for(EncryptedType, "after_parent_attach")
def _guard_other_column(sql_type: EncryptedType, column: Column[Any]) -> None:
    """Guard a column that the app declares with an encrypted column's type, once it has a name."""
    event.listen(column, "after_parent_attach", lambda column, table: guard_column(column))


@event.listens_for(Mapper, "after_mapper_constructed")
def _encrypt_marked_columns(mapper: Mapper[Any], cls: type[Any]) -> None:
    """Encrypt the fields that a model class marks as `Encrypted`, as soon as the class is defined."""
    for name in column_names(mapper):
        for item in declared_metadata(cls, name):
            if item is Encrypted:
                encrypt_column(mapper, name, Encrypted())
            elif isinstance(item, Encrypted):
                encrypt_column(mapper, name, item)
