"""Chooses the error for a request whose row was not found."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.scope import AccessPath, Scope, Visibility
from fastapi_maniflex.errors import ApiError, InvalidPath, RowNotFound
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import visibility_of
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.query import Selection

_PARSED_KINDS = (Kind.INTEGER, Kind.UUID, Kind.DATE, Kind.DATETIME, Kind.ENUM)


async def explain_missing_row(ctx: OperationContext, error: RowNotFound) -> ApiError:
    """Return the error that the route's options ask for in place of a plain 404."""
    extensions = ctx.resource.extensions
    if error.model_name != ctx.resource.model.name or not ctx.has_key:
        return error
    if ctx.given_key is None:
        for field, parameter in ctx.resource.model.key_parameters.items():
            reject_malformed(ctx, field, parameter)
    options = extensions.route_options.get(ctx.governing_operation, {})
    if options.get("forbidden") and await _belongs_to_another_owner(ctx):
        message = options["forbidden"]
        return forbidden(f"this {error.model_name} belongs to someone else" if message is True else message)
    return ApiError(404, error.code, options["not_found"]) if "not_found" in options else error


def reject_malformed(ctx: OperationContext, field: FieldSpec, parameter: str) -> None:
    """In FastAPI's style of errors, raise the 422 that it gives for a path parameter of the wrong type."""
    if (
        ctx.resource.extensions.wire.has_fastapi_errors
        and not ctx.is_internal
        and field.codec.kind in _PARSED_KINDS
    ):
        try:
            _adapter(field).validate_python(ctx.request.path_params[parameter])
        except ValidationError as error:
            raise InvalidPath(parameter, error.errors(include_url=False)[0]) from None


@lru_cache(maxsize=256)
def _adapter(field: FieldSpec) -> TypeAdapter[Any]:
    annotation: Any = field.info.annotation
    return TypeAdapter(annotation)


async def _belongs_to_another_owner(ctx: OperationContext) -> bool:
    """Return whether only its owner keeps the row from the caller. Another tenant's row stays unknown."""
    model = ctx.resource.model
    try:
        key = ctx.row_key()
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

    def is_found(visibility: Visibility, db: Executor) -> bool:
        reader = Reader(db, visibility, ctx.resource.limits, is_for_response=False)
        mark = model.deletion_mark
        selection = Selection(model, frozenset([mark.name] if mark else ()))
        rows = reader.rows(selection, [key]).rows
        return any(bool(mark and row[mark.name]) == (ctx.operation is Operation.RESTORE) for row in rows)

    return await ctx.unit.run(lambda db: is_found(Visibility(without_owner), db) and not is_found(own, db))
