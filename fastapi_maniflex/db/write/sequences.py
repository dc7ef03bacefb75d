"""Makes an integer key on PostgreSQL where clients or seeds may also choose one."""

from typing import Any

from sqlalchemy import BigInteger, cast, exists, func, literal, select
from sqlalchemy.dialects.postgresql import REGCLASS

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec


def free_key(db: Executor, field: FieldSpec) -> int | None:
    """The sequence's next value that no row has taken. None if the column has no sequence.

    Moving the sequence past every chosen key instead would let one client use it up.
    """
    column, table = field.column, field.column.table
    sequence = _sequence_of(db, field)
    key: int | None = db.connection.scalar(select(func.nextval(sequence)))
    if key is None or not db.connection.scalar(select(exists().where(column == key))):
        return key
    following: Any = table.alias().corresponding_column(column)
    gap = column.cast(BigInteger) + 1
    first = select(gap).where(column >= key, ~exists().where(following == gap)).order_by(column).limit(1)
    return int(db.connection.execute(select(func.setval(sequence, first.scalar_subquery()))).scalar_one())


def shares_sequence(db: Executor, key: FieldSpec) -> bool:
    """Whether clients may choose keys that a sequence could also hand out."""
    return (
        key.writable
        and key.column is key.column.table.autoincrement_column
        and db.dialect.name == "postgresql"
    )


def highest_key(model: ModelSpec, db: Executor) -> int | None:
    """None if there are no rows, or if no sequence could make the model's key."""
    column = model.key[0].column
    if column is not column.table.autoincrement_column or db.dialect.name != "postgresql":
        return None
    db.session.flush()
    highest: int | None = db.connection.scalar(select(func.max(column)))
    return highest


def move_past(model: ModelSpec, key: int, db: Executor) -> None:
    """Never backwards. A sequence that has not been used has no last value, and may begin anywhere."""
    sequence, wanted = cast(_sequence_of(db, model.key[0]), REGCLASS), literal(key, BigInteger)
    is_behind = func.coalesce(func.pg_sequence_last_value(sequence), 0) < wanted
    move = func.setval(sequence, func.greatest(wanted, func.nextval(sequence)))
    db.connection.execute(select(move).where(is_behind))


def _sequence_of(db: Executor, field: FieldSpec) -> Any:
    name = db.connection.dialect.identifier_preparer.format_table(field.column.table)
    return func.pg_get_serial_sequence(name, field.column.name)
