"""Measures rows in the database, so that a result that is too large never reaches the process.

Most drivers hold a whole result in memory before they return its first row. So the statement itself keeps
a running total of its rows' bytes, and fails at the row that passes the limit.
"""

from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import Any

from sqlalchemy import BigInteger, Select, bindparam, func, literal_column
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.ext.compiler import compiles

from fastapi_maniflex.db.sql.dialects import Dialect, get_dialect
from fastapi_maniflex.model.types.kinds import Kind, kind_of_column, unwrap

# The name of the parameter that holds the limit, and the text by which the database's error is recognized.
MAX_BYTES = "maniflex_max_bytes"
TOO_MANY_BYTES = "maniflex_too_many_bytes"

_VARIABLE_KINDS = (Kind.TEXT, Kind.BYTES, Kind.JSON, Kind.ARRAY, Kind.OTHER)
# Text with a declared length up to this is not worth measuring.
_SHORT_TEXT = 255
_ZERO: Any = literal_column("0", BigInteger)


class ResultTooLarge(SQLAlchemyError):
    """Raised when a `MeasuredSelect` has passed its limit. The statement failed, as any other may."""

    def __init__(self, limit: int) -> None:
        super().__init__(limit)
        self.limit = limit


class MeasuredSelect(Select[Any]):
    """A SELECT whose last column is the number of bytes in its rows so far.

    The measuring query is wrapped around it only when it is compiled. The app's session listeners therefore
    see the plain statement, and can add their own conditions to it.
    """

    inherit_cache = True


class _MeasuredRow(MeasuredSelect):
    """A `MeasuredSelect` of at most one row, which needs no running total."""

    inherit_cache = True


def measured(statement: Select[Any], *, is_one_row: bool = False) -> Select[Any]:
    """Return a statement as a `MeasuredSelect`, or unchanged if none of its columns can be large.

    A statement with an ORDER BY must have a LIMIT, or SQLite may drop the order.
    """
    if not any(_may_be_large(column.type) for column in statement.selected_columns):
        return statement
    copy = statement.add_columns(_ZERO.label(None))
    copy.__class__ = _MeasuredRow if is_one_row else MeasuredSelect
    return copy


def row_bytes(columns: Iterable[Any], dialect: Dialect) -> Any:
    """Return the SQL for the bytes in those of a row's columns that can be large, or None if none can."""
    sizes = [
        func.coalesce(dialect.byte_length(column), _ZERO) for column in columns if _may_be_large(column.type)
    ]
    return reduce(add, sizes) if sizes else None


def _may_be_large(sql_type: Any) -> bool:
    base, _ = unwrap(sql_type)
    kind = kind_of_column(base)
    is_short = kind is Kind.TEXT and 0 < (getattr(base, "length", None) or 0) <= _SHORT_TEXT
    return kind in _VARIABLE_KINDS and not is_short


@compiles(MeasuredSelect)
@compiles(_MeasuredRow)
def _compile_measured(statement: MeasuredSelect, compiler: Any, **options: Any) -> str:
    is_subquery = bool(compiler.stack)
    rows: str = compiler.visit_select(statement, **options)
    if is_subquery or compiler.dialect.name == "default":
        return rows
    dialect = get_dialect(compiler.dialect.name)
    if not dialect.measures_rows:
        return rows
    columns = [literal_column(f"c{n}", column.type) for n, column in enumerate(statement.selected_columns)]
    size = row_bytes(columns, dialect)
    if not isinstance(statement, _MeasuredRow):
        size = func.sum(size).op("OVER")(literal_column("(ROWS UNBOUNDED PRECEDING)"))
    total = dialect.at_most(size, bindparam(MAX_BYTES, type_=BigInteger()), TOO_MANY_BYTES)
    names = [column.name for column in columns]
    outputs = ", ".join([*names[:-1], compiler.process(total)])
    return f"SELECT {outputs} FROM {dialect.with_column_names(rows, names)}"
