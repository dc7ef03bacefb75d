"""Runs a model's Auth step for a caller who has not requested that model's own route."""

import re
from collections.abc import Awaitable, Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from fastapi.exceptions import RequestValidationError
from pydantic_core import to_json
from sqlalchemy.exc import SQLAlchemyError
from starlette.exceptions import HTTPException
from starlette.requests import Request

from fastapi_maniflex._compat.fastapi.dependencies import NO_BODY
from fastapi_maniflex._compat.fastapi.requests import keep_body
from fastapi_maniflex._compat.fastapi.routers import IncludePoint, included_routers
from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.model.spec import Key, ResourceId
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.pipeline.guards import authorize
from fastapi_maniflex.pipeline.hook_context import HookContext
from fastapi_maniflex.pipeline.hooks import Stage
from fastapi_maniflex.pipeline.logs import logger
from fastapi_maniflex.pipeline.runner import run_auth_stages
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import FeatureStage
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation
from fastapi_maniflex.query.values import key_text
from fastapi_maniflex.routing.endpoint import Endpoint
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import RouteKey
from fastapi_maniflex.routing.solving import DependencySolver, overrides_of

T = TypeVar("T")

# Stands in for the include point of a model whose router no app has included.
NOT_INCLUDED = IncludePoint("", ())


