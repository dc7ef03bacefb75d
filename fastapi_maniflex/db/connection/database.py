"""One database: its engine, if the library has one, and what all requests to it share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from sqlalchemy import URL, Connection, Engine, Enum, SingletonThreadPool
from sqlalchemy.exc import OperationalError
from sqlalchemy.ext.asyncio import AsyncEngine
from sqlmodel import Session

from fastapi_maniflex import fast_paths
from fastapi_maniflex._compat.sqlalchemy_orm import check_sessions_and_joins
from fastapi_maniflex.db.connection.engines import (
    create_owned_engine,
    sync_engine_of,
    turn_off_prepared_statements,
)
from fastapi_maniflex.db.connection.executor import StatementCache
from fastapi_maniflex.db.connection.queues import ConnectionQueues
from fastapi_maniflex.db.connection.session_setup import BoundSetup
from fastapi_maniflex.db.connection.threads import DatabaseThreads
from fastapi_maniflex.db.connection.time_zones import TimeZoneGuard
from fastapi_maniflex.db.schema import ExtraSchema
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.kinds import unwrap
from fastapi_maniflex.settings import Settings

T = TypeVar("T")

DatabaseSource = str | URL | Engine | AsyncEngine


class Database:
    """One database. With no `source`, it has no engine, and every request brings the app's own session."""

    def __init__(
        self, source: DatabaseSource | None, settings: Settings, replica_url: str | None = None
    ) -> None:
        check_sessions_and_joins()
        self.settings = settings
        self.owns_engine = isinstance(source, str | URL)
        if isinstance(source, str | URL):
            source = create_owned_engine(source, settings, settings.pool_size)
        self.engine = source
        if self.engine is not None:
            _check_engine(self.engine)
        self.replica = None if replica_url is None else self._create_replica(replica_url)
        self.schema = ExtraSchema()
        self.threads = DatabaseThreads()
        self.statements = StatementCache()
        self.models_by_table: dict[str, ModelSpec] = {}
        self.time_zones = TimeZoneGuard(self.models_by_table)
        # Called with the engine behind the app's own session, whenever a request uses one.
        self.on_session: list[Callable[[Engine], None]] = []
        self._queues: WeakKeyDictionary[Engine | Connection, ConnectionQueues] = WeakKeyDictionary()

    def _create_replica(self, url: str) -> Engine:
        replica = create_owned_engine(url, self.settings, self.settings.replica_pool_size)
        engines = (replica, self.engine)
        if all(isinstance(each, Engine) and each.dialect.name == "postgresql" for each in engines):
            return cast(Engine, replica)
        raise ConfigurationError("A replica and its primary both need a URL that begins with postgresql://")

    def is_engine(self, bind: Engine | Connection) -> bool:
        """Return whether a session's bind is this database's own engine, or a connection of it."""
        return self.engine is not None and bind.engine is sync_engine_of(self.engine)

    def queues(self, bind: Engine | Connection) -> ConnectionQueues:
        """Return the queues in which requests wait for this engine's connections."""
        return self._queues.get(bind) or self._queues.setdefault(bind, ConnectionQueues(bind))

    def forget_engines(self) -> None:
        """Drop the cached statements and queues, after the engines have been pointed at another database."""
        self.statements = StatementCache()
        self.time_zones = TimeZoneGuard(self.models_by_table)
        self._queues.clear()

    def allow_schema_changes(self) -> None:
        """Get ready for transactions that each have their own `search_path`. Call this before connecting.

        Each schema has its own copy of an enum type, and a prepared statement keeps the first that it met.
        """
        columns = [column for model in self.models_by_table.values() for column in model.mapper.columns]
        types = [unwrap(column.type)[0] for column in columns]
        if self.owns_engine and any(isinstance(getattr(each, "item_type", each), Enum) for each in types):
            for engine in filter(None, (self.engine, self.replica)):
                turn_off_prepared_statements(engine)

    async def connect(self, work: Callable[[Connection], T], engine: Engine | AsyncEngine | None = None) -> T:
        """Run work of the library's own, such as a migration, outside any request."""
        engine = engine or self.engine
        if engine is None:
            raise ConfigurationError("This needs a database of its own: pass a URL or an engine to Maniflex")
        if isinstance(engine, AsyncEngine):
            async with engine.connect() as connection:
                return await connection.run_sync(work)

        def run() -> T:
            with engine.connect() as connection:
                return work(connection)

        return await self.threads.run(run)

    @contextmanager
    def open_read(
        self, engine: Engine, setup: BoundSetup | None
    ) -> Iterator[tuple[Connection, Session | None]]:
        """Open a connection for one read, with a session only if the app needs one."""
        if setup is not None or not fast_paths.can_skip_session(self.settings, None):
            with Session(engine) as session:
                if setup is not None:
                    setup.apply(session)
                yield session.connection(), session
            return
        with engine.connect() as connection:
            if not (self.owns_engine and fast_paths.can_autocommit_reads(self.settings, connection)):
                connection.begin()
                yield connection, None
                return
            # Each statement has its own snapshot either way.
            driver: Any = connection.connection.dbapi_connection
            driver.autocommit = True
            try:
                yield connection, None
            finally:
                if not connection.invalidated:
                    driver.autocommit = False

    async def ping(self) -> None:
        """Raise unless the primary and the replica both answer."""
        for engine in filter(None, (self.engine, self.replica)):
            slots = self.queues(sync_engine_of(engine)).connections
            await slots.acquire()
            try:
                await self.connect(lambda connection: connection.exec_driver_sql("SELECT 1").all(), engine)
            finally:
                slots.release()

    async def start(self) -> None:
        """Check the settings of the app's own engine. If its server is down, a request does so later."""
        if self.engine is None or self.owns_engine:
            return
        dialect = get_dialect(self.engine.dialect.name)
        if not dialect.has_pg_catalog:
            with suppress(OperationalError):
                await self.connect(dialect.prepare)
                await self.connect(dialect.warn_about_settings)
                self.queues(sync_engine_of(self.engine)).checked = True

    async def stop(self) -> None:
        """Close the connections of the engines that the library made, and end its threads."""
        for engine in (self.engine, self.replica):
            if self.owns_engine and isinstance(engine, AsyncEngine):
                await engine.dispose()
            elif self.owns_engine and engine is not None:
                await self.threads.run(engine.dispose)
        self.threads.stop()


def _check_engine(engine: object) -> None:
    if not isinstance(engine, Engine | AsyncEngine):
        raise ConfigurationError(
            f"The database is a {type(engine).__name__}. Pass a URL, an Engine or an AsyncEngine; "
            "a session dependency goes in session="
        )
    get_dialect(engine.dialect.name)
    if isinstance(engine.pool, SingletonThreadPool):
        raise ConfigurationError(
            "This in-memory SQLite engine gives each thread an empty database. Pass the URL instead, or "
            'create the engine with poolclass=StaticPool and connect_args={"check_same_thread": False}'
        )
