"""Keeps concurrent requests from sharing one of the app's sessions, and so one transaction."""

import inspect
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from contextvars import ContextVar
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import anyio
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session
from sqlalchemy.orm import Session, scoped_session
from sqlalchemy.util import ThreadLocalRegistry

from fastapi_maniflex.db.connection.queues import FairSemaphore
from fastapi_maniflex.db.connection.threads import DatabaseThreads

_WAIT_SECONDS = 30

_locks: WeakKeyDictionary[Session | AsyncSession, FairSemaphore] = WeakKeyDictionary()
# The session that the current task has locked. Work that it starts, such as a subrequest, may use it too.
_locked: ContextVar[object] = ContextVar("maniflex_locked_session", default=None)
_current: ContextVar["RequestSessions | None"] = ContextVar("maniflex_request_sessions", default=None)


class RequestSessions:
    """The app's sessions of one request, from before its dependencies run until after they are closed."""

    def __init__(self, threads: DatabaseThreads) -> None:
        self.began = time.monotonic_ns()
        self.is_open = True
        # For each thread-local `scoped_session`, the session that it has given to this request.
        self.by_registry: dict[object, Session] = {}
        self._threads = threads
        self._held = AsyncExitStack()
        self._outer = _current.get()
        _current.set(self)

    async def hold(self, session: Any) -> Any:
        """Take sole use of a session until `close`. A dependency's teardown may close the session."""
        return await self._held.enter_async_context(exclusive_use(session))

    async def close(self) -> None:
        # Background work has a copy of the context variable, and must not use the closed sessions.
        self.is_open = False
        _current.set(self._outer)
        async with self._held:
            for session in self.by_registry.values():
                with anyio.CancelScope(shield=True):
                    await self._threads.run(session.close)


class _RequestRegistry(ThreadLocalRegistry[Session]):
    """A thread-local registry that, during one of our requests, keeps a session for that request instead.

    Requests share threads, so they would otherwise share sessions.
    """

    def __init__(self, original: ThreadLocalRegistry[Session]) -> None:
        super().__init__(original.createfunc)
        self.registry = original.registry
        self._installed = time.monotonic_ns()

    def _sessions(self) -> dict[object, Session] | None:
        request = _current.get()
        # An earlier request's dependencies may have prepared the thread's session, so it goes on with that.
        if request is None or not request.is_open or request.began < self._installed:
            return None
        return request.by_registry

    def __call__(self) -> Session:
        if (sessions := self._sessions()) is None:
            return super().__call__()
        if self not in sessions:
            sessions[self] = self.createfunc()
        return sessions[self]

    def has(self) -> bool:
        sessions = self._sessions()
        return super().has() if sessions is None else self in sessions

    def set(self, obj: Session) -> None:
        if (sessions := self._sessions()) is None:
            super().set(obj)
        else:
            sessions[self] = obj

    def clear(self) -> None:
        if (sessions := self._sessions()) is None:
            super().clear()
        else:
            sessions.pop(self, None)


def scope_to_requests(dependency: Any) -> None:
    """Make each thread-local `scoped_session` that a dependency names keep a session for each request."""
    for value in _named_by(dependency):
        _install_registry(value)


def _named_by(function: Any) -> Iterator[Any]:
    """Yield the variables that a function's code names, also those that it reads from a module."""
    function = inspect.unwrap(function)
    # Raised for an object that is not a function, and for a variable that has no value yet.
    with suppress(TypeError, ValueError):
        variables = inspect.getclosurevars(function)
        for value in (*variables.nonlocals.values(), *variables.globals.values()):
            yield value
            if isinstance(value, ModuleType):
                yield from map(vars(value).get, function.__code__.co_names)


def _install_registry(value: Any) -> None:
    if isinstance(value, scoped_session) and type(value.registry) is ThreadLocalRegistry:
        value.registry = _RequestRegistry(value.registry)


@asynccontextmanager
async def exclusive_use(session: Any) -> AsyncIterator[Any]:
    """Wait until no other request uses a session, and yield it. A scoped session yields its current one."""
    if isinstance(session, scoped_session | async_scoped_session):
        _install_registry(session)
        session = session()
    if not isinstance(session, Session | AsyncSession) or _locked.get() is session:
        yield session
        return
    lock = _locks.get(session) or _locks.setdefault(session, FairSemaphore(1, _WAIT_SECONDS))
    await lock.acquire()
    outer = _locked.get()
    _locked.set(session)
    try:
        yield session
    finally:
        _locked.set(outer)
        lock.release()


async def hold_for_request(session: Any) -> Any:
    """Give the current request sole use of what the `session=` dependency returned, until it ends."""
    request = _current.get()
    return session if request is None or session is None else await request.hold(session)
