"""Points engines at scratch databases, and keeps all others from connecting.

An engine is changed in place, since the app's modules and session makers hold on to it.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from sqlalchemy import URL, Engine, event
from sqlalchemy.ext.asyncio import AsyncEngine

from fastapi_maniflex._compat import sqlalchemy_engines
from fastapi_maniflex.db.connection.engines import (
    create_owned_engine,
    is_in_memory,
    sync_engine_of,
    with_default_driver,
)
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.settings import Settings


class EngineRedirector:
    """Redirects engines to scratch databases for one test, and refuses connections to any other."""

    def __init__(
        self, stack: ExitStack, new_database: Callable[[], AbstractContextManager[URL]], temporary: Path
    ) -> None:
        """Closing `stack` undoes every change. Tests may use SQLite files under `temporary` freely."""
        sqlalchemy_engines.check_engines()
        self._stack = stack
        self._new_database = new_database
        self._temporary = temporary.resolve()
        # For each real database, the URL of its scratch database and the settings of its engines.
        self._scratch_databases: dict[Hashable, tuple[URL, Settings]] = {}
        self._scratch_engines: dict[Engine, Engine | AsyncEngine] = {}
        self._originals: dict[str, Any] = {"connect": Engine.connect, "raw_connection": Engine.raw_connection}
        # Refused connections are recorded, because the app may catch the error or turn it into a 500.
        self.refusals: list[str] = []

    def redirect(self, engine: Engine, settings: Settings) -> Engine | AsyncEngine:
        """Point an engine at a scratch database, and return the engine that was created for it.

        All engines of one real database share one scratch database.
        """
        if engine not in self._scratch_engines:
            # `execution_options()` returns a proxy that shares its parent engine's pool.
            names = ["url", "dialect"]
            if (parent := sqlalchemy_engines.parent_engine(engine)) is not None:
                scratch_engine = self.redirect(parent, settings)
            else:
                scratch_engine = self._create_scratch_engine(engine, settings)
                names.append("pool")
            self._scratch_engines[engine] = scratch_engine
            for name in names:
                self._stack.callback(setattr, engine, name, getattr(engine, name))
                setattr(engine, name, getattr(sync_engine_of(scratch_engine), name))
            # Look the pool up late, because the engine gets a new one if the app disposes of it.
            self._stack.callback(lambda: engine.pool.dispose())
        return self._scratch_engines[engine]

    def redirect_replica(self, replica: Engine, primary: Engine, settings: Settings) -> None:
        """Point a replica's engine at its primary's scratch database."""
        self._scratch_databases[_database_key(replica)] = primary.url, settings
        self.redirect(replica, settings)

    @contextmanager
    def guarding(self, on_unknown: Callable[[Engine], None] | None = None) -> Iterator[None]:
        """Check every connection that an engine opens inside the block.

        An engine that has no scratch database is passed to `on_unknown`, which by default refuses it.
        """

        def guarded(method: Callable[[Engine], Any]) -> Callable[[Engine], Any]:
            def connect(engine: Engine) -> Any:
                self._check_engine(engine, on_unknown or self._refuse)
                return method(engine)

            return connect

        patches: dict[str, Any] = {name: guarded(method) for name, method in self._originals.items()}
        with mock.patch.multiple(Engine, **patches):
            yield

    def _check_engine(self, engine: Engine, on_unknown: Callable[[Engine], None]) -> None:
        """Redirect an engine of a known database. Pass any other to `on_unknown`, unless it is harmless."""
        if engine in self._scratch_engines:
            return
        root = engine
        while (parent := sqlalchemy_engines.parent_engine(root)) is not None:
            root = parent
        if root in self._scratch_engines:
            self.redirect(engine, Settings())
        elif (scratch := self._scratch_databases.get(_database_key(root))) is not None:
            self.redirect(engine, scratch[1])
        elif not self._is_harmless(engine.url):
            on_unknown(engine)

    def _is_harmless(self, url: URL) -> bool:
        """Return whether a URL names an in-memory, temporary or scratch database."""
        if url.get_backend_name() == "sqlite":
            return is_in_memory(url) or Path(url.database or "").resolve().is_relative_to(self._temporary)
        return any(url.database == scratch.database for scratch, _ in self._scratch_databases.values())

    def _refuse(self, engine: Engine) -> None:
        self.refusals.append(
            f"The test tried to connect to {engine.url.set(query={})!r}, which is not isolated. "
            "Override the dependency that uses it, or register its models with database="
        )
        raise ConfigurationError(self.refusals[-1])

    def _create_scratch_engine(self, engine: Engine, settings: Settings) -> Engine | AsyncEngine:
        """Create a matching engine for the scratch database, and that database too on first use."""
        if (address := _database_key(engine)) not in self._scratch_databases:
            # Creating a database connects to its server, which the guard would otherwise refuse.
            with self.guarding(lambda _: None):
                self._scratch_databases[address] = self._stack.enter_context(self._new_database()), settings
        url = self._scratch_databases[address][0]
        dialect = engine.dialect
        if url.get_backend_name() == dialect.name:
            url = url.set(drivername=f"{dialect.name}+{dialect.driver}")
        if dialect.is_async and not url.get_dialect().is_async:
            url = with_default_driver(url, is_async=True)
        created = create_owned_engine(
            url, settings.model_copy(update={"pgbouncer": False}), settings.pool_size
        )
        scratch_engine = sync_engine_of(created)
        if dialect.is_async:
            # An async connection belongs to one event loop, and a test may run a loop besides the app's.
            sqlalchemy_engines.stop_pooling(scratch_engine)
        _copy_customizations(engine, scratch_engine)
        self._stack.callback(lambda: scratch_engine.pool.dispose())
        return created


def _database_key(engine: Engine) -> Hashable:
    """Return a key that is equal for all engines of the same database."""
    url = engine.url
    if is_in_memory(url):
        return engine
    if url.get_backend_name() == "sqlite":
        return Path(url.database or "").resolve()
    return url.host or url.query.get("host"), url.port or 5432, url.database


def _copy_customizations(engine: Engine, scratch_engine: Engine) -> None:
    """Copy the app's JSON serializers and connect listeners to the scratch engine."""
    sqlalchemy_engines.copy_json_functions(engine.dialect, scratch_engine.dialect)
    # The app's connect listeners, such as one that adds a SQL function, are written for its own driver.
    if engine.driver != scratch_engine.driver:
        return
    for listener in sqlalchemy_engines.connect_listeners(engine):
        package = getattr(listener, "func", listener).__module__.partition(".")[0]
        if package not in ("sqlalchemy", "fastapi_maniflex"):
            event.listen(scratch_engine, "connect", listener)
