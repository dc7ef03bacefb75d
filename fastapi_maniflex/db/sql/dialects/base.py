"""The database-specific parts of a statement, and their implementation for PostgreSQL."""

import hashlib
from array import array
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any

from sqlalchemy import (
    ARRAY,
    REAL,
    BigInteger,
    BindParameter,
    ColumnElement,
    Connection,
    Date,
    DateTime,
    Double,
    Grouping,
    LargeBinary,
    Numeric,
    String,
    Table,
    Text,
    any_,
    bindparam,
    case,
    cast,
    func,
    literal,
    literal_column,
    select,
    type_coerce,
)
from sqlalchemy.dialects import postgresql
from sqlalchemy.dialects.postgresql import DOMAIN, HSTORE, MONEY, OID
from sqlalchemy.types import NullType

from fastapi_maniflex.db.sql.fulltext.base import FullText
from fastapi_maniflex.db.sql.fulltext.postgresql import PostgresFullText
from fastapi_maniflex.db.sql.json_columns import JsonSql
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.column_limits import sqlite_scale
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind, kind_of_column, unwrap
from fastapi_maniflex.query.periods import Period

# Values are bound as these types. A cast to the column's own width could fail, or round into a false match.
WIDEST_TYPES: dict[Kind, Any] = {Kind.INTEGER: BigInteger(), Kind.DECIMAL: Numeric()}


