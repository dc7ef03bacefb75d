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


async def run_row(ctx: OperationContext, part: RowOperation) -> OperationContext:
    """Gives the row's own context, with its result and its reply."""
    shared = ctx.shared
    if not shared.is_system:
        require_route(part.resource, part.offered_as or part.operation, "this")
    shared.runs_app_code = True
    own, stages, closing = await shared.authorizer.open_row(ctx, part)
    shared.mark_written(part.resource.model, deleting=part.operation not in WITH_BODY)
    try:
        await run_stages(own, [*stages, *closing], len(stages))
    except SQLAlchemyError as error:
        own.unit.raise_translated(error, INTENTS[part.operation])
    status = 500 if own.response is None else own.response.status_code
    if status >= 400 or shared.failed or not part.reached_response:
        # Its reply cannot be sent as a part of another, and the row may not have been written.
        raise ApiError(
            status if status >= 400 else 409,
            "REFUSED",
            f"a hook of {part.resource.model.name} answered for this row",
        )
    return own


def response_data(own: OperationContext) -> Any:
    """The data in a row's reply, after every hook."""
    body = getattr(own.response, "body", b"")
    reply = from_json(bytes(body)) if body else None
    return reply["data"] if isinstance(reply, dict) and "data" in reply else reply


def value_in_item(item: Mapping[str, Any], field: FieldSpec) -> Any:
    return next((item[name] for name in field.input_names if name in item), None)


def key_in_item(
    item: Mapping[str, Any], model: ModelSpec, known: Mapping[str, Any] | None = None
) -> Key | None:
    """The key that an object names, if it has all of it. `known` has the parts that it need not."""
    known = known or {}
    parts = [known[field.name] if field.name in known else value_in_item(item, field) for field in model.key]
    if any(part is None for part in parts):
        return None
    return parse_key(
        model,
        [
            part if field.name in known else _key_text(model, part)
            for field, part in zip(model.key, parts, strict=True)
        ],
    )


def key_from_json(given: Any, model: ModelSpec, known: Mapping[str, Any] | None = None) -> Key:
    """A key as JSON has it: a value, a list of its parts, or an object."""
    open_fields = [field for field in model.key if field.name not in (known or {})]
    if not isinstance(given, dict):
        parts = given if isinstance(given, list) else [given]
        given = (
            {field.public_name: part for field, part in zip(open_fields, parts, strict=False)}
            if len(parts) == len(open_fields)
            else {}
        )
    if (key := key_in_item(given, model, known)) is None:
        missing = [field for field in open_fields if value_in_item(given, field) is None]
        raise validation_failed((field.public_name, "Field required") for field in missing)
    return key


def _key_text(model: ModelSpec, part: Any) -> str:
    """As in a path, so that `true` or `1.5` is no more a key here than there."""
    try:
        return as_text(part)
    except ValueError:
        raise not_found(model.name) from None
