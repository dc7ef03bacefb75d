"""A database that lasts for one test."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from sqlalchemy import URL, Engine, Table
from sqlalchemy.exc import CompileError

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.engines import (
    create_owned_engine,
    normalize_url,
    sync_engine_of,
    with_default_driver,
)
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.migrations.auto import migrate
from fastapi_maniflex.migrations.connections import create_schema
from fastapi_maniflex.migrations.target import TargetSchema
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.settings import Settings

_USE_POSTGRES = "Write a fixture named mfx_postgres_url that returns the URL of a PostgreSQL server"


@contextmanager
def scratch_database(folder: Path, server: str | None) -> Iterator[URL]:
    """Yield the URL of a new database: a SQLite file in `folder`, or a database on `server`.

    A database on a server is dropped on exit.
    """
    name = f"maniflex_scratch_{uuid4().hex}"
    if server is None:
        yield URL.create("sqlite", database=str(folder / f"{name}.db"))
        return
    url = normalize_url(server)
    if url.get_backend_name() == "sqlite":
        raise ConfigurationError("mfx_postgres_url must begin with postgresql://. Return None for SQLite")
    url = with_default_driver(url)
    is_postgres = url.get_backend_name() == "postgresql"
    with (
        _engine(url, Settings(statement_timeout=0, lock_timeout=600)) as engine,
        engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection,
    ):
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
        try:
            if is_postgres:
                connection.exec_driver_sql(f"ALTER DATABASE {name} SET synchronous_commit = off")
            yield url.set(database=name)
        finally:
            connection.exec_driver_sql(f"DROP DATABASE {name}" + " WITH (FORCE)" * is_postgres)


def create_tables(url: URL, catalog: Catalog, database: Database, *, is_main: bool) -> None:
    """Create a database's tables at `url`.

    The main database also gets the tables that no registered model leads to, such as those used for
    authentication.
    """
    target = TargetSchema.of(catalog, database)
    all_tables = (
        [table for metadata in target.metadata for table in metadata.tables.values()] if is_main else []
    )
    others = [table for table in all_tables if table not in target.elsewhere and table not in target.needed]
    schemas = _schemas([*target.needed, *others])
    is_sqlite = url.get_backend_name() == "sqlite"
    if schemas and is_sqlite:
        raise ConfigurationError(f"SQLite has no schema such as {schemas[0]}. {_USE_POSTGRES}")
    settings = Settings(database_schema=database.settings.database_schema)
    try:
        with _engine(url, settings) as engine:
            with engine.begin() as connection:
                for schema in schemas:
                    create_schema(connection, schema)
            with engine.connect() as connection:
                migrate(connection, catalog, database)
            for metadata in target.metadata:
                metadata.create_all(engine, [table for table in others if table.metadata is metadata])
    except CompileError as error:
        if is_sqlite:
            raise ConfigurationError(f"SQLite cannot hold your tables: {error}. {_USE_POSTGRES}") from error
        raise


def _schemas(tables: Iterable[Table]) -> list[str]:
    return sorted({table.schema for table in tables if table.schema})


@contextmanager
def _engine(url: URL, settings: Settings) -> Iterator[Engine]:
    engine = sync_engine_of(create_owned_engine(url, settings, 1))
    try:
        yield engine
    finally:
        engine.dispose()
