"""Where SQLite and PostgreSQL differ. Both must give the same answers."""

import hashlib
import logging
import re
from array import array
from datetime import datetime
from decimal import Decimal
from typing import Any

from sqlalchemy import (
    ARRAY,
    REAL,
    BigInteger,
    BindParameter,
    ColumnElement,
    Connection,
    Double,
    Grouping,
    Numeric,
    String,
    Text,
    TypeDecorator,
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
from sqlalchemy.types import NullType

from fastapi_maniflex.db.sql.fulltext import FullText, SQLiteFullText
from fastapi_maniflex.db.sql.json_columns import JsonSql, SQLiteJsonSql
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.column_limits import sqlite_scale
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind, kind_of_column, unwrap

logger = logging.getLogger("fastapi_maniflex")

# A value is not cast to the column's width, which would fail or round where it should not match.
WIDEST: dict[Kind, Any] = {Kind.INTEGER: BigInteger(), Kind.DECIMAL: Numeric()}

_BILLION: Any = literal_column("1000000000")
_MAX_SCALE = 12
_PATTERN_TOKEN = re.compile(r"\\(.)|(.)", re.DOTALL)


class Dialect:
    """PostgreSQL's behaviour, which SQLite's subclass imitates."""

    name = "postgresql"
    json = JsonSql()
    full_text = FullText()

    def like(self, column: Any, pattern: BindParameter[str], *, fold_case: bool) -> ColumnElement[bool]:
        condition: ColumnElement[bool] = column.ilike(pattern) if fold_case else column.like(pattern)
        return condition

    def pattern(self, like_pattern: str, *, fold_case: bool) -> str:
        return like_pattern

    def lower(self, text: Any) -> Any:
        return func.lower(text, type_=Text)

    def in_utc(self, moment: Any) -> Any:
        """A time with a zone, so that its parts do not depend on the session's."""
        return func.timezone("UTC", moment)

    def in_list(self, column: Any, name: str) -> Any:
        """Whether a column has one of a list of keys. As an array, any number of them share one statement."""
        sql_type, is_custom = unwrap(column.type)
        kind = kind_of_column(sql_type)
        items = {
            Kind.INTEGER: BigInteger(),
            Kind.UUID: sql_type if getattr(sql_type, "native_uuid", False) else None,
        }.get(kind)
        if is_custom or items is None:
            return column.in_(bindparam(name, expanding=True))
        return column == any_(bindparam(name, type_=ARRAY(items, dimensions=1)))

    def as_stored(self, field: FieldSpec, value: Any) -> Any:
        """A filter's value, rounded as the column would round it."""
        sql_type = field.codec.sql_type
        if field.codec.kind is not Kind.FLOAT or not (
            isinstance(sql_type, REAL) or 0 < (sql_type.precision or 0) <= 24
        ):
            return value
        return tuple(array("f", value)) if isinstance(value, tuple) else array("f", [value])[0]

    def sort_key(self, value: Any, field: FieldSpec) -> Any:
        """Enums sort in declared order, as a native PostgreSQL enum does."""
        storage = field.codec
        if storage.kind is not Kind.ENUM or self._orders_natively(field):
            return value
        return case(*((value == member, rank) for rank, member in enumerate(storage.choices.values())))

    def as_declared(self, value: Any, field: FieldSpec) -> Any:
        """A computed value, as the field's type. It is rounded here so that filters see what replies do."""
        storage = field.codec
        if storage.kind in NUMBERS and not storage.custom:
            value = self._as_number(value, storage.kind)
            if storage.kind is Kind.DECIMAL:
                value = func.round(value, literal_column(str(sqlite_scale(storage))))
        elif storage.column_kind in (Kind.TEXT, Kind.ENUM) and not getattr(
            storage.sql_type, "native_enum", False
        ):
            value = cast(value, Text)
            # SQLAlchemy stores a member's name, and binds one that it finds in an expression by its value.
            members = list(storage.enum or ()) if storage.column_kind is Kind.ENUM else []
            names = {
                str(each.value): each.name
                for each in members
                if str(each.value) not in storage.sql_type.enums
            }
            value = case(names, value=value, else_=value) if names else value
        return type_coerce(Grouping(value.self_group()), field.column.type)

    def _as_number(self, value: Any, kind: Kind) -> Any:
        return cast(value, WIDEST.get(kind, Double()))

    def as_sort_value(self, value: Any) -> Any:
        """A value in a form that `read_back` takes without loss, whatever its type."""
        return cast(value, Text)

    def bind_sort_value(self, name: str, like: Any) -> Any:
        bare = unwrap(like.type)[0]
        kind = kind_of_column(bare)
        # A cast to a length would cut the text. A type such as citext has none, and an order of its own.
        is_text = kind in (Kind.TEXT, Kind.ENUM) and not getattr(bare, "native_enum", False)
        is_limited = is_text and (getattr(bare, "length", None) or getattr(bare, "collation", None))
        sql_type = String() if is_limited else WIDEST.get(kind, like.type)
        return cast(cast(bindparam(name, type_=Text()), Text), sql_type)

    def sort_value_parameter(self, value: Any) -> Any:
        return str(value)

    def sum_parts(self, value: Any, field: FieldSpec) -> list[tuple[Any, Decimal]]:
        """Sums, each with its unit, that add up to the exact total."""
        if field.codec.kind is Kind.FLOAT:
            return [(func.sum(cast(value, Double), type_=Double), Decimal(1))]
        return [(type_coerce(func.sum(cast(value, Numeric)), NullType), Decimal(1))]

    def _orders_natively(self, field: FieldSpec) -> bool:
        return bool(getattr(field.codec.sql_type, "native_enum", False))

    def shortest_form(self, field: FieldSpec) -> TypeDecorator[Any] | None:
        """A type that binds the lowest spelling of a value, if equal values can be spelled unequally."""
        return None

    def prepare(self, connection: Connection) -> None:
        """Make a connection ready for our statements."""

    def begin_write_sql(self, connection: Connection, isolation: str | None) -> str | None:
        """Return the statement, if any, that must come first in a transaction that may write."""
        return None if isolation is None else f"SET TRANSACTION ISOLATION LEVEL {isolation}"

    def advisory_lock(self, connection: Connection, subject: str) -> None:
        """Until this transaction ends, hold off others that name the subject, which need not be a row."""
        number = int.from_bytes(hashlib.blake2b(subject.encode(), digest_size=8).digest(), signed=True)
        connection.execute(select(func.pg_advisory_xact_lock(literal(number, BigInteger))))

    def check_transaction(self, connection: Connection) -> None:
        """Raise if a statement failed and the app caught that. COMMIT would roll back, and report success."""
        status = getattr(
            getattr(connection.connection.driver_connection, "info", None), "transaction_status", None
        )
        if status is None or status.name == "INERROR":
            connection.exec_driver_sql("SELECT 1")

    def check(self, connection: Connection) -> None:
        """Warn about an engine's settings that weaken a guarantee."""


class _ShortestTimestamp(TypeDecorator[datetime]):
    """SQLAlchemy stores `12:00:00.000000` where SQLite itself and most programs store `12:00:00`."""

    impl = String
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: object) -> str | None:
        if value is None:
            return None
        return value.replace(tzinfo=None).isoformat(" ", "microseconds").rstrip("0").rstrip(".")


