"""Makes MySQL and MariaDB give the same results as PostgreSQL."""

import hashlib
import re
from array import array
from collections.abc import Callable, Iterator
from contextlib import closing
from decimal import Decimal
from functools import partial
from typing import Any

from sqlalchemy import (
    BigInteger,
    BindParameter,
    ColumnElement,
    Connection,
    Date,
    DateTime,
    Double,
    Numeric,
    Table,
    Text,
    bindparam,
    cast,
    delete,
    event,
    func,
    insert,
    literal,
    literal_column,
    select,
    type_coerce,
)
from sqlalchemy.dialects import mysql
from sqlalchemy.exc import TimeoutError as WaitTimeout
from sqlalchemy.pool import Pool
from sqlalchemy.types import NullType

from fastapi_maniflex.db.sql import sqlite_functions
from fastapi_maniflex.db.sql.dialects.base import Dialect
from fastapi_maniflex.db.sql.dialects.sqlite import UntypedValue
from fastapi_maniflex.db.sql.exact_text import as_exact_text
from fastapi_maniflex.db.sql.fulltext.mysql import MySQLFullText
from fastapi_maniflex.db.sql.mysql_json import MySQLJsonSql
from fastapi_maniflex.errors import ConfigurationError, invalid_query
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Sources
from fastapi_maniflex.model.types.kinds import Kind, kind_of_column, unwrap
from fastapi_maniflex.query.periods import Period

# A DECIMAL with no size has no decimal places. This is the largest that there is.
_WIDEST_DECIMAL: Any = Numeric(65, 30)
_NUMBER_TYPES: dict[Kind, Any] = {
    Kind.INTEGER: BigInteger(),
    Kind.DECIMAL: _WIDEST_DECIMAL,
    Kind.FLOAT: Double(),
}
_ONE: Any = literal_column("1")
_UTC: Any = literal_column("'+00:00'")
# MariaDB 10.11 can crash on a WITH clause that has the app's CTEs beside those that apply the scopes.
OWN_CTES_PROBLEM = "on MySQL, SQL with a WITH clause cannot be scoped. Use subqueries, or make it unscoped"
_HELD_LOCKS = "maniflex_held_locks"


