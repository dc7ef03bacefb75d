"""Checks a caller against each tool's guards, so that the tool list shows only what they can use.

This is not a security boundary: every call passes the same guards again, on the route itself.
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

DENIED_STATUSES = (401, 403)


@dataclass(frozen=True, slots=True)
class ToolPermission:
    """What a caller may do with a tool that they can use. Fields go by their public names."""

    # The fields that the caller may not read, and those that they may not write.
    concealed: frozenset[str] = frozenset()
    barred: frozenset[str] = frozenset()
    # The relations that the caller may follow, each with the concealed fields of its target.
    relations: Mapping[str, frozenset[str]] = field(default_factory=dict)


async def check_permission(ctx: OperationContext, tool: Tool) -> ToolPermission:
    """Return the caller's permission for a tool. Raise the guard's error if they may not use it."""
    caller = await _authorize(ctx, tool)
    model = tool.model
    relations = {}
    if tool.operation in READING:
        for name, relation in model.public_relations.items():
            try:
                await authorize_relation(caller, relation)
                relations[name] = _concealed_names(caller, relation.target)
            except HTTPException as error:
                if error.status_code >= 500:
                    raise
    rules = tool.resource.access.writable_by
    barred = (model.fields[name].input_names[0] for name in rules if not rules[name].allows(caller.principal))
    return ToolPermission(_concealed_names(caller, model), frozenset(barred), relations)


def _concealed_names(caller: OperationContext, model: ModelSpec) -> frozenset[str]:
    """Return the public names of the fields that the caller may not read."""
    fields = model.fields | model.expressions
    public = {name: spec.public_name for name, spec in fields.items()} | model.computed_names()
    return frozenset(public.get(name, name) for name in concealed_in(caller, model))


async def _authorize(ctx: OperationContext, tool: Tool) -> OperationContext:
    """Return the caller's context at the first include point of the tool's route that authorizes them."""
    authorizer = cast(RouteAuthorizer, ctx.shared.authorizer)
    refusal: HTTPException = forbidden(f"{tool.name} is served beneath a parameter that is not known here")
    for point in authorizer.include_points(ctx.request.app, tool.registration):
        if "{" not in point.prefix:
            try:
                return await authorizer.preview(ctx, tool.resource, tool.endpoint.key, point)
            except HTTPException as error:
                if error.status_code not in DENIED_STATUSES:
                    raise
                refusal = error
    raise refusal