class UntypedValue(TypeDecorator[Any]):
    """Unlike a parameter with no type, it does not take the type of what it is compared with."""

    impl = NullType
    cache_ok = True
    _isnull = False


def _fold_case(text: Any) -> Any:
    # Letter by letter, like PostgreSQL. Python alone treats these two by their context.
    return text.replace("İ", "i").replace("Σ", "σ").lower() if isinstance(text, str) else text


class SQLiteDialect(Dialect):
    name = "sqlite"
    json = SQLiteJsonSql()
    full_text = SQLiteFullText()

    def like(self, column: Any, pattern: BindParameter[str], *, fold_case: bool) -> ColumnElement[bool]:
        # SQLite's LIKE ignores case, but for ASCII only. GLOB respects it.
        if fold_case:
            return func.maniflex_fold_case(column).like(pattern, escape="\\")
        condition: ColumnElement[bool] = column.bool_op("GLOB")(pattern)
        return condition

    def pattern(self, like_pattern: str, *, fold_case: bool) -> str:
        return str(_fold_case(like_pattern)) if fold_case else _PATTERN_TOKEN.sub(_glob_token, like_pattern)

    def lower(self, text: Any) -> Any:
        return func.maniflex_fold_case(text, type_=Text)

    def in_utc(self, moment: Any) -> Any:
        return moment

    def in_list(self, column: Any, name: str) -> Any:
        return column.in_(bindparam(name, expanding=True))

    def as_stored(self, field: FieldSpec, value: Any) -> Any:
        return value

    def _as_number(self, value: Any, kind: Kind) -> Any:
        if kind is not Kind.INTEGER:
            return cast(value, REAL)
        # PostgreSQL rounds where a cast here would cut, and round() would lose a large integer's digits.
        return case(
            (func.typeof(value) == literal_column("'real'"), cast(func.round(value), BigInteger)), else_=value
        )

    def as_sort_value(self, value: Any) -> Any:
        # Times are compared as the text that is stored, so they must not be parsed on the way.
        return type_coerce(value, NullType)

    def bind_sort_value(self, name: str, like: Any) -> Any:
        return bindparam(name, type_=UntypedValue())

    def sort_value_parameter(self, value: Any) -> Any:
        return value

    def sum_parts(self, value: Any, field: FieldSpec) -> list[tuple[Any, Decimal]]:
        if field.codec.kind is Kind.FLOAT:
            return super().sum_parts(value, field)
        # A sum of floats drifts, and one of integers overflows. Sums of small integers do neither.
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

    def shortest_form(self, field: FieldSpec) -> TypeDecorator[Any] | None:
        is_timestamp = field.codec.kind is Kind.DATETIME and not field.codec.custom
        return _ShortestTimestamp() if is_timestamp else None

    def prepare(self, connection: Connection) -> None:
        if "maniflex_prepared" not in connection.info:
            driver: Any = connection.connection.dbapi_connection
            driver.create_function("maniflex_fold_case", 1, _fold_case, deterministic=True)
            connection.info["maniflex_prepared"] = True

    def begin_write_sql(self, connection: Connection, isolation: str | None) -> str | None:
        # There is no FOR UPDATE, so a check and its write must share the database's one write lock.
        driver: Any = connection.connection.driver_connection
        return None if driver.in_transaction else "BEGIN IMMEDIATE"

    def advisory_lock(self, connection: Connection, subject: str) -> None:
        """A writer has the whole database to itself."""

    def check_transaction(self, connection: Connection) -> None:
        """A failed statement undoes only itself."""

    def check(self, connection: Connection) -> None:
        if not connection.exec_driver_sql("PRAGMA foreign_keys").scalar():
            logger.warning(
                "This SQLite engine does not enforce foreign keys, so a delete can leave orphans and "
                "ondelete= does nothing. Run PRAGMA foreign_keys=ON in a 'connect' listener, "
                "or give Maniflex a URL instead of an engine."
            )


def _glob_token(token: re.Match[str]) -> str:
    escaped, plain = token.groups()
    if plain in ("%", "_"):
        return "*" if plain == "%" else "?"
    literal = escaped or plain
    return f"[{literal}]" if literal in "*?[" else literal


_DIALECTS = {"postgresql": Dialect(), "sqlite": SQLiteDialect()}


def dialect_named(name: str) -> Dialect:
    if name not in _DIALECTS:
        raise ConfigurationError(f"The database is {name}, which is not supported. Use PostgreSQL or SQLite")
    return _DIALECTS[name]
