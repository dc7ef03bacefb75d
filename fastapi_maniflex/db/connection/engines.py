"""Creates and configures the engine when the app passes a database URL instead of its own engine."""

import sqlite3
import time
from functools import partial
from typing import Any

from sqlalchemy import URL, Connection, Engine, QueuePool, StaticPool, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

from fastapi_maniflex.db.connection import mysql_engines
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.db.sql.mysql_ddl import use_portable_ddl
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.settings import Settings

# An execution option for connections that may run for as long as they need.
NO_TIMEOUTS_OPTION = "maniflex_unhurried"
NO_TIMEOUTS = "SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0"

_CONNECT_SECONDS = 5
# Each database's usual drivers: sync, then async.
_DRIVERS = {
    "sqlite": ("sqlite", "sqlite+aiosqlite"),
    "postgresql": ("postgresql+psycopg", "postgresql+psycopg_async"),
    "mysql": ("mysql+pymysql", "mysql+aiomysql"),
}
_EXTRAS = {"psycopg": "postgres", "pymysql": "mysql", "aiomysql": "mysql"}


def normalize_url(database: str | URL) -> URL:
    """Parse a database URL, and choose its driver if it names none. Raise if it is not supported."""
    try:
        url = make_url("sqlite://" if database == ":memory:" else database)
    except (ArgumentError, ValueError):
        # The text may hold a password, so it is not repeated.
        raise ConfigurationError(
            "The database is not a URL. Write sqlite:///app.db or postgresql://user@host/name"
        ) from None
    if url.drivername == "postgres":
        url = url.set(drivername="postgresql")
    get_dialect(url.get_backend_name())
    return url if "+" in url.drivername else with_default_driver(url)


def with_default_driver(url: URL, *, is_async: bool = False) -> URL:
    return url.set(drivername=_DRIVERS[get_dialect(url.get_backend_name()).name][is_async])


def is_in_memory(url: URL) -> bool:
    in_memory = url.database in (None, "", ":memory:", "file::memory:") or url.query.get("mode") == "memory"
    return url.get_backend_name() == "sqlite" and in_memory


def create_owned_engine(database: str | URL, settings: Settings, pool_size: int) -> Engine | AsyncEngine:
    """Create the engine for a URL, with the pool size, timeouts and session settings applied."""
    url = normalize_url(database)
    backend = get_dialect(url.get_backend_name()).name
    is_sqlite = backend == "sqlite"
    # Parameters are users' data, and exceptions end up in logs.
    options: dict[str, Any] = {"hide_parameters": True}
    if is_in_memory(url):
        # Share one connection, since each new one would get an empty database of its own.
        options["poolclass"] = StaticPool
    elif not is_sqlite or _is_pooled_by_default(url):
        options |= {"pool_size": pool_size, "max_overflow": 0, "pool_timeout": settings.pool_timeout}
    if is_sqlite:
        options["connect_args"] = {"check_same_thread": False, "timeout": settings.lock_timeout}
    elif backend == "mysql":
        options |= mysql_engines.engine_options(url, settings)
    else:
        options |= {"connect_args": _postgres_arguments(url, settings), "pool_recycle": settings.pool_recycle}
    try:
        engine = (create_async_engine if url.get_dialect().is_async else create_engine)(url, **options)
    except ImportError as error:
        extra = _EXTRAS.get(url.get_driver_name())
        package = f'"fastapi-maniflex[{extra}]"' if extra else error.name
        message = f"The {url.drivername} driver is missing. Run: pip install {package}"
        raise ConfigurationError(message) from None
    target = sync_engine_of(engine)
    if is_sqlite:
        event.listen(target, "connect", partial(_set_up_sqlite, settings.lock_timeout))
    elif backend == "mysql":
        event.listen(target, "connect", partial(mysql_engines.set_up_session, settings), insert=True)
        use_portable_ddl(target.dialect)
    elif settings.pgbouncer:
        # PgBouncer reassigns server connections between transactions, so settings cannot last any longer.
        event.listen(target, "begin", partial(_set_up_transaction, _set_commands("SET LOCAL", url, settings)))
    else:
        commands = _set_commands("SET", url, settings)
        event.listen(target, "connect", partial(_set_up_session, commands), insert=True)
    return engine


