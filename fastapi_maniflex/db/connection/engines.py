"""Makes the engine that the library owns when it is given a URL."""

import sqlite3
import time
from functools import partial
from typing import Any

from sqlalchemy import URL, Connection, Engine, StaticPool, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

from fastapi_maniflex.db.sql.dialects import dialect_named
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.settings import Settings

# An execution option for connections that may run for as long as they need.
NO_TIMEOUTS_OPTION = "maniflex_unhurried"
NO_TIMEOUTS = "SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0"

_CONNECT_SECONDS = 5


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


def create_owned_engine(database: str | URL, settings: Settings, pool_size: int) -> Engine | AsyncEngine:
    url = normalize_url(database)
    is_sqlite = url.get_backend_name() == "sqlite"
    # Parameters are users' data, and exceptions end up in logs.
    options: dict[str, Any] = {"hide_parameters": True}
    if is_in_memory(url):
        # Each connection would get a database of its own.
        options["poolclass"] = StaticPool
    else:
        options |= {"pool_size": pool_size, "max_overflow": 0, "pool_timeout": settings.pool_timeout}
    if is_sqlite:
        options["connect_args"] = {"check_same_thread": False, "timeout": settings.lock_timeout}
    else:
        options |= {"connect_args": _postgres_arguments(url, settings), "pool_recycle": settings.pool_recycle}
    try:
        engine = (create_async_engine if url.get_dialect().is_async else create_engine)(url, **options)
    except ImportError as error:
        package = '"fastapi-maniflex[postgres]"' if url.get_driver_name() == "psycopg" else error.name
        raise ConfigurationError(
            f"The {url.drivername} driver is missing. Run: pip install {package}"
        ) from None
    target = sync_engine_of(engine)
    if is_sqlite:
        event.listen(target, "connect", partial(_set_up_sqlite, settings.lock_timeout))
    elif settings.pgbouncer:
        # The next transaction may get another server connection, and this one another client.
        event.listen(target, "begin", partial(_set_up_transaction, _set_commands("SET LOCAL", url, settings)))
    else:
        event.listen(
            target, "connect", partial(_set_up_session, _set_commands("SET", url, settings)), insert=True
        )
    return engine


def sync_engine_of(engine: Engine | AsyncEngine) -> Engine:
    return engine.sync_engine if isinstance(engine, AsyncEngine) else engine


def _postgres_arguments(url: URL, settings: Settings) -> dict[str, Any]:
    if not url.get_driver_name().startswith("psycopg"):
        if settings.pgbouncer:
            raise ConfigurationError("pgbouncer=True needs psycopg. Begin the URL with postgresql://")
        return {}
    arguments: dict[str, Any] = (
        {} if "connect_timeout" in url.query else {"connect_timeout": _CONNECT_SECONDS}
    )
    prepares = url.get_driver_name() != "psycopg2"
    return arguments | ({"prepare_threshold": None} if settings.pgbouncer and prepares else {})


def _set_commands(verb: str, url: URL, settings: Settings) -> list[str]:
    """`Settings` allows no quote in any of these values."""
    name = settings.application_name or settings.service_name or "maniflex"
    values = {
        "TimeZone": "UTC",
        # Compiling a query with many relation filters takes seconds, and running it milliseconds.
        "jit": "off",
        "statement_timeout": _milliseconds(settings.statement_timeout),
        "lock_timeout": _milliseconds(settings.lock_timeout),
        "idle_in_transaction_session_timeout": _milliseconds(settings.idle_transaction_timeout),
        "application_name": None if "application_name" in url.query else name,
        "search_path": settings.database_schema,
    }
    return [f"{verb} {setting} = '{value}'" for setting, value in values.items() if value is not None]


def _milliseconds(seconds: float) -> int:
    return max(round(seconds * 1000), 1) if seconds else 0


def _set_up_session(commands: list[str], connection: Any, _: object) -> None:
    cursor = connection.cursor()
    for command in commands:
        cursor.execute(command)
    cursor.close()
    connection.commit()


def _set_up_transaction(commands: list[str], connection: Connection) -> None:
    is_unhurried = connection.get_execution_options().get(NO_TIMEOUTS_OPTION)
    cursor = connection.connection.cursor()
    try:
        cursor.execute("; ".join([*commands, NO_TIMEOUTS] if is_unhurried else commands))
    except connection.dialect.loaded_dbapi.Error:
        # The statement that follows meets the same fault, where SQLAlchemy can classify it.
        return
    cursor.close()


def _set_up_sqlite(patience: float, connection: Any, _: object) -> None:
    cursor = connection.cursor()
    cursor.execute("PRAGMA foreign_keys=ON")
    # Changing the journal mode ignores the busy timeout, and workers that start together all try it.
    deadline = time.monotonic() + patience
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
