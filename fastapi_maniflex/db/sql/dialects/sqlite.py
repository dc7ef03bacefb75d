"""Makes SQLite give the same results as PostgreSQL."""

import logging
import re
import sqlite3
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from sqlalchemy import (
    REAL,
    BigInteger,
    BindParameter,
    ColumnElement,
    Connection,
    Date,
    DateTime,
    Double,
    LargeBinary,
    Table,
    Text,
    TypeDecorator,
    bindparam,
    case,
    cast,
    func,
    literal_column,
    type_coerce,
)
from sqlalchemy.dialects import sqlite
from sqlalchemy.types import NullType

from fastapi_maniflex.db.sql import sqlite_functions, sqlite_times
from fastapi_maniflex.db.sql.dialects.base import Dialect
from fastapi_maniflex.db.sql.fulltext.sqlite import SQLiteFullText
from fastapi_maniflex.db.sql.json_columns import SQLiteJsonSql
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.column_limits import sqlite_scale
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.periods import Period

logger = logging.getLogger("fastapi_maniflex")
_BILLION: Any = literal_column("1000000000")
_MAX_SCALE = 12
_PATTERN_TOKEN = re.compile(r"\\(.)|(.)", re.DOTALL)


class UntypedValue(TypeDecorator[Any]):
    """The type of a parameter that is passed to the driver unchanged.

    A parameter with no type at all would take the type of whatever it is compared with.
    """

    impl = NullType
    cache_ok = True


