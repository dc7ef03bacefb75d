"""Finds the engines and stores behind an app's dependencies."""

from collections.abc import Iterator
from typing import Any

from fastapi import FastAPI
from fastapi.routing import iter_route_contexts
from sqlalchemy import Engine
from sqlalchemy.exc import UnboundExecutionError
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session
from sqlalchemy.orm import scoped_session

from fastapi_maniflex.discovery import apps_in
from fastapi_maniflex.routing.dependencies import function_depending_on
from fastapi_maniflex.routing.solving import DependencySolver, isolated_request
from fastapi_maniflex.runtime import Runtime
from fastapi_maniflex.stores.base import Store


def dependency_stores(app: FastAPI) -> Iterator[Store]:
    """Yield the stores of dependencies such as `WebhookReceiver`, which no `Maniflex` knows about."""
    for serving_app, _ in apps_in(app):
        nodes = [getattr(route, "dependant", None) for route in iter_route_contexts(serving_app.routes)]
        while nodes:
            if (node := nodes.pop()) is not None:
                call = serving_app.dependency_overrides.get(node.call, node.call)
                if call is node.call:
                    nodes += node.dependencies
                if isinstance(store := getattr(call, "_store", None), Store):
                    yield store


async def session_engines(app: FastAPI, runtime: Runtime) -> list[Engine]:
    """Return the engines that the `session=` dependency binds the models to.

    The session is opened as it would be for a request with no headers.
    """
    if runtime.session is None:
        return []
    scope = {"type": "http", "method": "GET", "path": "/", "query_string": b"", "headers": [], "app": app}
    mappers: list[Any] = [
        registration.model.mapper
        for registration in runtime.registrations.values()
        if registration.model
        and registration.model.view is None
        and registration.database is runtime.database
    ]
    async with isolated_request(scope) as request:
        function = function_depending_on({"session": runtime.session})
        solver = DependencySolver.of("", function, [], public=False)
        session = (await solver.solve(request)).values["session"]
        session = session() if isinstance(session, scoped_session | async_scoped_session) else session
        session = session.sync_session if isinstance(session, AsyncSession) else session
        binds: list[Any] = [session.get_bind(mapper) for mapper in mappers or [None]]
    if not all(isinstance(bind, Engine) for bind in binds):
        raise UnboundExecutionError("its session is bound to an open connection, not to an engine")
    return list(dict.fromkeys(binds))
