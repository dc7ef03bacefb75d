"""Finds the library's own tables that a database lacks, so that start-up can report them."""

import logging
import re

from sqlalchemy import Connection, inspect, text

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.schema import ExtraSchema
from fastapi_maniflex.db.sql.dialects import get_dialect

logger = logging.getLogger("fastapi_maniflex")

_CREATED_TABLE = re.compile(r'CREATE (?:VIRTUAL )?TABLE (?:"([^"]+)"|(\w+))')
_IN_ANY_SCHEMA = text("SELECT relname FROM pg_class WHERE relname = ANY(:names)")


def missing_tables(connection: Connection, schema: ExtraSchema) -> list[str]:
    """Return the names of the features' tables that a statement on this connection would not find.

    This follows the connection's `search_path` and `schema_translate_map`.
    """
    translated = connection.get_execution_options().get("schema_translate_map") or {}
    tables = [
        (translated.get(each.schema, each.schema), each.name) for each in schema.metadata.tables.values()
    ]
    # SQLite keeps a search index in tables.
    for raw in schema.raw.values():
        for command in raw.create.get(connection.dialect.name, ()):
            if match := _CREATED_TABLE.match(command):
                tables.append((None, match[1] or match[2]))
    inspector = inspect(connection)
    return sorted(
        name if schema_name is None else f"{schema_name}.{name}"
        for schema_name, name in tables
        if not inspector.has_table(name, schema_name)
    )


def warn_about_missing_tables(names: list[str], place: str = "The database") -> None:
    """Log a warning that names the missing tables, if there are any."""
    if names:
        logger.warning(
            "%s lacks tables that the library needs: %s. Whatever uses them fails until they exist. "
            "Run `alembic revision --autogenerate` and `alembic upgrade head`, or pass auto_migrate=True. "
            "SQLModel.metadata.create_all() does not create them",
            place,
            ", ".join(names),
        )


async def report_missing_tables(database: Database, *, has_own_session: bool) -> None:
    """Warn about the tables that the database's engine does not find.

    This never stops start-up, because an app may create its tables later, or start before its database.
    """

    def find(connection: Connection) -> list[str]:
        names = missing_tables(connection, database.schema)
        if names and has_own_session and get_dialect(connection.dialect.name).has_pg_catalog:
            # The app's session may choose a schema for each tenant.
            bare = {name: name.rpartition(".")[2] for name in names}
            elsewhere = set(connection.scalars(_IN_ANY_SCHEMA, {"names": list(bare.values())}))
            return [name for name in names if bare[name] not in elsewhere]
        return names

    if database.engine is None or not (database.schema.metadata.tables or database.schema.raw):
        return
    try:
        warn_about_missing_tables(await database.connect(find))
    except Exception as error:
        # asyncpg's errors reach us unwrapped while it connects, so there is no narrower class to catch.
        logger.warning("The library's tables could not be checked: %s", type(error).__name__)
