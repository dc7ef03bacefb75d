"""Asks a tool's guards about a caller, so that the list holds what that caller can use.

It protects nothing: each call meets the same guards again, on the route itself.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from sqlalchemy.exc import SQLAlchemyError
from starlette.exceptions import HTTPException
from starlette.requests import Request

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.guards import authorize
from fastapi_maniflex.pipeline.related_access import authorize_relation, concealed_in
from fastapi_maniflex.pipeline.runner import run_auth_stages
from fastapi_maniflex.routing.authorizer import RouteAuthorizer
from fastapi_maniflex.routing.internals.routers import IncludePoint
from fastapi_maniflex.routing.internals.solving import DependencySolver

REFUSALS = (401, 403)


@dataclass(frozen=True, slots=True)
class Right:
    """What a caller who may use a tool may do with it. Fields go by the names that the caller uses."""

    concealed: frozenset[str] = frozenset()
    barred: frozenset[str] = frozenset()
    # Those that it may follow, each with the fields that are concealed there.
    relations: Mapping[str, frozenset[str]] = field(default_factory=dict)


async def right_to(ctx: Context, tool: Tool) -> Right:
    """Raises the refusal of a caller who may not use it."""
    view, model = await _admitted(ctx, tool), tool.model
    relations = {}
    for name, relation in model.public_relations.items() if tool.operation in READING else ():
        try:
            await authorize_relation(view, relation)
            relations[name] = _concealed(view, relation.target)
        except HTTPException as refusal:
            if refusal.status_code >= 500:
                raise
    rules = tool.resource.access.writable_by
    barred = (model.fields[name].input_names[0] for name in rules if not rules[name].allows(view.principal))
    return Right(_concealed(view, model), frozenset(barred), relations)


def _concealed(view: Context, model: ModelSpec) -> frozenset[str]:
    public = {
        name: each.public_name for name, each in (model.fields | model.expressions).items()
    } | model.derived()
    return frozenset(public.get(name, name) for name in concealed_in(view, model))


async def _admitted(ctx: Context, tool: Tool) -> Context:
    refusal: HTTPException = forbidden(f"{tool.name} is served beneath a parameter that is not known here")
    for place in cast(RouteAuthorizer, ctx._call.authorizer).include_points(
        ctx.request.app, tool.registration
    ):
        if "{" not in place.prefix:
            try:
                return await _admitted_at(ctx, tool, place)
            except HTTPException as error:
                if error.status_code not in REFUSALS:
                    raise
                refusal = error
    raise refusal


async def _admitted_at(ctx: Context, tool: Tool, place: IncludePoint) -> Context:
    endpoint, path = tool.endpoint, place.prefix + tool.route.path
    view = ctx._as(tool.resource, tool.operation, None)
    where = {"path": ctx.request.scope.get("root_path", "") + path, "path_params": {}, "route": tool.route}
    view.request = Request({**ctx.request.scope, **where, "method": tool.served.address.method})
    view._action, view.state = tool.served.action, {}

    async def log_in(guards: Sequence[Any]) -> dict[str, Any]:
        solver = DependencySolver.of(path, endpoint.auth_function, guards, public=endpoint.is_public)
        values = (await solver.solve_for_subrequest(ctx.request, view.request)).values
        view.principal = view._signed_in = endpoint.principal_in(values)
        return values

    try:
        values = await log_in([*place.dependencies, *tool.route.dependencies])
        await run_auth_stages(view, endpoint.auth_stages(values))
    except Exception as error:
        _raise_if_decisive(error)
        # A guard needs the row or the arguments, so only a call can tell. The rule still can.
        try:
            await log_in(())
        except Exception as second:
            _raise_if_decisive(second)
            return view
        if view.principal is None and endpoint.has_auth_hooks:
            return view
    await authorize(view)
    return view


def _raise_if_decisive(error: Exception) -> None:
    status = error.status_code if isinstance(error, HTTPException) else 0
    if status in REFUSALS or status >= 500 or isinstance(error, SQLAlchemyError):
        raise error
