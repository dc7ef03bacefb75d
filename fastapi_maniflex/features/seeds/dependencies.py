"""Solves the FastAPI dependencies of the hooks that a seed's rows run, although there is no request."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from starlette.responses import Response

from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.dependencies import Dependency
from fastapi_maniflex.routing.solving import OVERRIDES_KEY, SolvedRequest, isolated_request


@asynccontextmanager
async def dependency_scope(
    ctx: OperationContext, app: Any, session: Dependency | None
) -> AsyncIterator[None]:
    """Give the context a request on which dependencies can be solved, and close them after the block.

    The app's `session` dependency returns the seed's own session. Background tasks run after the commit.
    """

    async def seed_session() -> Any:
        # Another session would be outside the transaction, and on SQLite would wait for it.
        return ctx.derive(ctx.catalog.resources[App], Operation.ACTION, None).session

    overrides = {session: seed_session} if session else {}
    async with isolated_request({**ctx.request.scope, "app": app, OVERRIDES_KEY: overrides}) as ctx.request:
        yield
        if tasks := SolvedRequest(ctx.request, {}).finish(Response()).background:
            ctx.after_commit(tasks)
