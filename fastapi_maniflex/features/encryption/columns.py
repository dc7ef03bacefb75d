"""The column type of an `Encrypted` field.

It takes the declared type's place when the class is made, so no code that uses the class, with or without
a `Maniflex`, can store plaintext.
"""

import json
from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any
from weakref import WeakKeyDictionary

from pydantic_core import to_jsonable_python
from sqlalchemy import BindParameter, Column, Dialect, String, Table, Text, TypeDecorator, event, type_coerce
from sqlalchemy.orm import Mapper
from sqlalchemy.sql import operators
from sqlmodel import SQLModel

from fastapi_maniflex.encryption.envelopes import PREFIX, Cipher
from fastapi_maniflex.encryption.keys import EncryptionError
from fastapi_maniflex.features.encryption.statements import guard_statements
from fastapi_maniflex.features.encryption.uniqueness import create_indexes, digest_in, unique_sets
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.types.annotations import bare_type, metadata_of
from fastapi_maniflex.model.types.codec import ColumnCodec, without_padding
from fastapi_maniflex.model.types.kinds import Kind

_EQUALITY = (operators.eq, operators.ne, operators.in_op, operators.not_in_op)
_COMPUTING = (
    operators.add,
    operators.sub,
    operators.mul,
    operators.truediv,
    operators.floordiv,
    operators.mod,
    operators.neg,
    operators.concat_op,
)


class Seal:
    """What every copy of one column's type shares."""

    def __init__(self, label: str, column: Column[Any], key: str, storage: ColumnCodec) -> None:
        self.label, self.column, self.key, self.storage = label, column, key, storage
        # Each engine has a dialect of its own. One that no `Maniflex` was given gets the latest cipher.
        self._ciphers: WeakKeyDictionary[Dialect, Cipher] = WeakKeyDictionary()
        self._latest: Cipher | None = None

    def bind(self, cipher: Cipher, dialects: list[Dialect]) -> None:
        self._latest = cipher
        self._ciphers.update(dict.fromkeys(dialects, cipher))

    @property
    def is_unique(self) -> bool:
        return any(each.has(self.column) for each in unique_sets(self.column.table))

    def cipher(self, dialect: Dialect) -> Cipher:
        if (cipher := self._ciphers.get(dialect, self._latest)) is None:
            raise EncryptionError(
                f"{self.label} is encrypted. Register its model with a Maniflex that has a key_provider="
            )
        return cipher

    def alias_generator(self, value: Any) -> str:
        """The text that is encrypted. This is a stored format."""
        try:
            value, sql_type = self.storage.to_column(value), self.storage.sql_type
        except ValueError as error:
            raise EncryptionError(f"{self.label} cannot hold this value: {error}") from None
        if isinstance(value, Decimal):
            # One spelling for equal numbers, so that they have one digest.
            value = value or Decimal(0)
            return f"{without_padding(value):f}" if sql_type.scale is None else f"{value:.{sql_type.scale}f}"
        plain = to_jsonable_python(value)
        return plain if isinstance(plain, str) and self.storage.kind is not Kind.JSON else json.dumps(plain)

    def read(self, stored: str, dialect: Dialect) -> Any:
        cipher = self.cipher(dialect) if stored.startswith(PREFIX) else None
        try:
            return self.parse(cipher.open(stored).decode() if cipher else stored)
        except EncryptionError as error:
            raise EncryptionError(f"{self.label} cannot be decrypted: {error}") from None

    def parse(self, text: str) -> Any:
        try:
            if self.storage.kind is Kind.JSON:
                return json.loads(text)
            # PostgreSQL turns a time into text with an offset like "+00", which pydantic does not read.
            return self.storage.to_column(
                datetime.fromisoformat(text) if self.storage.kind is Kind.DATETIME else text
            )
        except ValueError:
            raise EncryptionError(f"the value is not of the field's kind, {self.storage.kind}") from None


