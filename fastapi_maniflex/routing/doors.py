"""Puts a caller through another model's Auth step, as if it had asked that model's own route."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from fastapi.exceptions import RequestValidationError
from sqlalchemy.exc import SQLAlchemyError
from starlette.exceptions import HTTPException
from starlette.requests import Request

from fastapi_maniflex.pipeline.catalog import Entry
from fastapi_maniflex.pipeline.checkpoints import authorize, require_identity
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.rules import forbidden
from fastapi_maniflex.pipeline.runner import run_guards
from fastapi_maniflex.pipeline.vocabulary import Operation, Step
from fastapi_maniflex.routing.internals.routers import Mounting, mountings
from fastapi_maniflex.routing.internals.solving import Solver
from fastapi_maniflex.routing.registration import ROUTES, Registration

logger = logging.getLogger("fastapi_maniflex")


class _Site:
    """Where one app has included each model, and the guards of each such place."""

    def __init__(self, app: Any) -> None:
        self.mountings = mountings(app.router)
        self.solvers: dict[tuple[Registration, Operation, Mounting | None], Solver] = {}


class Doors:
    def __init__(self, registrations: Mapping[type[Any], Registration]) -> None:
        self._registrations = registrations
        self._sites: WeakKeyDictionary[Any, _Site] = WeakKeyDictionary()

    async def enter(self, ctx: Context, entry: Entry, operation: Operation) -> Context:
        target = self._registrations[entry.model.cls]
        places = self._site(ctx).mountings.get(id(target.router))
        if not places and target.is_included:
            raise forbidden(f"{target.name} is served by another app, whose guards cannot be checked here")
        refusals = []
        # The caller could have chosen any of these places, so one that lets it in is enough.
        for place in places or [Mounting("", ())]:
            try:
                return await self._pass(ctx, entry, operation, place)
            except HTTPException as refusal:
                refusals.append(refusal)
        raise refusals[0]

    async def identify(self, ctx: Context, entry: Entry) -> Context:
        source, target = self._registrations[ctx.model], self._registrations[entry.model.cls]
        same_login = target.options.auth in (None, source.options.auth) and not self._is_overridden(
            ctx, target
        )
        if same_login and _auth_hooks(target, Operation.READ) <= _auth_hooks(source, ctx.operation):
            return ctx
        return await self._pass(ctx, entry, Operation.READ, None)

    async def _pass(
        self, ctx: Context, entry: Entry, operation: Operation, place: Mounting | None
    ) -> Context:
        """With no `place`, only find out who the caller is to this model."""
        target = self._registrations[entry.model.cls]
        endpoint, view = target.endpoint(operation), ctx._as(entry, operation, None)
        guards = [*place.dependencies, *target.router.dependencies] if place else []
        unknown = forbidden(f"the guards of {target.name} cannot be checked from {ctx.model.__name__}")
        try:
            if guards or target.options.auth or endpoint.has_auth_hooks or self._is_overridden(ctx, target):
                prefix = place.prefix if place else ""
                view.request = _imagined(ctx, target, operation, prefix)
                view.state = dict(ctx.state)
                solver = self._solver(ctx, target, operation, place, guards)
                values = (await solver.solve_beside(ctx.request, view.request)).values
                view.principal = endpoint.principal_in(values)
                stages = endpoint.auth_stages(values)
                await run_guards(view, [stage for stage in stages if place or stage is not require_identity])
        except HTTPException as error:
            if error.status_code in (401, 403, 429) or error.status_code >= 500:
                raise
            raise unknown from error
        except SQLAlchemyError:
            raise
        except Exception as error:
            if not isinstance(error, RequestValidationError):
                logger.exception("A guard of %s failed when it was reached through a relation", target.name)
            raise unknown from error
        if view.response is not None or view.query.filters:
            # A hook answered, or narrowed a list in a way that a relation cannot follow.
            raise unknown
        if place:
            await authorize(view)
        return view

    def _solver(
        self,
        ctx: Context,
        target: Registration,
        operation: Operation,
        place: Mounting | None,
        guards: Sequence[Any],
    ) -> Solver:
        solvers = self._site(ctx).solvers
        if (target, operation, place) not in solvers:
            endpoint = target.endpoint(operation)
            path = (place.prefix if place else "") + target.route_path(operation)
            public = place is None or endpoint.is_public
            solvers[target, operation, place] = Solver.of(path, endpoint.auth_function, guards, public=public)
        return solvers[target, operation, place]

    def _site(self, ctx: Context) -> _Site:
        app = ctx.request.app
        return self._sites.get(app) or self._sites.setdefault(app, _Site(app))

    def _is_overridden(self, ctx: Context, target: Registration) -> bool:
        return target.steps.auth in getattr(ctx.request.app, "dependency_overrides", ())


def _auth_hooks(registration: Registration, operation: Operation) -> set[Any]:
    return {hook for hook in registration.endpoint(operation).hooks if hook.step is Step.AUTH}


def _imagined(ctx: Context, target: Registration, operation: Operation, prefix: str) -> Request:
    """The caller's request, sent to another model. It has no key, so a guard that needs one refuses."""
    real = ctx.request
    own_key = {field.name for field in ctx._entry.model.key} if ctx._has_key else set()
    parameters = {name: value for name, value in real.path_params.items() if name not in own_key}
    path = re.sub(
        r"\{(\w+)[^}]*\}",
        lambda found: str(parameters.get(found[1], found[0])),
        prefix + target.route_path(operation),
    )
    path = real.scope.get("root_path", "") + path
    function = target.endpoint(operation).function
    route = next(
        (route for route in target.router.routes if getattr(route, "endpoint", None) is function), None
    )
    where = {
        "path": path,
        "raw_path": path.encode(),
        "path_params": parameters,
        "route": route,
        "endpoint": function,
    }
    return Request({**real.scope, **where, "method": ROUTES[operation].method})
