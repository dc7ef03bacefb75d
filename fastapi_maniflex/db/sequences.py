"""Makes an integer key on PostgreSQL where clients may also choose one."""

from typing import Any

from sqlalchemy import BigInteger, exists, func, select

from fastapi_maniflex.db.executor import Executor
from fastapi_maniflex.model.spec import FieldSpec


def free_key(db: Executor, field: FieldSpec) -> int | None:
    """The sequence's next value that no row has taken. None if the column has no sequence.

    Moving the sequence past every chosen key instead would let one client use it up.
    """
    column, table = field.column, field.column.table
    name = db.connection.dialect.identifier_preparer.format_table(table)
    sequence = func.pg_get_serial_sequence(name, column.name)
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