class Dialect:
    """The database-specific parts of a statement. This base class implements them for PostgreSQL."""

    name = "postgresql"
    json = JsonSql()
    full_text: FullText = PostgresFullText()
    # Whether the planner can run EXISTS as a join, rather than once for each outer row.
    has_semi_joins = True
    # Whether EXPLAIN tells how many rows a statement is expected to return.
    has_row_estimates = True
    # Whether a column holds values of its declared type only. Not every such type has an order.
    is_strictly_typed = True
    # Whether INSERT and UPDATE take RETURNING.
    has_returning = True
    # Whether PostgreSQL's catalog can be asked about sequences, triggers, row policies and schemas.
    has_pg_catalog = True
    # Whether a write locks the whole database, in place of rows.
    has_single_writer = False
    # Whether a failed statement leaves its transaction unusable.
    aborts_on_error = True
    # Whether an index can answer a comparison such as `(a, b) > (1, 2)`.
    indexes_row_comparisons = True
    # Whether a statement can fail once its rows pass a size. See `with_column_names` and `at_most`.
    measures_rows = True
    # Whether a CTE inside a subquery can read one of the enclosing statement's.
    sees_outer_ctes = True
    # Whether a connection can run other statements while it streams the rows of one.
    has_cursors = True

    def like(self, column: Any, pattern: BindParameter[str], *, fold_case: bool) -> ColumnElement[bool]:
        """Return the condition that a column matches a pattern. Prepare its value with `pattern()`."""
        condition: ColumnElement[bool] = column.ilike(pattern) if fold_case else column.like(pattern)
        return condition

    def pattern(self, like_pattern: str, *, fold_case: bool) -> str:
        """Convert a LIKE pattern to the value to bind for `like()`."""
        return like_pattern

    def ordered(self, value: Any, *, descending: bool, nulls_last: bool | None) -> list[Any]:
        """Return the ORDER BY terms for a value. `nulls_last` is None if it has no nulls."""
        # SQLAlchemy warns about a type that it knows no order of, though PostgreSQL has one.
        value = type_coerce(value, NullType()) if isinstance(value.type, HSTORE | MONEY) else value
        term = value.desc() if descending else value.asc()
        # NULLS LAST on a column that has none would only keep its index from being used.
        return [term if nulls_last is None else term.nulls_last() if nulls_last else term.nulls_first()]

    def as_decimal(self, number: Any) -> Any:
        return cast(number, Numeric)

    def check_timezone(self, connection: Connection, name: str) -> None:
        """Raise a 400 if the database does not know a time zone that Python does."""

    def insert_if_absent(self, table: Table) -> Any:
        """Return an INSERT that does nothing if a row has its primary key."""
        return self._insert(table).on_conflict_do_nothing(index_elements=list(table.primary_key))

    def insert_or_replace(
        self, connection: Connection, table: Table, values: dict[str, Any], is_replaceable: Any
    ) -> bool:
        """Insert a row, or replace the one with its key if that meets a condition. Return whether it did.

        This waits for a transaction that has the same key, and leaves the row locked either way.
        """
        key = list(table.primary_key)
        upsert = self._insert(table).values(values)
        upsert = upsert.on_conflict_do_update(index_elements=key, set_=values, where=is_replaceable)
        return bool(connection.execute(upsert.returning(*key)).all())

    def _insert(self, table: Table) -> Any:
        return postgresql.insert(table)

    def canceller(self, connection: Connection) -> Callable[[], Any] | None:
        """Return a function by which another thread can cancel the connection's statement, or None."""
        driver: Any = connection.connection.driver_connection
        if connection.dialect.is_async:
            return None
        cancel: Callable[[], Any] = getattr(driver, "cancel_safe", None) or driver.cancel
        return cancel

    def model_problems(self, model: ModelSpec) -> Iterator[str]:
        """Yield a problem for each thing that a model asks for, and that this database cannot do."""
        if model.search and model.search.is_vector and not self.has_pg_catalog:
            yield f"{model.name}: a Searchable tsvector column needs PostgreSQL. Mark its text fields instead"

    def lower(self, text: Any) -> Any:
        return func.lower(text, type_=Text)

    def upper(self, text: Any) -> Any:
        return func.upper(text, type_=Text)

    def comparable_time(self, moment: Any, *, is_aware: bool) -> Any:
        """Return a timestamp in a form that compares correctly with that of any other timestamp column."""
        return self.in_utc(moment) if is_aware else moment

    def period_start(self, value: Any, field: FieldSpec, period: Period) -> Any:
        """Return the start of the period that a date or a timestamp is in: a date, or a timestamp in UTC."""
        unit: Any = literal_column(f"'{period.unit}'")
        if field.codec.kind is Kind.DATE:
            return cast(func.date_trunc(unit, cast(value, DateTime)), Date)
        moment = value if field.codec.column_is_aware else self.in_utc(value)
        start = func.date_trunc(unit, moment, literal(period.timezone or "UTC", Text))
        return type_coerce(self.in_utc(start), DateTime)

    def in_utc(self, moment: Any) -> Any:
        """Convert a timestamp with a time zone to UTC, so that the session's zone does not affect it."""
        return func.timezone("UTC", moment)

    def in_list(self, column: Any, name: str) -> Any:
        """Return the condition that a column's value is in the list bound as `name`.

        Integers and UUIDs are bound as one array, so lists of any length share one statement.
        """
        sql_type, is_custom = unwrap(column.type)
        kind = kind_of_column(sql_type)
        is_uuid = kind is Kind.UUID and getattr(sql_type, "native_uuid", False)
        if is_custom or not (is_uuid or kind is Kind.INTEGER):
            return column.in_(bindparam(name, expanding=True))
        item_type: Any = sql_type if is_uuid else BigInteger()
        return column == any_(bindparam(name, type_=ARRAY(item_type, dimensions=1)))

    def as_stored(self, field: FieldSpec, value: Any) -> Any:
        """Round a filter's value to single precision if the column stores it that way."""
        sql_type = field.codec.sql_type
        is_float = field.codec.kind is Kind.FLOAT
        if is_float and (isinstance(sql_type, REAL) or 0 < (sql_type.precision or 0) <= 24):
            return tuple(array("f", value)) if isinstance(value, tuple) else array("f", [value])[0]
        return value

    def sort_key(self, value: Any, field: FieldSpec) -> Any:
        """Return the SQL to sort a value by. Enums sort in declared order, like a native PostgreSQL enum."""
        if field.codec.is_unknown and self.is_strictly_typed:
            return cast(value, Text)
        if isinstance(field.column.type, DOMAIN):
            value = type_coerce(value, field.codec.sql_type)
        if field.has_foreign_times:
            return func.coalesce(self.normalized_time(value, field), value)
        if field.codec.kind is not Kind.ENUM or self._orders_natively(field):
            return value
        return case(*((value == member, rank) for rank, member in enumerate(field.codec.choices.values())))

    def as_declared(self, value: Any, field: FieldSpec) -> Any:
        """Cast a computed value to the type that its field declares.

        Decimals are rounded in SQL, so that filters compare the same value that responses show.
        """
        codec = field.codec
        if codec.kind in NUMBERS and not codec.has_custom_type:
            value = self._as_number(value, codec.kind)
            if codec.kind is Kind.DECIMAL:
                value = func.round(value, literal_column(str(sqlite_scale(codec))))
        elif _is_text(codec.column_kind, codec.sql_type):
            value = cast(value, Text)
            if codec.column_kind is Kind.ENUM:
                # SQLAlchemy stores an enum member by name, but binds one in an expression by value.
                names = {str(member.value): member.name for member in codec.enum or ()}
                names = {text: name for text, name in names.items() if text not in codec.sql_type.enums}
                value = case(names, value=value, else_=value) if names else value
        return type_coerce(Grouping(value.self_group()), field.column.type)

    def _as_number(self, value: Any, kind: Kind) -> Any:
        return cast(value, WIDEST_TYPES.get(kind, Double()))

    def as_sort_value(self, value: Any) -> Any:
        """Return the SQL that fetches a sort key for a cursor, in a form that binds again without loss."""
        return cast(value, Text)

    def bind_sort_value(self, name: str, sort_key: Any) -> Any:
        """Return a parameter that compares a value fetched by `as_sort_value` with its sort key."""
        base = unwrap(sort_key.type)[0]
        kind = kind_of_column(base)
        # A cast to a type with a length would truncate. A type like citext has none, and keeps its ordering.
        has_modifier = getattr(base, "length", None) or getattr(base, "collation", None)
        sql_type = (
            String() if _is_text(kind, base) and has_modifier else WIDEST_TYPES.get(kind, sort_key.type)
        )
        return cast(cast(bindparam(name, type_=Text()), Text), sql_type)

    def sort_value_parameter(self, value: Any) -> Any:
        """Convert a value from a cursor to the value to bind for `bind_sort_value`."""
        return str(value)

    def sum_parts(self, value: Any, field: FieldSpec) -> list[tuple[Any, Decimal]]:
        """Return `(sum, unit)` pairs. Multiplying each pair and adding them up gives the exact total."""
        if field.codec.kind is Kind.FLOAT:
            return [(func.sum(cast(value, Double), type_=Double), Decimal(1))]
        return [(type_coerce(func.sum(cast(value, Numeric)), NullType), Decimal(1))]

    def _orders_natively(self, field: FieldSpec) -> bool:
        return bool(getattr(field.codec.sql_type, "native_enum", False))

    def normalized_time(self, value: Any, field: FieldSpec) -> Any:
        """Return the SQL for a date or a timestamp in one spelling, or None if it has only one anyway."""
        return None

    def near_times(self, value: Any, low: Any, high: Any, kind: Kind) -> list[Any]:
        """Return conditions that an index can answer, and that hold if `normalized_time` is within bounds."""
        return []

    def has_foreign_times(self, connection: Connection, field: FieldSpec) -> bool:
        """Return whether a timestamp column has values that sort correctly only by `normalized_time`."""
        return False

    def prepare(self, connection: Connection) -> None:
        """Get a connection ready for generated statements, or raise `ConfigurationError` if it cannot be."""

    def begin_write_sql(self, connection: Connection, isolation: str | None) -> str | None:
        """Return the statement, if any, that must come first in a transaction that may write."""
        return None if isolation is None else self.isolation_sql(isolation)

    def isolation_sql(self, level: str) -> str | None:
        """Return the statement that sets a transaction's isolation level, if the database has levels."""
        return f"SET TRANSACTION ISOLATION LEVEL {level}"

    def reads_old_snapshot(self, connection: Connection) -> bool:
        """Return whether the open transaction misses what others have committed since it began."""
        return connection.exec_driver_sql("SHOW transaction_isolation").scalar() != "read committed"

    def byte_length(self, value: Any) -> Any:
        """Return the SQL for the number of bytes in a value of any type."""
        if not isinstance(value.type, LargeBinary):
            value = cast(value, Text)
        return cast(func.octet_length(value), BigInteger)

    def at_most(self, number: Any, limit: Any, word: str) -> Any:
        """Return the SQL for an integer that, past `limit`, fails the statement with `word` in the error."""
        return cast(
            case((number <= limit, cast(number, Text)), else_=literal_column(f"'{word}'")), BigInteger
        )

    def with_column_names(self, sql: str, names: list[str]) -> str:
        """Return a SELECT as a subquery for a FROM clause, with new names for its columns."""
        return f"({sql}) AS maniflex_rows ({', '.join(names)})"

    def table_identity(self, connection: Connection, table: Any) -> str:
        """Return text that tells a table from those of the same name in other schemas, for a lock."""
        quote = connection.dialect.identifier_preparer.quote
        name = ".".join(quote(part) for part in (connection.schema_for_object(table), table.name) if part)
        return str(connection.scalar(select(cast(func.to_regclass(name), OID))))

    def advisory_lock(self, connection: Connection, subject: str, *, is_shared: bool = False) -> None:
        """Take a lock on any string, and hold it until the transaction ends."""
        number = int.from_bytes(hashlib.blake2b(subject.encode(), digest_size=8).digest(), signed=True)
        lock = func.pg_advisory_xact_lock_shared if is_shared else func.pg_advisory_xact_lock
        connection.execute(select(lock(literal(number, BigInteger))))

    def check_transaction(self, connection: Connection) -> None:
        """Raise if the transaction was aborted by a failed statement whose error the app caught.

        Otherwise COMMIT would roll the transaction back and still report success.
        """
        info = getattr(connection.connection.driver_connection, "info", None)
        status = getattr(info, "transaction_status", None)
        if status is None or status.name == "INERROR":
            connection.exec_driver_sql("SELECT 1")

    def warn_about_settings(self, connection: Connection) -> None:
        """Log a warning if the engine's settings weaken one of the library's guarantees."""


def _is_text(kind: Kind, sql_type: Any) -> bool:
    """Return whether a column is stored as text, as an enum is unless it is native."""
    return kind in (Kind.TEXT, Kind.ENUM) and not getattr(sql_type, "native_enum", False)