def _is_pooled_by_default(url: URL) -> bool:
    """Return whether SQLAlchemy keeps a pool for a URL. Its earlier releases keep none for aiosqlite."""
    dialect: Any = url.get_dialect()
    return issubclass(dialect.get_pool_class(url), QueuePool)


def sync_engine_of(engine: Engine | AsyncEngine) -> Engine:
    return engine.sync_engine if isinstance(engine, AsyncEngine) else engine


def turn_off_prepared_statements(engine: Engine | AsyncEngine) -> None:
    """Keep a PostgreSQL engine's future connections from reusing prepared statements."""
    if not event.contains(sync_engine_of(engine), "do_connect", _without_prepared_statements):
        event.listen(sync_engine_of(engine), "do_connect", _without_prepared_statements)


def _without_prepared_statements(dialect: Any, _: object, __: object, options: dict[str, Any]) -> None:
    if dialect.driver == "psycopg":
        options["prepare_threshold"] = None
    elif dialect.driver == "asyncpg":
        options["prepared_statement_cache_size"] = 0


def _postgres_arguments(url: URL, settings: Settings) -> dict[str, Any]:
    """Return the `connect_args` for a PostgreSQL driver."""
    if not url.get_driver_name().startswith("psycopg"):
        if settings.pgbouncer:
            raise ConfigurationError("pgbouncer=True needs psycopg. Begin the URL with postgresql://")
        return {}
    arguments: dict[str, Any] = {}
    if "connect_timeout" not in url.query:
        arguments["connect_timeout"] = _CONNECT_SECONDS
    # Turn off prepared statements, which belong to one server connection. psycopg2 never uses them.
    if settings.pgbouncer and url.get_driver_name() != "psycopg2":
        arguments["prepare_threshold"] = None
    return arguments


def _set_commands(verb: str, url: URL, settings: Settings) -> list[str]:
    """Return the statements that apply the settings to PostgreSQL. `verb` is SET or SET LOCAL.

    The values need no escaping, because `Settings` allows no quote in any of them.
    """
    name = settings.application_name or settings.service_name or "maniflex"
    values = {
        "TimeZone": "UTC",
        # JIT can take seconds to compile a query with many relation filters that runs in milliseconds.
        "jit": "off",
        "statement_timeout": _milliseconds(settings.statement_timeout),
        "lock_timeout": _milliseconds(settings.lock_timeout),
        "idle_in_transaction_session_timeout": _milliseconds(settings.idle_transaction_timeout),
        "application_name": None if "application_name" in url.query else name,
        "search_path": settings.database_schema,
    }
    return [f"{verb} {setting} = '{value}'" for setting, value in values.items() if value is not None]


def _milliseconds(seconds: float) -> int:
    """Convert a timeout to milliseconds. Only zero gives zero, which PostgreSQL reads as no timeout."""
    return max(round(seconds * 1000), 1) if seconds else 0


def _set_up_session(commands: list[str], connection: Any, _: object) -> None:
    cursor = connection.cursor()
    for command in commands:
        cursor.execute(command)
    cursor.close()
    connection.commit()


def _set_up_transaction(commands: list[str], connection: Connection) -> None:
    has_no_timeouts = connection.get_execution_options().get(NO_TIMEOUTS_OPTION)
    cursor = connection.connection.cursor()
    try:
        cursor.execute("; ".join([*commands, NO_TIMEOUTS] if has_no_timeouts else commands))
    except connection.dialect.loaded_dbapi.Error:
        # The next statement will fail in the same way, and there SQLAlchemy can classify the error.
        return
    cursor.close()


def _set_up_sqlite(timeout: float, connection: Any, _: object) -> None:
    """Turn on foreign keys and, unless the database is read-only, write-ahead logging."""
    cursor = connection.cursor()
    cursor.execute("PRAGMA foreign_keys=ON")
    # Changing the journal mode ignores the busy timeout, and workers that start together all try it.
    deadline = time.monotonic() + timeout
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
