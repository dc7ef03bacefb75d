"""Makes the engine that the library owns when it is given a URL."""

import sqlite3
import time
from typing import Any

from sqlalchemy import URL, Engine, StaticPool, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

from fastapi_maniflex.db.dialects import dialect_named
from fastapi_maniflex.errors import ConfigurationError

POOL_SIZE = 10
BUSY_TIMEOUT_SECONDS = 5


def normalize_url(database: str | URL) -> URL:
    try:
        url = make_url("sqlite://" if database == ":memory:" else database)
    except (ArgumentError, ValueError):
        # The text may hold a password, so it is not repeated.
        raise ConfigurationError(
            "The database is not a URL. Write sqlite:///app.db or postgresql://user@host/name"
        ) from None
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    dialect_named(url.get_backend_name())
    return url


def is_in_memory(url: URL) -> bool:
    in_memory = url.database in (None, "", ":memory:", "file::memory:") or url.query.get("mode") == "memory"
    return url.get_backend_name() == "sqlite" and in_memory


def create_owned_engine(database: str | URL) -> Engine | AsyncEngine:
    url = normalize_url(database)
    is_sqlite = url.get_backend_name() == "sqlite"
    # Parameters are users' data, and exceptions end up in logs.
    options: dict[str, Any] = {"hide_parameters": True}
    if is_in_memory(url):
        # Each connection would get a database of its own.
        options["poolclass"] = StaticPool
    else:
        options |= {"pool_size": POOL_SIZE, "max_overflow": 0}
    if is_sqlite:
        options["connect_args"] = {"check_same_thread": False, "timeout": BUSY_TIMEOUT_SECONDS}
    try:
        engine = (create_async_engine if url.get_dialect().is_async else create_engine)(url, **options)
    except ImportError as error:
        package = '"fastapi-maniflex[postgres]"' if url.get_driver_name() == "psycopg" else error.name
        raise ConfigurationError(
            f"The {url.drivername} driver is missing. Run: pip install {package}"
        ) from None
    event.listen(sync_engine_of(engine), "connect", _set_up_sqlite if is_sqlite else _set_up_postgres)
    return engine


def sync_engine_of(engine: Engine | AsyncEngine) -> Engine:
    return engine.sync_engine if isinstance(engine, AsyncEngine) else engine


def _set_up_sqlite(connection: Any, _: object) -> None:
    cursor = connection.cursor()
    cursor.execute("PRAGMA foreign_keys=ON")
    # Changing the journal mode ignores the busy timeout, and workers that start together all try it.
    deadline = time.monotonic() + BUSY_TIMEOUT_SECONDS
    while True:
        try:
            cursor.execute("PRAGMA journal_mode=WAL")
            break
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname.startswith("SQLITE_READONLY"):
                break
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
    cursor.close()


def _set_up_postgres(connection: Any, _: object) -> None:
    cursor = connection.cursor()
    cursor.execute("SET TIME ZONE 'UTC'")
    cursor.close()
    connection.commit()