class RouteAuthorizer:
    """The one authorizer: for related models, rows of a batch, MCP tools, jobs and seeds.

    It solves the target route's dependencies for a synthetic request that has the caller's credentials.
    Outside a request there are no credentials, so every model takes the transaction's principal as given.
    The `Authorizer` protocol documents the methods that the pipeline calls.
    """

    def __init__(self, registrations: Mapping[ResourceId, Registration]) -> None:
        self._registrations = registrations
        # For each app, the include points by the `id` of each router.
        self._include_points: WeakKeyDictionary[Any, dict[int, list[IncludePoint]]] = WeakKeyDictionary()
        self._solvers: dict[Hashable, DependencySolver] = {}

    async def authorize(
        self, ctx: OperationContext, resource: CompiledResource, operation: Operation
    ) -> OperationContext:
        target = self._registrations[resource.model.resource_id]

        async def authorize_at(point: IncludePoint) -> OperationContext:
            caller = ctx.derive(
                resource, operation, ctx.authenticated_as if ctx.shared.is_standalone else None
            )
            has_guards = (
                point.dependencies or target.route_dependencies(RouteKey(operation)) or target.options.auth
            )
            if not ctx.shared.is_standalone and (has_guards or _has_auth_code(ctx, target, operation)):
                await self._run_auth_step(ctx, caller, point)
            await authorize(caller)
            return caller

        return await _at_first_that_passes(self._points_for(ctx, target), authorize_at)

    async def authenticate(
        self, ctx: OperationContext, resource: CompiledResource, operation: Operation
    ) -> None:
        principal = None
        if ctx.shared.is_standalone:
            principal = ctx.authenticated_as
        elif self._has_same_dependency(ctx, resource):
            # With no auth dependency but a hook, the hook's principal is all there is.
            principal = ctx.authenticated_as or ctx.principal
        # The caller is known before its hooks run, since they may use the repository too.
        caller = ctx.shared.callers[resource, operation] = ctx.derive(resource, operation, principal)
        if not self.shares_auth(ctx, resource, operation):
            try:
                await self._run_auth_step(ctx, caller, None)
            except BaseException:
                del ctx.shared.callers[resource, operation]
                raise
        caller.principal = resource.access.with_permissions(caller.principal)
        caller.cached_scope = None

    def shares_auth(self, ctx: OperationContext, resource: CompiledResource, operation: Operation) -> bool:
        if ctx.shared.is_standalone:
            return True
        endpoint = self._registrations[resource.model.resource_id].endpoint(operation)
        return self._has_same_dependency(ctx, resource) and not endpoint.has_auth_hooks

    async def preview(
        self, ctx: OperationContext, resource: CompiledResource, key: RouteKey, point: IncludePoint
    ) -> OperationContext:
        """Raise if a route would certainly reject the caller, and otherwise return its context there.

        Unlike `authorize`, this lets the caller pass a guard that needs the row or the arguments to decide.
        Use it only to choose what to offer.
        """
        endpoint = self._registrations[resource.model.resource_id].endpoint(*key)
        caller = ctx.derive(resource, key.operation, None)
        caller.action_spec = key.action
        try:
            await run_auth_stages(caller, await self._solve_auth(ctx, caller, endpoint, point))
        except Exception as guard_error:
            _raise_if_decisive(guard_error, (401, 403))
            # The access rule can still be checked, if the auth dependency alone can be solved.
            try:
                await self._solve_auth(ctx, caller, endpoint, None, public=endpoint.is_public)
            except Exception as auth_error:
                _raise_if_decisive(auth_error, (401, 403))
                return caller
            if caller.principal is None and endpoint.has_auth_hooks:
                return caller
        await authorize(caller)
        return caller

    async def open_row(
        self, ctx: OperationContext, row: RowOperation
    ) -> tuple[OperationContext, list[Stage], list[Stage]]:
        target = self._registrations[row.resource.model.resource_id]
        endpoint = target.endpoint(row.operation, for_system=ctx.shared.is_system)
        body = row.item | row.forced if ctx.shared.is_system else row.item
        solved = ctx.shared.notes

        async def solve_at(point: IncludePoint) -> tuple[Request, dict[str, Any]]:
            request = _synthetic_request(ctx, target, endpoint, point.prefix, row.key)
            keep_body(request, to_json(body) if row.operation in WITH_BODY else b"")
            solver = self._row_solver(ctx, target, endpoint, point)
            if solver.is_route_bound or solver not in solved:
                solved[solver] = (
                    await solver.solve_for_subrequest(ctx.request, request, body or NO_BODY)
                ).values
            return request, solved[solver]

        request, values = await _at_first_that_passes(self._points_for(ctx, target), solve_at)
        row_ctx = HookContext(ctx.shared, row.resource, row.operation, request, endpoint.principal_in(values))
        row_ctx.row_operation = row
        row_ctx.given_key = row.key
        row_ctx.state = dict(ctx.state)
        return row_ctx, *endpoint.stages(values, for_row=True)

    def row_runs_code(self, ctx: OperationContext, row: RowOperation, items: Sequence[Any]) -> bool:
        target = self._registrations[row.resource.model.resource_id]
        endpoint = target.endpoint(row.operation, for_system=ctx.shared.is_system)

        def has_work(stage: FeatureStage) -> bool:
            # An upsert's request has passed what guards a create, and not what guards an update.
            is_due = stage.position.follows_auth and not stage.applies_to(ctx.operation, ctx.action_spec)
            return stage.runs_for_rows and (is_due or any(map(stage.has_work_for, items)))

        return (
            bool(endpoint.hooks or target.extensions.route_options.get(row.operation, {}).get("dependencies"))
            or any(map(has_work, endpoint.feature_stages))
            or not (endpoint.steps - {target.steps.auth}).isdisjoint(overrides_of(ctx.request))
            or any(
                self._row_solver(ctx, target, endpoint, point).is_route_bound
                for point in self._points_for(ctx, target)
            )
        )

    def include_points(self, app: Any, target: Registration) -> list[IncludePoint]:
        """Return where an app has included a model's router: flat first, then the least guarded."""
        if app not in self._include_points:
            by_router: dict[int, list[IncludePoint]] = {}
            for router, point in sorted(
                included_routers(app.router),
                key=lambda pair: ("{" in pair[1].prefix, len(pair[1].dependencies)),
            ):
                by_router.setdefault(id(router), []).append(point)
            self._include_points[app] = by_router
        points = self._include_points[app].get(id(target.router))
        if not points and target.is_included:
            raise forbidden(f"{target.name} is served by another app, whose guards cannot be checked here")
        return points or [NOT_INCLUDED]

    def _points_for(self, ctx: OperationContext, target: Registration) -> list[IncludePoint]:
        return [NOT_INCLUDED] if ctx.shared.is_standalone else self.include_points(ctx.request.app, target)

    def _has_same_dependency(self, ctx: OperationContext, resource: CompiledResource) -> bool:
        """Return whether a model has no auth dependency, or the one that the request has passed."""
        source = self._registrations[ctx.resource.model.resource_id]
        target = self._registrations[resource.model.resource_id]
        is_overridden = target.steps.auth in overrides_of(ctx.request)
        return target is source or (target.options.auth in (None, source.options.auth) and not is_overridden)

    async def _run_auth_step(
        self, ctx: OperationContext, caller: OperationContext, point: IncludePoint | None
    ) -> None:
        """Run the Auth step for `caller`, or reject it if that cannot be done. No `point` skips guards."""
        target = self._registrations[caller.resource.model.resource_id]
        endpoint = target.endpoint(caller.operation)
        undecided = forbidden(f"the guards of {target.name} cannot be checked from {ctx.resource.model.name}")
        try:
            await run_auth_stages(caller, await self._solve_auth(ctx, caller, endpoint, point))
        except Exception as error:
            _raise_if_decisive(error, (401, 403, 429))
            if not isinstance(error, HTTPException | RequestValidationError):
                logger.exception("A guard of %s failed when it was reached from another model", target.name)
            raise undecided from error
        if caller.response is not None or caller.query.filters:
            # A hook responded, or narrowed a list in a way that a relation cannot follow.
            raise undecided

    async def _solve_auth(
        self,
        ctx: OperationContext,
        caller: OperationContext,
        endpoint: Endpoint,
        point: IncludePoint | None,
        *,
        public: bool = True,
    ) -> list[Stage]:
        """Solve the guards and the auth dependency, set the caller's principal, and return the Auth stages.

        With no `point` there are no guards, and `public` says whether credentials may be absent.
        """
        target = self._registrations[caller.resource.model.resource_id]
        caller.request = _synthetic_request(ctx, target, endpoint, point.prefix if point else "")
        caller.state = dict(ctx.state)
        public = endpoint.is_public if point else public
        solver = self._solver(target, endpoint, endpoint.auth_function, point, public)
        values = (await solver.solve_for_subrequest(ctx.request, caller.request)).values
        caller.principal = caller.authenticated_as = caller.principal or endpoint.principal_in(values)
        return endpoint.auth_stages(values)

    def _row_solver(
        self, ctx: OperationContext, target: Registration, endpoint: Endpoint, point: IncludePoint
    ) -> DependencySolver:
        guarded = None if ctx.shared.is_system else point
        solver = self._solver(target, endpoint, endpoint.function, guarded, endpoint.is_public)
        return endpoint.solver_for(solver, overrides_of(ctx.request))

    def _solver(
        self,
        target: Registration,
        endpoint: Endpoint,
        function: Any,
        point: IncludePoint | None,
        public: bool,
    ) -> DependencySolver:
        """Return a cached solver for one of an endpoint's functions, behind an include point's guards."""
        if (function, point, public) not in self._solvers:
            path = target.route_path(*endpoint.key)
            guards: list[Any] = []
            if point is not None:
                path = point.prefix + path
                guards = [*point.dependencies, *target.route_dependencies(endpoint.key)]
            self._solvers[function, point, public] = DependencySolver.of(
                path, function, guards, public=public
            )
        return self._solvers[function, point, public]


