"""Puts a caller through another model's Auth step, as if it had asked that model's own route."""

import logging
import re
from collections.abc import Awaitable, Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from fastapi.exceptions import RequestValidationError
from pydantic_core import to_json
from sqlalchemy.exc import SQLAlchemyError
from starlette.exceptions import HTTPException
from starlette.requests import Request

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.guards import authorize
from fastapi_maniflex.pipeline.hooks import Stage
from fastapi_maniflex.pipeline.runner import run_auth_stages
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import FeatureStage
from fastapi_maniflex.pipeline.state.transaction import RowOperation
from fastapi_maniflex.query.values import key_text
from fastapi_maniflex.routing.internals.routers import IncludePoint, included_routers
from fastapi_maniflex.routing.internals.solving import NO_BODY, DependencySolver, overrides_of
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import ROUTES

logger = logging.getLogger("fastapi_maniflex")

T = TypeVar("T")

NOT_INCLUDED = IncludePoint("", ())


class _AppRoutes:
    """Where one app has included each model, and the guards of each such place."""

    def __init__(self, app: Any) -> None:
        # By the `id` of each router, the least guarded first.
        self.mountings: dict[int, list[IncludePoint]] = {}
        for router, place in sorted(included_routers(app.router), key=lambda pair: len(pair[1].dependencies)):
            self.mountings.setdefault(id(router), []).append(place)
        self.solvers: dict[Hashable, DependencySolver] = {}