class MySQLDialect(Dialect):
    """Imitates PostgreSQL's behaviour on MySQL 8 and MariaDB 10.11."""

    name = "mysql"
    json = MySQLJsonSql()
    full_text = MySQLFullText()
    has_row_estimates = False
    has_returning = False
    has_pg_catalog = False
    aborts_on_error = False
    indexes_row_comparisons = False
    measures_rows = False
    sees_outer_ctes = False
    has_cursors = False

    def like(self, column: Any, pattern: BindParameter[str], *, fold_case: bool) -> ColumnElement[bool]:
        text = self.lower(column) if fold_case else as_exact_text(column)
        condition: ColumnElement[bool] = text.like(pattern)
        return condition

    def pattern(self, like_pattern: str, *, fold_case: bool) -> str:
        return str(sqlite_functions.fold_case(like_pattern)) if fold_case else like_pattern

    def lower(self, text: Any) -> Any:
        return func.lower(as_exact_text(text), type_=Text)

    def ordered(self, value: Any, *, descending: bool, nulls_last: bool | None) -> list[Any]:
        term = value.desc() if descending else value.asc()
        # Nulls sort lowest, and there is no NULLS LAST.
        if nulls_last is None or nulls_last == descending:
            return [term]
        return [func.isnull(value).asc() if nulls_last else func.isnull(value).desc(), term]

    def as_decimal(self, number: Any) -> Any:
        return cast(number, _WIDEST_DECIMAL)

    def check_timezone(self, connection: Connection, name: str) -> None:
        if connection.scalar(select(func.convert_tz("2000-01-01", _UTC, name))) is None:
            raise invalid_query(f"the database has no time zone '{name}'; load its time zone tables")

    def period_start(self, value: Any, field: FieldSpec, period: Period) -> Any:
        zone = None if period.timezone is None else literal(period.timezone, Text)
        local = value if zone is None else func.convert_tz(value, _UTC, zone)
        day = func.date(local)
        year = func.makedate(func.year(local), _ONE)
        start = {
            "hour": func.timestamp(day, func.maketime(func.hour(local), 0, 0)),
            "day": day,
            "week": func.subdate(day, func.weekday(local)),
            "month": func.subdate(day, func.dayofmonth(local) - _ONE),
            "quarter": func.timestampadd(literal_column("QUARTER"), func.quarter(local) - _ONE, year),
            "year": year,
        }[period.unit]
        if field.codec.kind is Kind.DATE:
            return cast(start, Date)
        return cast(start if zone is None else func.convert_tz(start, zone, _UTC), DateTime)

    def in_utc(self, moment: Any) -> Any:
        return moment

    def in_list(self, column: Any, name: str) -> Any:
        return column.in_(bindparam(name, expanding=True))

    def as_stored(self, field: FieldSpec, value: Any) -> Any:
        # A plain `Float` may be of either width, so only a type that says so is taken to be narrow.
        sql_type = field.codec.sql_type
        is_narrow = field.codec.kind is Kind.FLOAT and 0 < (sql_type.precision or 0) <= 24
        if not (is_narrow or isinstance(sql_type, mysql.FLOAT)):
            return value
        return tuple(array("f", value)) if isinstance(value, tuple) else array("f", [value])[0]

    def _as_number(self, value: Any, kind: Kind) -> Any:
        return cast(value, _NUMBER_TYPES[kind])

    def as_sort_value(self, value: Any) -> Any:
        is_float = kind_of_column(unwrap(value.type)[0]) is Kind.FLOAT
        return cast(cast(value, Double) if is_float else value, Text)

    def bind_sort_value(self, name: str, sort_key: Any) -> Any:
        # Text takes the collation of the column that it is compared with, unless it is cast.
        text: Any = bindparam(name, type_=UntypedValue())
        sql_type = _NUMBER_TYPES.get(kind_of_column(unwrap(sort_key.type)[0]))
        return text if sql_type is None else cast(text, sql_type)

    def sum_parts(self, value: Any, field: FieldSpec) -> list[tuple[Any, Decimal]]:
        return [(type_coerce(func.sum(value), NullType), Decimal(1))]

    def _orders_natively(self, field: FieldSpec) -> bool:
        # An ENUM sorts in declared order, but compares as text, and a cursor needs both.
        return False

    def insert_if_absent(self, table: Table) -> Any:
        return mysql.insert(table).on_duplicate_key_update({key.name: key for key in table.primary_key})

    def insert_or_replace(
        self, connection: Connection, table: Table, values: dict[str, Any], is_replaceable: Any
    ) -> bool:
        has_key = [key == values[key.name] for key in table.primary_key]
        connection.execute(delete(table).where(*has_key, is_replaceable))
        return bool(connection.execute(insert(table).values(values).prefix_with("IGNORE")).rowcount)

    def canceller(self, connection: Connection) -> Callable[[], Any] | None:
        if connection.dialect.is_async:
            return None
        driver: Any = connection.connection.driver_connection
        return partial(_kill_query, connection.engine.pool, driver.thread_id())

    def model_problems(self, model: ModelSpec) -> Iterator[str]:
        yield from super().model_problems(model)
        for field in model.fields.values():
            if field.codec.kind is Kind.ARRAY:
                yield f"{model.name}.{field.name}: MySQL has no array columns. Use a JSON column"
        traced = [model.view and model.view.sources, *(field.sources for field in model.expressions.values())]
        if any(sources and sources.models and has_own_ctes(sources) for sources in traced):
            yield f"{model.name}: {OWN_CTES_PROBLEM}"
        if model.raw_indexes:
            yield f"{model.name}: on MySQL, an Encrypted field cannot be unique. Remove one of the two"

    def prepare(self, connection: Connection) -> None:
        if "maniflex_prepared" in connection.info:
            return
        # At that level, a check after a lock would read a snapshot from before it.
        if connection.default_isolation_level == "REPEATABLE READ":
            raise ConfigurationError(
                "This MySQL engine has the isolation level REPEATABLE READ, at which concurrent requests can "
                'pass checks that they should fail. Create it with isolation_level="READ COMMITTED"'
            )
        connection.info["maniflex_prepared"] = True

    def isolation_sql(self, level: str) -> str | None:
        # REPEATABLE READ does not notice a conflict here, as it does on PostgreSQL.
        return super().isolation_sql("serializable" if level.lower() == "repeatable read" else level)

    def reads_old_snapshot(self, connection: Connection) -> bool:
        return False

    def table_identity(self, connection: Connection, table: Any) -> str:
        return f"{connection.schema_for_object(table)}.{table.name}"

    def advisory_lock(self, connection: Connection, subject: str, *, is_shared: bool = False) -> None:
        """Take a named lock until the connection returns to its pool. No such lock can be shared."""
        if not event.contains(connection.engine.pool, "checkin", _release_locks):
            event.listen(connection.engine.pool, "checkin", _release_locks)
        # A name has at most 64 characters, and holds for the whole server.
        name = hashlib.sha256(f"{connection.engine.url.database} {subject}".encode()).hexdigest()
        held = connection.info.setdefault(_HELD_LOCKS, set())
        if name not in held:
            held.add(name)
            if not connection.scalar(
                select(func.get_lock(name, literal_column("@@innodb_lock_wait_timeout")))
            ):
                held.remove(name)
                raise WaitTimeout("A named lock did not become free in time")

    def check_transaction(self, connection: Connection) -> None:
        """Do nothing, since only a deadlock ends a transaction."""


def has_own_ctes(sources: Sources) -> bool:
    return bool(re.search(r"(?i)\bwith\b", str(sources.sql.compile(dialect=mysql.dialect()))))


def _release_locks(driver: Any, record: Any) -> None:
    if (names := record.info.pop(_HELD_LOCKS, None)) and driver is not None:
        try:
            with closing(driver.cursor()) as cursor:
                cursor.execute("DO " + ", ".join(f"RELEASE_LOCK('{name}')" for name in names))
        except Exception as error:
            # Closing the connection releases them too.
            record.invalidate(error)


def _kill_query(pool: Pool, thread_id: int) -> None:
    # The pool itself may have no connection to spare.
    spare = pool.recreate()
    try:
        with closing(spare.connect()) as driver, closing(driver.cursor()) as cursor:
            cursor.execute(f"KILL QUERY {int(thread_id)}")
    finally:
        spare.dispose()
