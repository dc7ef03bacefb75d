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
from fastapi_maniflex.pipeline.checkpoints import authorize
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.rules import forbidden
from fastapi_maniflex.pipeline.runner import run_guards
from fastapi_maniflex.pipeline.vocabulary import Operation
from fastapi_maniflex.routing.internals.routers import Mounting, included_routers
from fastapi_maniflex.routing.internals.solving import Solver, overrides_of
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.variants import ROUTES

logger = logging.getLogger("fastapi_maniflex")


class _Site:
    """Where one app has included each model, and the guards of each such place."""

    def __init__(self, app: Any) -> None:
        # By the `id` of each router, the least guarded first.
        self.mountings: dict[int, list[Mounting]] = {}
        for router, place in sorted(included_routers(app.router), key=lambda pair: len(pair[1].dependencies)):
            self.mountings.setdefault(id(router), []).append(place)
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

    async def identify(self, ctx: Context, entry: Entry, operation: Operation) -> None:
        source, target = self._registrations[ctx.model], self._registrations[entry.model.cls]
        shares_login = target is source or (
            target.options.auth in (None, source.options.auth) and not self._is_overridden(ctx, target)
        )
        # With no login but a hook, the hook's principal is all there is.
        view = ctx._as(entry, operation, (ctx._signed_in or ctx.principal) if shares_login else None)
        # Known before its hooks run, since they may use the repository too.
        views = ctx._call.views
        views[entry, operation] = view
        if not shares_login or target.endpoint(operation).has_auth_hooks:
            try:
                await self._run_auth(ctx, view, None)
            except BaseException:
                del views[entry, operation]
                raise
        view.principal, view._known_scope = entry.access.with_permissions(view.principal), None

    async def _pass(self, ctx: Context, entry: Entry, operation: Operation, place: Mounting) -> Context:
        target, view = self._registrations[entry.model.cls], ctx._as(entry, operation, None)
        is_guarded = place.dependencies or target.router.dependencies or target.options.auth
        if is_guarded or target.endpoint(operation).has_auth_hooks or self._is_overridden(ctx, target):
            await self._run_auth(ctx, view, place)
        await authorize(view)
        return view

    async def _run_auth(self, ctx: Context, view: Context, place: Mounting | None) -> None:
        """With no `place`, only the login and the hooks run."""
        target, operation = self._registrations[view.model], view.operation
        endpoint = target.endpoint(operation)
        guards = [*place.dependencies, *target.router.dependencies] if place else []
        unknown = forbidden(f"the guards of {target.name} cannot be checked from {ctx.model.__name__}")
        view.request, view.state = (
            _imagined(ctx, target, operation, place.prefix if place else ""),
            dict(ctx.state),
        )
        try:
            solver = self._solver(ctx, target, operation, place, guards)
            values = (await solver.solve_beside(ctx.request, view.request)).values
            view.principal = view._signed_in = view.principal or endpoint.principal_in(values)
            await run_guards(view, endpoint.auth_stages(values))
        except HTTPException as error:
            if error.status_code in (401, 403, 429) or error.status_code >= 500:
                raise
            raise unknown from error
        except SQLAlchemyError:
            raise
        except Exception as error:
            if not isinstance(error, RequestValidationError):
                logger.exception("A guard of %s failed when it was reached from another model", target.name)
            raise unknown from error
        if view.response is not None or view.query.filters:
            # A hook answered, or narrowed a list in a way that a relation cannot follow.
            raise unknown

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
        return target.steps.auth in overrides_of(ctx.request)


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