def _has_auth_code(ctx: OperationContext, target: Registration, operation: Operation) -> bool:
    return target.endpoint(operation).has_auth_hooks or target.steps.auth in overrides_of(ctx.request)


def _raise_if_decisive(error: Exception, statuses: Sequence[int]) -> None:
    """Raise an error again if it has one of these statuses, or says that the server is failing."""
    status = error.status_code if isinstance(error, HTTPException) else 0
    if status in statuses or status >= 500 or isinstance(error, SQLAlchemyError):
        raise error


async def _at_first_that_passes(
    points: Sequence[IncludePoint], attempt: Callable[[IncludePoint], Awaitable[T]]
) -> T:
    """Try each include point in turn. The caller could have chosen any, so one that lets it in is enough."""
    refusals = []
    for point in points:
        try:
            return await attempt(point)
        except HTTPException as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _synthetic_request(
    ctx: OperationContext, target: Registration, endpoint: Endpoint, prefix: str, key: Key | None = None
) -> Request:
    """Return the caller's request as if sent to another route. A guard that needs `key` fails without it."""
    own_key = ctx.resource.model.key_parameters.values() if ctx.has_key else ()
    parameters = {name: value for name, value in ctx.request.path_params.items() if name not in own_key}
    if key is not None and target.model is not None:
        names = target.model.key_parameters.values()
        parameters |= {name: key_text((part,)) for name, part in zip(names, key, strict=True)}
    template = prefix + target.route_path(*endpoint.key)
    path = re.sub(r"\{(\w+)[^}]*\}", lambda match: str(parameters.get(match[1], match[0])), template)
    path = ctx.request.scope.get("root_path", "") + path
    routes = (
        route for route in target.router.routes if getattr(route, "endpoint", None) is endpoint.function
    )
    scope = {**ctx.request.scope, "method": target.methods(endpoint.key)[0], "path_params": parameters}
    scope.update(path=path, raw_path=path.encode(), route=next(routes, None), endpoint=endpoint.function)
    return Request(scope)
