"""Keeps concurrent requests from sharing one of the app's sessions, and so one transaction."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from contextvars import ContextVar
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
# For each thread-local registry, the session that it gives to the current request.
_request_sessions: ContextVar[dict[object, Session]] = ContextVar("maniflex_request_sessions")


class _RequestRegistry(ThreadLocalRegistry[Session]):
    """A thread-local registry that, during one of our requests, gives that request's session instead."""

    def __call__(self) -> Session:
        return _request_sessions.get({}).get(self) or super().__call__()


@asynccontextmanager
async def exclusive_use(session: Any) -> AsyncIterator[Any]:
    """Wait until no other request uses a session, and yield it. A scoped session yields its current one."""
    if isinstance(session, scoped_session | async_scoped_session):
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


def session_for_request(session: Any, threads: DatabaseThreads) -> AbstractAsyncContextManager[Any]:
    """Give a request sole use of what the `session=` dependency returned, or of a session made from it."""
    if isinstance(session, scoped_session) and isinstance(session.registry, ThreadLocalRegistry):
        return _new_session(session, threads)
    return nullcontext() if session is None else exclusive_use(session)


@asynccontextmanager
async def _new_session(scoped: scoped_session[Any], threads: DatabaseThreads) -> AsyncIterator[Session]:
    """Open a session for one request from a thread-local `scoped_session`, and close it afterwards.

    All requests run on the event loop's thread, so they would otherwise get the same one. Hooks that use
    the `scoped_session` itself get this session too.
    """
    registry = scoped.registry
    if not isinstance(registry, _RequestRegistry):
        original = registry
        registry = scoped.registry = _RequestRegistry(original.createfunc)
        registry.registry = original.registry
    session = scoped.session_factory()
    if registry.has():
        # An async dependency may have left something there for the app's listeners, such as the tenant.
        session.info.update(registry().info)
    sessions: dict[object, Session] = {registry: session}
    token = _request_sessions.set(sessions)
    try:
        yield session
    finally:
        # Background work has a copy of the context variable, and must not use the closed session.
        sessions.clear()
        _request_sessions.reset(token)
        with anyio.CancelScope(shield=True):
            await threads.run(session.close)