class SQLiteDialect(Dialect):
    """Imitates PostgreSQL's behaviour on SQLite."""

    name = "sqlite"
    json = SQLiteJsonSql()
    full_text = SQLiteFullText()
    has_semi_joins = False
    has_row_estimates = False
    is_strictly_typed = False
    has_pg_catalog = False
    has_single_writer = True
    aborts_on_error = False

    def like(self, column: Any, pattern: BindParameter[str], *, fold_case: bool) -> ColumnElement[bool]:
        # SQLite's LIKE ignores case, but for ASCII only. GLOB respects it.
        if fold_case:
            return func.maniflex_fold_case(column).like(pattern, escape="\\")
        condition: ColumnElement[bool] = column.bool_op("GLOB")(pattern)
        return condition

    def pattern(self, like_pattern: str, *, fold_case: bool) -> str:
        return (
            str(sqlite_functions.fold_case(like_pattern))
            if fold_case
            else _PATTERN_TOKEN.sub(_glob_token, like_pattern)
        )

    def _insert(self, table: Table) -> Any:
        return sqlite.insert(table)

    def canceller(self, connection: Connection) -> Callable[[], Any] | None:
        driver: Any = connection.connection.driver_connection
        interrupt: Callable[[], Any] = driver.interrupt
        return interrupt

    def lower(self, text: Any) -> Any:
        return func.maniflex_fold_case(text, type_=Text)

    def upper(self, text: Any) -> Any:
        return func.maniflex_upper(text, type_=Text)

    def comparable_time(self, moment: Any, *, is_aware: bool) -> Any:
        return func.maniflex_time(moment, type_=Text)

    def period_start(self, value: Any, field: FieldSpec, period: Period) -> Any:
        start = func.maniflex_period_start(value, period.unit, period.timezone or "", type_=DateTime)
        return func.date(start, type_=Date) if field.codec.kind is Kind.DATE else start

    def in_utc(self, moment: Any) -> Any:
        return moment

    def in_list(self, column: Any, name: str) -> Any:
        return column.in_(bindparam(name, expanding=True))

    def as_stored(self, field: FieldSpec, value: Any) -> Any:
        return value

    def _as_number(self, value: Any, kind: Kind) -> Any:
        if kind is not Kind.INTEGER:
            return cast(value, REAL)
        # SQLite's cast truncates where PostgreSQL's rounds. Integers skip round(), which would lose digits.
        is_real = func.typeof(value) == literal_column("'real'")
        return case((is_real, cast(func.round(value), BigInteger)), else_=value)

    def as_sort_value(self, value: Any) -> Any:
        # Times are compared as the text that is stored, so they must not be parsed on the way.
        return type_coerce(value, NullType)

    def bind_sort_value(self, name: str, sort_key: Any) -> Any:
        return bindparam(name, type_=UntypedValue())

    def sort_value_parameter(self, value: Any) -> Any:
        return value

    def sum_parts(self, value: Any, field: FieldSpec) -> list[tuple[Any, Decimal]]:
        if field.codec.kind is Kind.FLOAT:
            return super().sum_parts(value, field)
        # Summing floats loses precision and summing large integers overflows, so sum small integer parts.
        scale = 0 if field.codec.kind is Kind.INTEGER else min(sqlite_scale(field.codec), _MAX_SCALE)
        whole = cast(value, BigInteger)
        parts: list[tuple[Any, Decimal]] = [
            (whole.op("/")(_BILLION), Decimal(10) ** 9),
            (whole.op("%")(_BILLION), Decimal(1)),
        ]
        if scale:
            fraction = func.round((type_coerce(value, Double) - whole) * literal_column(f"1e{scale}"))
            parts.append((cast(fraction, BigInteger), Decimal(10) ** -scale))
        return [(func.sum(part, type_=BigInteger), unit) for part, unit in parts]

    def _orders_natively(self, field: FieldSpec) -> bool:
        return False

    def normalized_time(self, value: Any, field: FieldSpec) -> Any:
        return sqlite_times.normalized(value, field)

    def near_times(self, value: Any, low: Any, high: Any, kind: Kind) -> list[Any]:
        return sqlite_times.near(value, low, high, kind)

    def has_foreign_times(self, connection: Connection, field: FieldSpec) -> bool:
        return sqlite_times.has_foreign_spellings(connection, field)

    def prepare(self, connection: Connection) -> None:
        if "maniflex_prepared" not in connection.info:
            driver: Any = connection.connection.dbapi_connection
            sqlite_functions.register(driver)
            connection.info["maniflex_prepared"] = True

    def begin_write_sql(self, connection: Connection, isolation: str | None) -> str | None:
        # There is no FOR UPDATE, so a check and its write must share the database's one write lock.
        driver: Any = connection.connection.driver_connection
        return None if driver.in_transaction else "BEGIN IMMEDIATE"

    def isolation_sql(self, level: str) -> str | None:
        return None

    def reads_old_snapshot(self, connection: Connection) -> bool:
        return False

    def byte_length(self, value: Any) -> Any:
        # `octet_length` need not read the value. The length of text would count characters, up to a NUL.
        if sqlite3.sqlite_version_info >= (3, 43):
            return func.octet_length(value, type_=BigInteger)
        return func.length(cast(value, LargeBinary), type_=BigInteger)

    def at_most(self, number: Any, limit: Any, word: str) -> Any:
        # The word is not a valid JSON path.
        failure = func.json_extract(literal_column("'0'"), literal_column(f"'{word}'"))
        return case((number <= limit, number), else_=failure)

    def with_column_names(self, sql: str, names: list[str]) -> str:
        return f"(WITH maniflex_rows ({', '.join(names)}) AS ({sql}) SELECT * FROM maniflex_rows)"

    def table_identity(self, connection: Connection, table: Any) -> str:
        return str(table)

    def advisory_lock(self, connection: Connection, subject: str, *, is_shared: bool = False) -> None:
        """Do nothing, since a SQLite writer already holds the lock on the whole database."""

    def check_transaction(self, connection: Connection) -> None:
        """Do nothing, since a failed statement does not abort a SQLite transaction."""

    def warn_about_settings(self, connection: Connection) -> None:
        if not connection.exec_driver_sql("PRAGMA foreign_keys").scalar():
            logger.warning(
                "This SQLite engine does not enforce foreign keys, so a delete can leave orphans and "
                "ondelete= does nothing. Run PRAGMA foreign_keys=ON in a 'connect' listener, "
                "or give Maniflex a URL instead of an engine."
            )


def _glob_token(token: re.Match[str]) -> str:
    """Convert one character of a LIKE pattern, with its escape if it has one, to GLOB syntax."""
    escaped, plain = token.groups()
    if plain in ("%", "_"):
        return "*" if plain == "%" else "?"
    character = escaped or plain
    return f"[{character}]" if character in "*?[" else character
