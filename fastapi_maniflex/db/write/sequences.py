"""Keeps a PostgreSQL sequence from generating a primary key that a client or a seed file already chose."""

from typing import Any

from sqlalchemy import BigInteger, cast, exists, func, literal, select
from sqlalchemy.dialects.postgresql import REGCLASS

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec


def next_unused_key(db: Executor, field: FieldSpec) -> int | None:
    """Return the sequence's next value that no row uses, or None if the column has no sequence.

    Moving the sequence past every chosen key instead would let one client exhaust it.
    """
    column = field.column
    sequence = _sequence_of(db, field)
    key: int | None = db.connection.scalar(select(func.nextval(sequence)))
    if key is None or not db.connection.scalar(select(exists().where(column == key))):
        return key
    # The value is taken, so move the sequence to the first gap after it.
    following: Any = column.table.alias().corresponding_column(column)
    gap = column.cast(BigInteger) + 1
    first = select(gap).where(column >= key, ~exists().where(following == gap)).order_by(column).limit(1)
    return int(db.connection.execute(select(func.setval(sequence, first.scalar_subquery()))).scalar_one())


def shares_sequence(db: Executor, key: FieldSpec) -> bool:
    """Return whether clients may choose keys that a sequence could also generate."""
    return key.writable and _may_use_sequence(db, key)


def highest_key(model: ModelSpec, db: Executor) -> int | None:
    """Return the highest primary key, or None if there are no rows or no sequence could generate the key."""
    if not _may_use_sequence(db, model.key[0]):
        return None
    db.session.flush()
    highest: int | None = db.connection.scalar(select(func.max(model.key[0].column)))
    return highest


def advance_sequence(model: ModelSpec, key: int, db: Executor) -> None:
    """Advance the model's sequence so that its next value is greater than `key`.

    The sequence never moves backwards. An unused one has no last value and may start anywhere, which is why
    `nextval` is consulted too.
    """
    sequence = cast(_sequence_of(db, model.key[0]), REGCLASS)
    target = literal(key, BigInteger)
    is_behind = func.coalesce(func.pg_sequence_last_value(sequence), 0) < target
    move = func.setval(sequence, func.greatest(target, func.nextval(sequence)))
    db.connection.execute(select(move).where(is_behind))


def _may_use_sequence(db: Executor, key: FieldSpec) -> bool:
    return key.column is key.column.table.autoincrement_column and db.dialect.has_pg_catalog


def _sequence_of(db: Executor, field: FieldSpec) -> Any:
    name = db.connection.dialect.identifier_preparer.format_table(field.column.table)
    return func.pg_get_serial_sequence(name, field.column.name)
