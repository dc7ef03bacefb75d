"""Hides the differences between the supported databases, so that all give the same results."""

from fastapi_maniflex.db.sql.dialects.base import WIDEST_TYPES, Dialect
from fastapi_maniflex.db.sql.dialects.mysql import MySQLDialect
from fastapi_maniflex.db.sql.dialects.sqlite import SQLiteDialect, UntypedValue
from fastapi_maniflex.errors import ConfigurationError

__all__ = ["DIALECTS", "WIDEST_TYPES", "Dialect", "UntypedValue", "get_dialect"]

DIALECTS = {"postgresql": Dialect(), "sqlite": SQLiteDialect(), "mysql": MySQLDialect()}


def get_dialect(name: str) -> Dialect:
    """Return the dialect for a SQLAlchemy backend name. Raise if that database is not supported."""
    name = "mysql" if name == "mariadb" else name
    if name not in DIALECTS:
        raise ConfigurationError(
            f"The database is {name}, which is not supported. Use PostgreSQL, SQLite, MySQL or MariaDB"
        )
    return DIALECTS[name]
