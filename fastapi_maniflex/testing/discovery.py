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
from fastapi_maniflex.routing.internals.solving import DependencySolver, isolated_request
from fastapi_maniflex.runtime import Runtime
from fastapi_maniflex.stores.base import Store


def dependency_stores(app: FastAPI) -> Iterator[Store]:
    """Those of dependencies such as `WebhookReceiver`, which are declared to no `Maniflex`."""
    for serving, _ in apps_in(app):
        nodes = [getattr(route, "dependant", None) for route in iter_route_contexts(serving.routes)]
        while nodes:
            if (node := nodes.pop()) is not None:
                call = serving.dependency_overrides.get(node.call, node.call)
                nodes += node.dependencies if call is node.call else ()
                if isinstance(store := getattr(call, "_store", None), Store):
                    yield store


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
    async with isolated_request(scope) as request:
        solver = DependencySolver.of(
            "", function_depending_on({"session": runtime.session}), [], public=False
        )
        session = (await solver.solve(request)).values["session"]
        session = session() if isinstance(session, scoped_session | async_scoped_session) else session
        session = session.sync_session if isinstance(session, AsyncSession) else session
        binds: list[Any] = [session.get_bind(mapper) for mapper in mappers or [None]]
    if not all(isinstance(bind, Engine) for bind in binds):
        raise UnboundExecutionError("its session is bound to an open connection, not to an engine")
    return list(dict.fromkeys(binds))
