"""Decides whose keys a statement uses when more than one `Maniflex` has registered a model.

SQLAlchemy gives a column type only a dialect. Each engine has a dialect of its own, so here a dialect
stands for its engine.
"""

from collections.abc import Hashable
from pathlib import Path
from typing import Protocol
from weakref import WeakKeyDictionary, WeakSet, ref

from sqlalchemy import URL, Connection, Dialect, Engine

from fastapi_maniflex._compat.sqlalchemy_columns import calling_instances
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.engines import is_in_memory, sync_engine_of
from fastapi_maniflex.encryption.active import active_cipher
from fastapi_maniflex.encryption.envelopes import Cipher

# The database that each engine leads to. None is one in memory, which no other engine can reach.
_addresses: WeakKeyDictionary[Dialect, Hashable | None] = WeakKeyDictionary()


class _Host(Protocol):
    """Describes what this module needs to know about a `Maniflex`."""

    @property
    def is_serving(self) -> bool: ...


class KeyOwner:
    """Records one `Maniflex`'s cipher, and the engines and databases that it uses the cipher on.

    A column outlives the `Maniflex`, so this holds the `Maniflex` and its engines weakly.
    """

    def __init__(self, cipher: Cipher, host: _Host, database: Database, *, uses_session: bool) -> None:
        self.cipher = cipher
        self.uses_session = uses_session
        self._host = ref(host)
        self._database = ref(database)
        self._was_given_engine = database.engine is not None
        self._has_stopped = False
        self._dialects: WeakSet[Dialect] = WeakSet()
        self._addresses: set[Hashable] = set()
        self.add_given_engines()

    def start(self) -> None:
        """Record that the `Maniflex` is starting, perhaps after an earlier shutdown."""
        self._has_stopped = False

    async def _close(self) -> None:
        """Record that the `Maniflex` has shut down. The runtime calls this."""
        self._has_stopped = True

    def add_given_engines(self) -> None:
        """Record the engines that the `Maniflex` was given or has made."""
        if (database := self._database()) is not None:
            for engine in (database.engine, database.replica):
                if engine is not None:
                    self.add_engine(sync_engine_of(engine))

    def add_engine(self, engine: Engine) -> None:
        """Record that the `Maniflex` uses this engine."""
        if engine.dialect in self._dialects:
            return
        address = _addresses[engine.dialect] = _address_of(engine.url)
        if address is not None:
            self._addresses.add(address)
        self._dialects.add(engine.dialect)

    def uses_engine(self, dialect: Dialect) -> bool:
        return dialect in self._dialects

    def uses_database(self, dialect: Dialect) -> bool:
        """Return whether the engine is one of this owner's, or has the same address as one of them."""
        return self.uses_engine(dialect) or _addresses.get(dialect) in self._addresses

    def belongs_to(self, database: Database) -> bool:
        return self._database() is database

    @property
    def is_serving(self) -> bool:
        host = self._host()
        return host is not None and host.is_serving

    @property
    def is_in_use(self) -> bool:
        """Whether it is serving an app, or was given its database and has not been shut down."""
        return self.is_serving or (self._was_given_engine and not self._has_stopped)

    @property
    def awaits_session(self) -> bool:
        """Whether it has only `session=` and has not seen a session yet, so that its database is unknown."""
        return not (self._was_given_engine or self._dialects or self._has_stopped)

    @property
    def is_gone(self) -> bool:
        """Whether the `Maniflex` and all of its engines have been garbage collected."""
        return self._host() is None and not self._dialects


def possible_owners(owners: list[KeyOwner], dialect: Dialect) -> list[KeyOwner]:
    """Return the owners whose keys a statement on this engine may need, in order of registration.

    More than one means that nothing tells them apart.
    """
    if len(owners) <= 1:
        return owners
    cipher = active_cipher.get()
    caller = next((owner for owner in owners if owner.cipher is cipher), None)
    if caller is not None and caller.uses_engine(dialect):
        return [caller]

    remember_address(dialect)
    for owner in owners:
        # The pytest plugin points engines at scratch databases, which gives them new dialects.
        owner.add_given_engines()
    on_engine = [owner for owner in owners if owner.uses_engine(dialect)]
    on_database = [owner for owner in owners if owner.uses_database(dialect)]

    # A database that is in use keeps its keys, even in code that another `Maniflex` runs.
    for group in (on_engine, on_database):
        if any(owner.is_in_use for owner in group):
            if caller in group:
                return [caller]
            if caller is not None and caller.awaits_session:
                # The engine may turn out to be the caller's too.
                return [*_current(group), caller]
            return _current(group)

    if caller is not None and (caller.uses_session or caller in on_database or not on_database):
        return [caller]
    candidates = [owner for owner in owners if owner in on_database or owner.awaits_session]
    return _current(candidates or owners)


def _current(owners: list[KeyOwner]) -> list[KeyOwner]:
    """Return the owners that are serving an app. If none is, the newest has replaced the others."""
    return [owner for owner in owners if owner.is_serving] or owners[-1:]


def remember_address(dialect: Dialect) -> None:
    """Record which database an engine leads to, if that engine is running a statement now."""
    if dialect in _addresses:
        return
    for connection in calling_instances(Connection):
        if connection.dialect is dialect:
            _addresses[dialect] = _address_of(connection.engine.url)
            return


def _address_of(url: URL) -> Hashable | None:
    """Return what identifies a URL's database, whatever the driver and the user."""
    if is_in_memory(url):
        return None
    if url.get_backend_name() == "sqlite":
        return Path(url.database or "").resolve()
    host = url.host or url.query.get("host")
    port = url.port or url.query.get("port") or 5432
    return host, str(port), url.database
