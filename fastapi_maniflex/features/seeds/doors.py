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
from fastapi_maniflex.pipeline.state.transaction import Part
from fastapi_maniflex.routing.endpoint import Endpoint
from fastapi_maniflex.routing.internals.solving import (
    OVERRIDES_KEY,
    PRINCIPAL,
    Resolved,
    Solver,
    afresh,
    overrides_of,
)
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import Served

_LEFT_OUT = ("authorized", "responded", "closing")


class SystemDoors(GivenPrincipal):
    def __init__(self, registration: Registration, app: Any) -> None:
        self._registration, self._app = registration, app
        self._resolved: Resolved | None = None

    @cached_property
    def _endpoint(self) -> Endpoint:
        target = self._registration
        hooks = [hook for hook in target.hooks if hook.step not in (Step.AUTH, Step.RESPONSE)]
        inserts = [each for each in target.additions.inserts if each.in_parts and each.place not in _LEFT_OUT]
        additions = replace(target.additions, inserts=inserts)
        return Endpoint(
            target.host, target.cls, target.steps, Served(Operation.CREATE), hooks, Public, additions
        )

    @cached_property
    def _solver(self) -> Solver:
        solver = Solver.of(self._registration.path, self._endpoint.function, (), public=False)
        return solver.dropping(PRINCIPAL).dropping("session").dropping(Step.RESPONSE)

    @asynccontextmanager
    async def opened(self, ctx: Context) -> AsyncIterator[None]:
        """While it is open, the dependencies of hooks can be resolved."""

        async def own_session() -> Any:
            # Another session would be outside the transaction, and on SQLite would wait for it.
            return ctx._as(ctx._call.catalog.entries[App], Operation.ACTION, None).session

        session = self._registration.host.session
        added = {"app": self._app, OVERRIDES_KEY: {session: own_session} if session else {}}
        async with afresh({**ctx.request.scope, **added}) as ctx.request:
            yield
            if self._resolved and (tasks := self._resolved.finish(Response()).background):
                ctx.after_commit(tasks)

    async def open_part(self, ctx: Context, part: Part) -> tuple[Context, list[Any], list[Any]]:
        if self._resolved is None or self._solver.is_route_bound:
            request, body = Request(dict(ctx.request.scope)), part.item | part.forced
            request._body = to_json(body)
            self._resolved = await self._solver.solve_beside(ctx.request, request, body)
        own = Context(ctx._call, part.entry, part.operation, self._resolved.request, None)
        own._part, own.state = part, dict(ctx.state)
        return own, *self._endpoint.stages(self._resolved.values, for_part=True)

    def is_bare(self, ctx: Context, part: Part, items: Collection[Any]) -> bool:
        endpoint = self._endpoint
        return not (
            endpoint.hooks
            or any(insert.concerns(item) for insert in endpoint.inserts for item in items)
            or not (endpoint.steps - {self._registration.steps.auth}).isdisjoint(overrides_of(ctx.request))
        )
