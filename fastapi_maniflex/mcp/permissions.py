"""Asks a tool's guards about a caller, so that the list holds what that caller can use.

It protects nothing: each call meets the same guards again, on the route itself.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

from starlette.exceptions import HTTPException

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.related_access import authorize_relation, concealed_in
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.authorizer import RouteAuthorizer

REFUSALS = (401, 403)


@dataclass(frozen=True, slots=True)
class Right:
    """What a caller who may use a tool may do with it. Fields go by the names that the caller uses."""

    concealed: frozenset[str] = frozenset()
    barred: frozenset[str] = frozenset()
    # Those that it may follow, each with the fields that are concealed there.
    relations: Mapping[str, frozenset[str]] = field(default_factory=dict)


async def right_to(ctx: OperationContext, tool: Tool) -> Right:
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


def _concealed(view: OperationContext, model: ModelSpec) -> frozenset[str]:
    public = {
        name: each.public_name for name, each in (model.fields | model.expressions).items()
    } | model.computed_names()
    return frozenset(public.get(name, name) for name in concealed_in(view, model))


async def _admitted(ctx: OperationContext, tool: Tool) -> OperationContext:
    """Return the caller's context at the first include point of a tool's route that may let it in."""
    authorizer = cast(RouteAuthorizer, ctx.shared.authorizer)
    refusal: HTTPException = forbidden(f"{tool.name} is served beneath a parameter that is not known here")
    for point in authorizer.include_points(ctx.request.app, tool.registration):
        if "{" not in point.prefix:
            try:
                return await authorizer.preview(ctx, tool.resource, tool.endpoint.key, point)
            except HTTPException as error:
                if error.status_code not in REFUSALS:
                    raise
                refusal = error
    raise refusal
