"""Finds what an app serves, and the engines behind its session dependency."""

from collections.abc import Iterator
from typing import Any

from fastapi import FastAPI
from sqlalchemy import Engine
from sqlalchemy.exc import UnboundExecutionError
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session
from sqlalchemy.orm import scoped_session
from starlette.routing import Mount

from fastapi_maniflex.routing.endpoint import declaring
from fastapi_maniflex.routing.internals.routers import included_routers
from fastapi_maniflex.routing.internals.solving import Solver, afresh
from fastapi_maniflex.routing.routers import ResourceRouter
from fastapi_maniflex.runtime import Runtime


def runtimes_of(app: FastAPI) -> list[tuple[FastAPI, Runtime]]:
    """Each with the app that serves it, which may be a mounted one."""
    return list(dict.fromkeys(_runtimes(app)))


def _runtimes(app: FastAPI) -> Iterator[tuple[FastAPI, Runtime]]:
    for router, _ in included_routers(app.router):
        # Every router of ours carries the lifespan of its runtime.
        host = getattr(router.lifespan_context, "__self__", None)
        host = router.registration.host if isinstance(router, ResourceRouter) else host
        if isinstance(host, Runtime):
            yield app, host
    for route in app.routes:
        if isinstance(route, Mount) and isinstance(route.app, FastAPI):
            yield from _runtimes(route.app)


async def session_engines(app: FastAPI, runtime: Runtime) -> list[Engine]:
    """Opens a session as a request with no headers would, and asks it where each model's rows are."""
    if runtime.session is None:
        return []
    scope = {"type": "http", "method": "GET", "path": "/", "query_string": b"", "headers": [], "app": app}
    mappers: list[Any] = [
        each.model.mapper
        for each in runtime.registrations.values()
        if each.model and each.model.view is None and each.database is runtime.database
    ]
    async with afresh(scope) as request:
        solver = Solver.of("", declaring({"session": runtime.session}), [], public=False)
        session = (await solver.solve(request)).values["session"]
        session = session() if isinstance(session, scoped_session | async_scoped_session) else session
        session = session.sync_session if isinstance(session, AsyncSession) else session
        binds: list[Any] = [session.get_bind(mapper) for mapper in mappers or [None]]
    if not all(isinstance(bind, Engine) for bind in binds):
        raise UnboundExecutionError("its session is bound to an open connection, not to an engine")
    return list(dict.fromkeys(binds))
