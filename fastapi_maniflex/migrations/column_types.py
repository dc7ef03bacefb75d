"""Compares a column's type with its model's where Alembic's own comparison is wrong."""

from typing import Any

from sqlalchemy import Dialect, TypeDecorator, types
from sqlalchemy.dialects import mysql, postgresql

from fastapi_maniflex._compat.sqlalchemy_schema import split_variants
from fastapi_maniflex.model.types.kinds import TIMES, Kind, kind_of_column

# The types that SQLModel chooses for `int`, `float` and `str`. They say nothing about the storage.
_UNSPECIFIC = (types.Integer, types.Float, types.String)


def type_differs(reflected: Any, declared: Any, dialect: Dialect, *, is_adopted: bool) -> bool | None:
    """Return whether a column's type changed, or None to let Alembic decide.

    A table is adopted if no revision created it. Its model may be less specific than the table.
    """
    declared = _storage_type(declared, dialect)
    # SQLite holds an enum as text of its longest member's length, which it does not enforce.
    if dialect.name == "sqlite" and isinstance(declared, types.Enum):
        return not isinstance(reflected, types.String) or not reflected.length
    # SQLite takes any name for a type, and SQLAlchemy reflects one that it does not know as another.
    # Some programs store a time as a number.
    is_numeric_time = kind_of_column(reflected) in TIMES and isinstance(declared, types.INTEGER | types.FLOAT)
    if (
        dialect.name == "sqlite"
        and is_adopted
        and (isinstance(declared, types.UserDefinedType) or is_numeric_time)
    ):
        return False
    if isinstance(reflected, types.ARRAY) and isinstance(declared, types.ARRAY):
        return type_differs(reflected.item_type, declared.item_type, dialect, is_adopted=is_adopted)
    if dialect.name in ("mysql", "mariadb") and _is_same_on_mysql(reflected, declared):
        return False
    is_domain = isinstance(reflected, postgresql.DOMAIN) and not isinstance(declared, postgresql.DOMAIN)
    if is_domain:
        reflected = reflected.data_type
    kind = kind_of_column(reflected)
    if kind is not kind_of_column(declared) or kind in (Kind.OTHER, Kind.ENUM):
        return None
    if is_domain:
        return False
    old_size = _size(reflected, kind)
    new_size = _size(declared, kind)
    if not is_adopted:
        # Alembic compares sizes only if both types have one. A new scale is left out, since it would round.
        return True if old_size != new_size and (kind is Kind.TEXT or new_size is None) else None
    if isinstance(declared, types.Text) and old_size is not None:
        return None
    is_same_storage = dialect.name == "sqlite" or type(declared) in _UNSPECIFIC
    return False if is_same_storage and new_size in (None, old_size) else None


def _is_same_on_mysql(reflected: Any, declared: Any) -> bool:
    """Return whether a column is one of those that a type with no size may have on MySQL."""
    kind = kind_of_column(declared)
    if kind is Kind.JSON:
        # MariaDB's JSON is another name for LONGTEXT.
        return isinstance(reflected, types.JSON | mysql.LONGTEXT)
    if kind is Kind.DECIMAL or kind is not kind_of_column(reflected):
        return kind is kind_of_column(reflected) and declared.precision is None
    if kind is Kind.TEXT:
        is_long = isinstance(reflected, types.Text | mysql.MEDIUMTEXT | mysql.LONGTEXT)
        return declared.length is None and (is_long or not isinstance(declared, types.Text))
    # An enum's labels are compared with the revisions'.
    return kind is not Kind.INTEGER and not type(declared).__module__.startswith("sqlalchemy.dialects")


def _storage_type(sql_type: Any, dialect: Dialect) -> Any:
    """Return the plain type that a declared type has on this database."""
    base, variants = split_variants(sql_type)
    sql_type = variants.get(dialect.name, base)
    if isinstance(sql_type, TypeDecorator) and not isinstance(sql_type, types.Interval):
        return _storage_type(sql_type.load_dialect_impl(dialect), dialect)
    return sql_type


def _size(sql_type: Any, kind: Kind) -> object:
    """Return the length of a text type or the digits of a decimal type, or None if there is no limit."""
    if kind is Kind.DECIMAL and sql_type.precision:
        return (sql_type.precision, sql_type.scale or 0)
    return getattr(sql_type, "length", None) if kind is Kind.TEXT else None
