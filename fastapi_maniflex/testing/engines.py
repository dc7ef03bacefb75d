"""Points engines at scratch databases, and keeps all others from connecting.

An engine is changed in place, since the app's modules and session makers hold on to it.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from sqlalchemy import URL, Engine, NullPool, event
from sqlalchemy.ext.asyncio import AsyncEngine

from fastapi_maniflex.db.connection.engines import create_owned_engine, is_in_memory, sync_engine_of
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.settings import Settings


class Diversion:
    def __init__(
        self, stack: ExitStack, new_database: Callable[[], AbstractContextManager[URL]], temporary: Path
    ) -> None:
        """`stack` undoes it all. SQLite files beneath `temporary` are the tests' own."""
        self._stack, self._new_database, self._temporary = stack, new_database, temporary.resolve()
        # By the real database: the one that stands in for it, and the settings of its engines.
        self._places: dict[Hashable, tuple[URL, Settings]] = {}
        self._stand_ins: dict[Engine, Engine | AsyncEngine] = {}
        self._ways_in: dict[str, Any] = {"connect": Engine.connect, "raw_connection": Engine.raw_connection}
        # Kept, since the app may catch the error, or answer it with a 500 that the test expects.
        self.refusals: list[str] = []

    def divert(self, engine: Engine, settings: Settings) -> Engine | AsyncEngine:
        """Gives an engine for the scratch database, which all engines of one real database share."""
        if engine not in self._stand_ins:
            # `execution_options()` gives a view of an engine, which has a pool in common with it.
            if (parent := getattr(engine, "_proxied", None)) is not None:
                stand_in, names = self.divert(parent, settings), ["url", "dialect"]
            else:
                stand_in, names = self._stand_in(engine, settings), ["url", "dialect", "pool"]
            self._stand_ins[engine] = stand_in
            for name in names:
                self._stack.callback(setattr, engine, name, getattr(engine, name))
                setattr(engine, name, getattr(sync_engine_of(stand_in), name))
            # Through the engine, which has another pool if the app has disposed of it.
            self._stack.callback(lambda: engine.pool.dispose())
        return self._stand_ins[engine]

    def divert_replica(self, replica: Engine, primary: Engine, settings: Settings) -> None:
        self._places[_address(replica)] = primary.url, settings
        self.divert(replica, settings)

    @contextmanager
    def guarding(self, unknown: Callable[[Engine], None] | None = None) -> Iterator[None]:
        """Meanwhile, an engine of a database that has no stand-in is refused, or given to `unknown`."""

        def guarded(method: Callable[[Engine], Any]) -> Callable[[Engine], Any]:
            def connect(engine: Engine) -> Any:
                self._admit(engine, unknown or self._refuse)
                return method(engine)

            return connect

        ways: dict[str, Any] = {name: guarded(way) for name, way in self._ways_in.items()}
        with mock.patch.multiple(Engine, **ways):
            yield

    def _admit(self, engine: Engine, unknown: Callable[[Engine], None]) -> None:
        if engine in self._stand_ins:
            return
        root = engine
        while hasattr(root, "_proxied"):
            root = root._proxied
        if root in self._stand_ins:
            self.divert(engine, Settings())
        elif (place := self._places.get(_address(root))) is not None:
            self.divert(engine, place[1])
        elif not self._is_harmless(engine.url):
            unknown(engine)

    def _is_harmless(self, url: URL) -> bool:
        if url.get_backend_name() == "sqlite":
            return is_in_memory(url) or Path(url.database or "").resolve().is_relative_to(self._temporary)
        return any(url.database == scratch.database for scratch, _ in self._places.values())

    def _refuse(self, engine: Engine) -> None:
        self.refusals.append(
            f"The test tried to connect to {engine.url.set(query={})!r}, which is not isolated. "
            "Override the dependency that uses it, or register its models with database="
        )
        raise ConfigurationError(self.refusals[-1])

    def _stand_in(self, engine: Engine, settings: Settings) -> Engine | AsyncEngine:
        if (address := _address(engine)) not in self._places:
            # Making a database connects to its server, which nothing else may.
            with self.guarding(lambda _: None):
                self._places[address] = self._stack.enter_context(self._new_database()), settings
        url, dialect = self._places[address][0], engine.dialect
        if url.get_backend_name() == dialect.name:
            url = url.set(drivername=f"{dialect.name}+{dialect.driver}")
        if dialect.is_async and not url.get_dialect().is_async:
            is_sqlite = url.get_backend_name() == "sqlite"
            url = url.set(drivername="sqlite+aiosqlite" if is_sqlite else "postgresql+psycopg_async")
        made = create_owned_engine(url, settings.model_copy(update={"pgbouncer": False}), settings.pool_size)
        stand_in = sync_engine_of(made)
        if dialect.is_async:
            # Such a connection belongs to one event loop, and a test may have a loop beside the app's.
            pool = stand_in.pool
            stand_in.pool = NullPool(pool._creator, dialect=stand_in.dialect, _dispatch=pool.dispatch)
        _copy_customs(engine, stand_in)
        self._stack.callback(lambda: stand_in.pool.dispose())
        return made


def _address(engine: Engine) -> Hashable:
    url = engine.url
    if is_in_memory(url):
        return engine
    if url.get_backend_name() == "sqlite":
        return Path(url.database or "").resolve()
    return url.host or url.query.get("host"), url.port or 5432, url.database


def _copy_customs(engine: Engine, stand_in: Engine) -> None:
    for name in "_json_serializer", "_json_deserializer":
        setattr(stand_in.dialect, name, getattr(engine.dialect, name, None))
    # What the app does to a new connection, such as adding a function, is written for its own driver.
    for listener in engine.pool.dispatch.connect if engine.driver == stand_in.driver else ():
        package = getattr(listener, "func", listener).__module__.partition(".")[0]
        if package not in ("sqlalchemy", "fastapi_maniflex"):
            event.listen(stand_in, "connect", listener)
