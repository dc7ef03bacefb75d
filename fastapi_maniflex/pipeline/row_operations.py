"""Runs a model's whole pipeline for one row of a larger request."""

from collections.abc import Mapping
from typing import Any

from pydantic_core import from_json
from sqlalchemy.exc import SQLAlchemyError

from fastapi_maniflex.errors import ApiError, not_found, validation_failed
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.operations import WITH_BODY
from fastapi_maniflex.pipeline.related_access import require_route
from fastapi_maniflex.pipeline.runner import run_stages
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation
from fastapi_maniflex.pipeline.state.transaction import INTENTS
from fastapi_maniflex.query.values import as_text, parse_key


async def run_row(ctx: OperationContext, row: RowOperation) -> OperationContext:
    """Run a row's pipeline in the request's transaction. Return its context, with result and response."""
    shared = ctx.shared
    if not shared.is_system:
        require_route(row.resource, row.offered_as or row.operation, "this")
    shared.runs_app_code = True
    row_ctx, stages, closing = await shared.authorizer.open_row(ctx, row)
    shared.mark_written(row.resource.model, deleting=row.operation not in WITH_BODY)
    try:
        await run_stages(row_ctx, [*stages, *closing], len(stages))
    except SQLAlchemyError as error:
        row_ctx.unit.raise_translated(error, INTENTS[row.operation])
    status = 500 if row_ctx.response is None else row_ctx.response.status_code
    if status >= 400 or shared.failed or not row.reached_response:
        # That response cannot be sent as a part of another, and the row may not have been written.
        message = f"a hook of {row.resource.model.name} answered for this row"
        raise ApiError(status if status >= 400 else 409, "REFUSED", message)
    return row_ctx


def response_data(row_ctx: OperationContext) -> Any:
    """Return the data in a row's response, after every hook."""
    body = getattr(row_ctx.response, "body", b"")
    payload = from_json(bytes(body)) if body else None
    return payload["data"] if isinstance(payload, dict) and "data" in payload else payload


def value_in_item(item: Mapping[str, Any], field: FieldSpec) -> Any:
    """Return a field's value in a JSON object, under any of its input names."""
    return next((item[name] for name in field.input_names if name in item), None)


def key_in_item(
    item: Mapping[str, Any], model: ModelSpec, known: Mapping[str, Any] | None = None
) -> Key | None:
    """Return the key in a JSON object, or None if a part is missing. `known` supplies some parts."""
    known = known or {}
    parts = [known[field.name] if field.name in known else value_in_item(item, field) for field in model.key]
    if any(part is None for part in parts):
        return None
    pairs = zip(model.key, parts, strict=True)
    return parse_key(model, [part if f.name in known else _key_text(model, part) for f, part in pairs])


def key_from_json(given: Any, model: ModelSpec, known: Mapping[str, Any] | None = None) -> Key:
    """Parse a key from JSON: a value, a list of its parts, or an object."""
    open_fields = [field for field in model.key if field.name not in (known or {})]
    if not isinstance(given, dict):
        parts = given if isinstance(given, list) else [given]
        given = {}
        if len(parts) == len(open_fields):
            given = {field.public_name: part for field, part in zip(open_fields, parts, strict=True)}
    if (key := key_in_item(given, model, known)) is None:
        missing = [field for field in open_fields if value_in_item(given, field) is None]
        raise validation_failed((field.public_name, "Field required") for field in missing)
    return key


def _key_text(model: ModelSpec, part: Any) -> str:
    """Convert a part of a key to text, so that `true` or `1.5` is rejected as it would be in a path."""
    try:
        return as_text(part)
    except ValueError:
        raise not_found(model.name) from None
