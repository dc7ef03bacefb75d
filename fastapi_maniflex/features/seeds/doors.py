"""Takes a seed's rows through their model's create, without the parts that concern a caller or a reply."""

from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

from pydantic_core import to_json
from starlette.requests import Request
from starlette.responses import Response

from fastapi_maniflex.access.permissions import Public
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.operations import Operation, Step
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.runner import GivenPrincipal
from fastapi_maniflex.pipeline.state.transaction import RowOperation
from fastapi_maniflex.routing.endpoint import Endpoint
from fastapi_maniflex.routing.internals.solving import (
    OVERRIDES_KEY,
    PRINCIPAL,
    DependencySolver,
    SolvedRequest,
    isolated_request,
    overrides_of,
)
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import RouteKey

_LEFT_OUT = ("authorized", "responded", "closing")


class SystemDoors(GivenPrincipal):
    def __init__(self, registration: Registration, app: Any) -> None:
        self._registration, self._app = registration, app
        self._resolved: SolvedRequest | None = None

    @cached_property
    def _endpoint(self) -> Endpoint:
        target = self._registration
        hooks = [hook for hook in target.hooks if hook.step not in (Step.AUTH, Step.RESPONSE)]
        inserts = [
            each for each in target.extensions.stages if each.runs_for_rows and each.place not in _LEFT_OUT
        ]
        extensions = replace(target.extensions, stages=inserts)
        return Endpoint(
            target.host, target.cls, target.steps, RouteKey(Operation.CREATE), hooks, Public, extensions
        )

    @cached_property
    def _solver(self) -> DependencySolver:
        solver = DependencySolver.of(self._registration.path, self._endpoint.function, (), public=False)
        return solver.dropping(PRINCIPAL).dropping("session").dropping(Step.RESPONSE)

    @asynccontextmanager
    async def opened(self, ctx: Context) -> AsyncIterator[None]:
        """While it is open, the dependencies of hooks can be resolved."""

        async def own_session() -> Any:
            # Another session would be outside the transaction, and on SQLite would wait for it.
            return ctx._as(ctx._call.catalog.resources[App], Operation.ACTION, None).session

        session = self._registration.host.session
        added = {"app": self._app, OVERRIDES_KEY: {session: own_session} if session else {}}
        async with isolated_request({**ctx.request.scope, **added}) as ctx.request:
            yield
            if self._resolved and (tasks := self._resolved.finish(Response()).background):
                ctx.after_commit(tasks)

    async def open_row(self, ctx: Context, part: RowOperation) -> tuple[Context, list[Any], list[Any]]:
        if self._resolved is None or self._solver.is_route_bound:
            request, body = Request(dict(ctx.request.scope)), part.item | part.forced
            request._body = to_json(body)
            self._resolved = await self._solver.solve_for_subrequest(ctx.request, request, body)
        own = Context(ctx._call, part.resource, part.operation, self._resolved.request, None)
        own._part, own.state = part, dict(ctx.state)
        return own, *self._endpoint.stages(self._resolved.values, for_part=True)

    def is_bare(self, ctx: Context, part: RowOperation, items: Collection[Any]) -> bool:
        endpoint = self._endpoint
        return not (
            endpoint.hooks
            or any(insert.has_work_for(item) for insert in endpoint.feature_stages for item in items)
            or not (endpoint.steps - {self._registration.steps.auth}).isdisjoint(overrides_of(ctx.request))
        )
