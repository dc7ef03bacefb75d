"""Chooses the error for a request whose row was not found."""

from dataclasses import replace
from typing import Any

from pydantic import TypeAdapter, ValidationError
from sqlalchemy import literal_column, select

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.db.sql.scope import AccessPath, Scope, Visibility
from fastapi_maniflex.db.sql.where import key_conditions, key_parameters
from fastapi_maniflex.errors import ApiError, InvalidPath, RowNotFound
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import visibility_of
from fastapi_maniflex.pipeline.state.operation_context import OperationContext


async def explain_missing_row(ctx: OperationContext, error: RowNotFound) -> ApiError:
    """Return the error that the route's options ask for in place of a plain 404."""
    extensions = ctx.resource.extensions
    if error.model_name != ctx.resource.model.name or not ctx.has_key:
        return error
    if extensions.wire.has_fastapi_errors and not ctx.is_internal and (malformed := _malformed_key(ctx)):
        return malformed
    options = extensions.route_options.get(ctx.governing_operation, {})
    if options.get("forbidden") and await _belongs_to_another_owner(ctx):
        message = options["forbidden"]
        return forbidden(f"this {error.model_name} belongs to someone else" if message is True else message)
    return ApiError(404, error.code, options["not_found"]) if "not_found" in options else error


def _malformed_key(ctx: OperationContext) -> InvalidPath | None:
    """Return the 422 that FastAPI gives for a path parameter of the wrong type, if there is one."""
    for field in ctx.resource.model.key if ctx.given_key is None else ():
        if field.codec.kind in (Kind.INTEGER, Kind.UUID, Kind.DATE, Kind.DATETIME, Kind.ENUM):
            annotation: Any = field.info.annotation
            try:
                TypeAdapter(annotation).validate_python(ctx.request.path_params[field.name])
            except ValidationError as error:
                return InvalidPath(field.name, error.errors(include_url=False)[0])
    return None


async def _belongs_to_another_owner(ctx: OperationContext) -> bool:
    """Return whether only its owner keeps the row from the caller. Another tenant's row stays unknown."""
    model = ctx.resource.model
    try:
        key = key_parameters(ctx.row_key())
    except RowNotFound:
        return False
    own = await visibility_of(ctx, ctx.resource, ctx.governing_operation)

    def without_owner(scoped: ModelSpec, path: AccessPath) -> Scope:
        scope = own.scope(scoped, path)
        owner = ctx.catalog.resources[scoped.resource_id].access.owner
        if scoped is model and owner is not None and owner.name in ctx.path_values:
            return scope
        return replace(
            scope, equal={field: value for field, value in scope.equal.items() if field is not owner}
        )

    async def is_found(visibility: Visibility) -> bool:
        with_deleted = ctx.operation is Operation.RESTORE
        conditions = visibility.conditions(model, AccessPath.DIRECT, with_deleted=with_deleted)
        rows: Any = select(literal_column("1")).select_from(model.cls)
        statement = rows.where(*key_conditions(model), *conditions)
        return bool(await ctx.unit.run(lambda db: db.fetch(statement, visibility.parameters | key)))

    return await is_found(Visibility(without_owner)) and not await is_found(own)