class EncryptedType(TypeDecorator[Any]):
    impl: Any = String
    cache_ok = True

    def __init__(self, seal: Seal, declared_type: Any) -> None:
        super().__init__()
        self.seal, self.declared_type = seal, declared_type
        # Text with no length needs no migration. For the rest, Alembic notices a change to TEXT.
        is_roomy = seal.storage.kind is Kind.TEXT and not seal.storage.sql_type.length
        self.impl = self.impl_instance = seal.storage.sql_type if is_roomy else Text()

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        if value is None:
            return None
        seal = self.seal
        return seal.cipher(dialect).seal(
            seal.alias_generator(value).encode(), seal.key, with_digest=seal.is_unique
        )

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return None if value is None else self.seal.read(str(value), dialect)

    class comparator_factory(TypeDecorator.Comparator[Any]):
        """No two envelopes are alike, so a plain comparison would match nothing and say nothing."""

        def operate(self, op: Any, *other: Any, **options: Any) -> Any:
            seal: Seal = self.expr.type.seal  # type: ignore[attr-defined]
            given = other[0] if other else None
            is_sql = hasattr(given, "__clause_element__") and not isinstance(given, BindParameter)
            if op in _COMPUTING:
                raise EncryptionError(f"{seal.label} is encrypted, so SQL cannot compute with it")
            if given is None or is_sql or not operators.is_comparison(op):
                return super().operate(op, *other, **options)
            if op not in _EQUALITY:
                raise EncryptionError(f"{seal.label} is encrypted, so SQL cannot order or search it")
            return op(type_coerce(digest_in(self.expr), _Digest(seal)), given)

        def reverse_operate(self, op: Any, other: Any, **options: Any) -> Any:
            return (
                self.operate(op, other) if op in _COMPUTING else super().reverse_operate(op, other, **options)
            )


class _Digest(TypeDecorator[Any]):
    impl = String
    cache_ok = True

    def __init__(self, seal: Seal) -> None:
        super().__init__()
        self.seal = seal

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        if not self.seal.is_unique:
            raise EncryptionError(
                f"{self.seal.label} is encrypted, so SQL can compare it only if it is unique"
            )
        return (
            None
            if value is None
            else self.seal.cipher(dialect).digest(self.seal.alias_generator(value).encode())
        )


def seal_of(column: Any) -> Seal | None:
    return column.type.seal if isinstance(column.type, EncryptedType) else None


def encrypt_column(mapper: Mapper[Any], name: str, marker: Encrypted) -> Seal:
    column, cls = mapper.columns[name], mapper.class_
    if (seal := seal_of(column)) is None:
        storage = ColumnCodec(column.type, bare_type(cls.model_fields[name].annotation))
        seal = Seal(f"{cls.__name__}.{name}", column, marker.key, storage)
        _retype(mapper, name, EncryptedType(seal, column.type))
        guard_statements(EncryptedType)
        if not event.contains(column.table, "after_create", _add_indexes):
            event.listen(column.table, "after_create", _add_indexes)
    return seal


def _retype(mapper: Mapper[Any], name: str, sql_type: EncryptedType) -> None:
    # With `fields=`, the class may have been used already, and SQLAlchemy keeps copies of what it has used.
    attribute = getattr(mapper.class_, name)
    for column in (mapper.columns[name], attribute.expression, attribute.comparator.__clause_element__()):
        column.type = sql_type
        column.__dict__.pop("comparator", None)
    mapper.base_mapper._compiled_cache.clear()


def _add_indexes(table: Table, connection: Any, **_: Any) -> None:
    """For `create_all`, which knows nothing of the library's own schema."""
    create_indexes(table, encrypted_columns(table), connection)


def encrypted_columns(table: Table) -> list[Column[Any]]:
    return [column for column in table.columns if seal_of(column)]


@event.listens_for(SQLModel, "after_mapper_constructed", propagate=True)
def _encrypt_marked_columns(mapper: Mapper[Any], cls: type[SQLModel]) -> None:
    fields: Mapping[str, Any] = cls.model_fields
    for name, info in fields.items():
        for item in (*info.metadata, *metadata_of(info.annotation)):
            if (item is Encrypted or isinstance(item, Encrypted)) and name in mapper.columns:
                encrypt_column(mapper, name, item if isinstance(item, Encrypted) else Encrypted())
