"""Narrows a request to the parent rows that its path names, as in `/authors/{author_id}/books`."""

from collections.abc import Collection, Mapping
from typing import Any

from sqlalchemy import literal_column, select
from starlette.exceptions import HTTPException

from fastapi_maniflex.db.sql.scope import AccessPath, Scope
from fastapi_maniflex.errors import ApiError, not_found
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Reference
from fastapi_maniflex.pipeline.missing_rows import reject_malformed
from fastapi_maniflex.pipeline.related_access import authorize_parent, require_readable, visibility_of
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.values import parse_path_value


def parameter_for(field: FieldSpec, parameters: Collection[str]) -> str | None:
    """Return the path parameter that is named like a field, if there is one."""
    return next((name for name in (field.name, field.public_name) if name in parameters), None)


def references_named(model: ModelSpec, parameters: Collection[str]) -> list[Reference]:
    """Return the model's foreign keys whose fields are all among these path parameters."""
    return [
        reference
        for reference in model.references
        if all(parameter_for(field, parameters) for field in reference.fields)
    ]


async def narrow_to_parents(ctx: OperationContext) -> None:
    """Raise 404 unless the caller can see each parent in the path. Then limit the request to its children."""
    model = ctx.resource.model
    parameters = {name: ctx.request.path_params[name] for name in ctx.shared.prefix_parameters}
    # Nested rows and the other rows of a batch have been narrowed along with the request.
    ctx.shared.prefix_parameters = ()
    own_values = ctx.scope().equal
    narrowed: dict[FieldSpec, Any] = {}
    for reference in references_named(model, parameters):
        for field in reference.fields:
            reject_malformed(ctx, field, parameter_for(field, parameters) or "")
        values = _values_of(reference, parameters)
        if any(own_values.get(field, value) != value for field, value in values.items()):
            raise _no_parent(reference)
        # A caller's own tenant or user needs no right to be read.
        if not values.keys() <= own_values.keys():
            # Which rows are listed reveals the value of their foreign key.
            require_readable(ctx, model, reference.fields)
            await _require_visible(ctx, reference, values, parameters)
        narrowed |= values
    if narrowed:
        ctx.shared.path_scope = (model, Scope(narrowed))


def _values_of(reference: Reference, parameters: Mapping[str, Any]) -> dict[FieldSpec, Any]:
    try:
        return {
            field: parse_path_value(field, parameters[parameter_for(field, parameters) or ""])
            for field in reference.fields
        }
    except ValueError:
        raise _no_parent(reference) from None


def _no_parent(reference: Reference) -> ApiError:
    target = reference.target
    return not_found(reference.remote[0].table.name if target is None else target.name)


async def _require_visible(
    ctx: OperationContext, reference: Reference, values: dict[FieldSpec, Any], parameters: Mapping[str, Any]
) -> None:
    """Raise 404 unless the caller can read the parent, and it is under its own parents in the path."""
    conditions = [column == value for column, value in zip(reference.remote, values.values(), strict=True)]
    statement: Any = select(literal_column("1"))
    bound: dict[str, Any] = {}
    if (parent := reference.target) is not None:
        try:
            await authorize_parent(ctx, parent)
            reached = [(parent, AccessPath.KEY)]
            visibility = await visibility_of(ctx, ctx.resource, ctx.governing_operation, reached=reached)
            conditions += visibility.conditions(parent, AccessPath.KEY)
        except HTTPException as error:
            if error.status_code != 403:
                raise
            raise _no_parent(reference) from None
        bound = visibility.parameters
        statement = statement.select_from(parent.cls)
        others = parameters.keys() - {parameter_for(field, parameters) for field in reference.fields}
        for outer in references_named(parent, others):
            conditions += [field.attribute == value for field, value in _values_of(outer, parameters).items()]
    if not await ctx.unit.run(lambda db: db.fetch(statement.where(*conditions), bound)):
        raise _no_parent(reference)