class RouteAuthorizer:
    def __init__(self, registrations: Mapping[type[Any], Registration]) -> None:
        self._registrations = registrations
        self._sites: WeakKeyDictionary[Any, _AppRoutes] = WeakKeyDictionary()

    async def authorize(self, ctx: Context, resource: CompiledResource, operation: Operation) -> Context:
        target = self._registrations[resource.model.cls]
        return await _at_any(
            self.include_points(ctx.request.app, target), partial(self._pass, ctx, resource, operation)
        )

    async def open_row(self, ctx: Context, part: RowOperation) -> tuple[Context, list[Stage], list[Stage]]:
        target = self._registrations[part.resource.model.cls]
        endpoint, notes = target.endpoint(part.operation), ctx._call.notes

        async def solve(place: IncludePoint) -> tuple[Request, dict[str, Any]]:
            request = _synthetic_request(ctx, target, part.operation, place.prefix, part.key)
            request._body = to_json(part.item) if part.operation in WITH_BODY else b""
            solver = self._whole_solver(ctx, target, part.operation, place)
            if solver.is_route_bound or solver not in notes:
                notes[solver] = (
                    await solver.solve_for_subrequest(ctx.request, request, part.item or NO_BODY)
                ).values
            return request, notes[solver]

        request, values = await _at_any(self.include_points(ctx.request.app, target), solve)
        own = Context(ctx._call, part.resource, part.operation, request, endpoint.principal_in(values))
        own._part, own._given_key, own.state = part, part.key, dict(ctx.state)
        return own, *endpoint.stages(values, for_part=True)

    def is_bare(self, ctx: Context, part: RowOperation, items: Collection[Any]) -> bool:
        target = self._registrations[part.resource.model.cls]
        endpoint = target.endpoint(part.operation)

        def has_work(insert: FeatureStage) -> bool:
            # An upsert's request has passed what guards a create, and not what guards an update.
            is_passed = insert.place != "authorized" or insert.applies_to(ctx.operation, ctx._action)
            return not is_passed or any(map(insert.has_work_for, items))

        return not (
            endpoint.hooks
            or any(has_work(each) for each in endpoint.feature_stages if each.runs_for_rows)
            or not (endpoint.steps - {target.steps.auth}).isdisjoint(overrides_of(ctx.request))
            or any(
                self._whole_solver(ctx, target, part.operation, place).is_route_bound
                for place in self.include_points(ctx.request.app, target)
            )
        )

    def include_points(self, app: Any, target: Registration) -> list[IncludePoint]:
        places = self._site(app).mountings.get(id(target.router))
        if not places and target.is_included:
            raise forbidden(f"{target.name} is served by another app, whose guards cannot be checked here")
        return places or [NOT_INCLUDED]

    def _whole_solver(
        self, ctx: Context, target: Registration, operation: Operation, place: IncludePoint
    ) -> DependencySolver:
        endpoint, solvers = target.endpoint(operation), self._site(ctx.request.app).solvers
        is_overridden = not endpoint.steps.isdisjoint(overrides_of(ctx.request))
        if (key := (endpoint, place, is_overridden)) not in solvers:
            path = place.prefix + target.route_path(operation)
            guards: list[Any] = [*place.dependencies, *target.router.dependencies]
            whole = DependencySolver.of(path, endpoint.function, guards, public=endpoint.is_public)
            solvers[key] = whole if is_overridden else whole.without(endpoint.steps)
        return solvers[key]

    async def authenticate(self, ctx: Context, resource: CompiledResource, operation: Operation) -> None:
        source, target = self._registrations[ctx._entry.model.cls], self._registrations[resource.model.cls]
        shares_login = target is source or (
            target.options.auth in (None, source.options.auth) and not self._is_overridden(ctx, target)
        )
        # With no login but a hook, the hook's principal is all there is.
        view = ctx._as(resource, operation, (ctx._signed_in or ctx.principal) if shares_login else None)
        # Known before its hooks run, since they may use the repository too.
        views = ctx._call.callers
        views[resource, operation] = view
        if not shares_login or target.endpoint(operation).has_auth_hooks:
            try:
                await self._run_auth(ctx, view, None)
            except BaseException:
                del views[resource, operation]
                raise
        view.principal, view._known_scope = resource.access.with_permissions(view.principal), None

    async def _pass(
        self, ctx: Context, resource: CompiledResource, operation: Operation, place: IncludePoint
    ) -> Context:
        target, view = self._registrations[resource.model.cls], ctx._as(resource, operation, None)
        is_guarded = place.dependencies or target.router.dependencies or target.options.auth
        if is_guarded or target.endpoint(operation).has_auth_hooks or self._is_overridden(ctx, target):
            await self._run_auth(ctx, view, place)
        await authorize(view)
        return view

    async def _run_auth(self, ctx: Context, view: Context, place: IncludePoint | None) -> None:
        """With no `place`, only the login and the hooks run."""
        target, operation = self._registrations[view._entry.model.cls], view.operation
        endpoint = target.endpoint(operation)
        guards = [*place.dependencies, *target.router.dependencies] if place else []
        unknown = forbidden(f"the guards of {target.name} cannot be checked from {ctx._entry.model.name}")
        view.request, view.state = (
            _synthetic_request(ctx, target, operation, place.prefix if place else ""),
            dict(ctx.state),
        )
        try:
            solver = self._solver(ctx, target, operation, place, guards)
            values = (await solver.solve_for_subrequest(ctx.request, view.request)).values
            view.principal = view._signed_in = view.principal or endpoint.principal_in(values)
            await run_auth_stages(view, endpoint.auth_stages(values))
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
        place: IncludePoint | None,
        guards: Sequence[Any],
    ) -> DependencySolver:
        solvers = self._site(ctx.request.app).solvers
        if (target, operation, place) not in solvers:
            endpoint = target.endpoint(operation)
            path = (place.prefix if place else "") + target.route_path(operation)
            public = place is None or endpoint.is_public
            solvers[target, operation, place] = DependencySolver.of(
                path, endpoint.auth_function, guards, public=public
            )
        return solvers[target, operation, place]

    def _site(self, app: Any) -> _AppRoutes:
        return self._sites.get(app) or self._sites.setdefault(app, _AppRoutes(app))

    def _is_overridden(self, ctx: Context, target: Registration) -> bool:
        return target.steps.auth in overrides_of(ctx.request)


async def _at_any(places: Sequence[IncludePoint], attempt: Callable[[IncludePoint], Awaitable[T]]) -> T:
    """The caller could have chosen any of these places, so one that lets it in is enough."""
    refusals = []
    for place in places:
        try:
            return await attempt(place)
        except HTTPException as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _synthetic_request(
    ctx: Context, target: Registration, operation: Operation, prefix: str, key: Key | None = None
) -> Request:
    """The caller's request, sent to another route. With no `key`, a guard that needs one refuses."""
    real = ctx.request
    own_key = {field.name for field in ctx._entry.model.key} if ctx._has_key else set()
    parameters = {name: value for name, value in real.path_params.items() if name not in own_key}
    if key is not None and target.model is not None:
        spelled = [key_text((part,)) for part in key]
        parameters |= {field.name: text for field, text in zip(target.model.key, spelled, strict=True)}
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
