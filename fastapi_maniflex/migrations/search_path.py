"""Checks which PostgreSQL schema a migration is about to change."""

import logging
from contextlib import nullcontext

from sqlalchemy import Connection, text

from fastapi_maniflex.errors import ConfigurationError

# Alembic's default logging configuration disables every logger but its own.
logger = logging.getLogger("alembic.maniflex")

_SCHEMAS = text(
    "SELECT current_schema(), current_setting('search_path'), ("
    "SELECT n.nspname FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace "
    "WHERE c.relname = :version_table AND pg_table_is_visible(c.oid))"
)


def check_search_path(connection: Connection, version_table: str, version_schema: str | None) -> None:
    """Tell SQLAlchemy the connection's default schema, and warn if another schema would be migrated."""
    if connection.dialect.name != "postgresql":
        return
    # Alembic would not commit a transaction that was left open here.
    with nullcontext() if connection.in_transaction() else connection.begin():
        current, path, versioned = connection.execute(_SCHEMAS, {"version_table": version_table}).one()
    if current is None:
        if version_schema is None:
            raise ConfigurationError(f"No schema of the search_path {path} exists. Create the schema first")
        return
    # SQLAlchemy reads this on an engine's first connection, before any SET search_path.
    connection.dialect.default_schema_name = current
    first = path.split(",")[0].strip()
    if first.strip('"') not in ("$user", current) and first.lower() != current:
        logger.warning("WARNING: The schema %s does not exist, so this command uses %s", first, current)
    elif version_schema is None and versioned not in (None, current):
        logger.warning(
            "WARNING: The schema %(current)s has no %(table)s, so this command uses the one in %(other)s. "
            "To migrate it by itself, first run: "
            'CREATE TABLE "%(current)s"."%(table)s" (LIKE "%(other)s"."%(table)s" INCLUDING ALL)',
            {"current": current, "table": version_table, "other": versioned},
        )
