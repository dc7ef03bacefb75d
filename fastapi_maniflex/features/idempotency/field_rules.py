"""Applies the caller's current field rules to a stored response before it is replayed."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic_core import from_json
from starlette.responses import Response

from fastapi_maniflex._compat.pydantic_json import to_json
from fastapi_maniflex.model.spec import COUNTS_KEY, LINK_KEY, ModelSpec
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.pipeline.derived_fields import choose_derived_fields
from fastapi_maniflex.pipeline.related_access import (
    authorize_operation,
    authorize_relation,
    caller_for,
    concealed_in,
    is_allowed,
)
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.query import Selection

# For each model, keys of its rows' JSON.
_KeysByModel = dict[ModelSpec, set[str]]
# A JSON object in a response, and a model that it may be a row of.
_FoundRow = tuple[ModelSpec, dict[str, Any]]


def keys_to_store(ctx: OperationContext) -> dict[str, list[str]]:
    """Return the keys that this request has serialized, by model name, to store with its response."""
    if ctx.action_spec is not None and ctx.action_spec.is_batch and not isinstance(ctx.result, list):
        # An import serializes its rows, but responds only with a report.
        return {}
    by_name: dict[str, set[str]] = defaultdict(set)
    for model, keys in (ctx.shared.serialized_keys or {}).items():
        by_name[model.name] |= keys
    return {name: sorted(keys) for name, keys in by_name.items()}


async def apply_field_rules(
    ctx: OperationContext, response: Response, stored_keys: Mapping[str, list[str]] | None
) -> bool:
    """Remove from a stored response what the caller may no longer read. Return False if that is impossible.

    `stored_keys` is the result of `keys_to_store`. Release 0.1.0 did not store it.
    """
    models = [resource.model for resource in ctx.catalog.resources.values()]
    shown: _KeysByModel = defaultdict(set)
    if stored_keys is not None and stored_keys.keys() <= {model.name for model in models}:
        shown |= {model: set(stored_keys[model.name]) for model in models if model.name in stored_keys}
    else:
        for model, row in _find_rows(ctx, _parse(response), models, guess=True):
            shown[model].update(row)
    forbidden = await _forbidden_keys(ctx, shown)
    if not forbidden or not response.body:
        return True
    body = _parse(response)
    removed: _KeysByModel = defaultdict(set)
    found = [
        (model, row, row.keys() & forbidden.get(model, ()))
        for model, row in _find_rows(ctx, body, list(forbidden), guess=False)
    ]
    for model, row, keys in found:
        removed[model] |= keys
        for key in keys:
            row.pop(key, None)
    if any(keys - removed[model] for model, keys in forbidden.items()):
        # The app's code has renamed or moved a value, so it may still be in the body.
        return False
    response.body = to_json(body, inf_nan_mode="null")
    response.headers["Content-Length"] = str(len(response.body))
    # The tag describes the body as it was.
    del response.headers["ETag"]
    return True


def _parse(response: Response) -> Any:
    try:
        return from_json(bytes(response.body))
    except ValueError:
        return None


async def _forbidden_keys(ctx: OperationContext, shown: _KeysByModel) -> _KeysByModel:
    """Return those of the keys that the caller may not read now. Models that have none are left out."""
    forbidden: _KeysByModel = defaultdict(set)
    # Relations come first, since authorizing one also tells who the caller is to its target.
    for model, keys in shown.items():
        for key in keys & model.public_relations.keys():
            if not await is_allowed(authorize_relation(ctx, model.public_relations[key])):
                forbidden[model].add(key)
        for name, relation in model.public_relations.items():
            if f"{COUNTS_KEY}.{name}" in keys and not await is_allowed(authorize_relation(ctx, relation)):
                forbidden[model].add(COUNTS_KEY)
        for link in model.link_models if LINK_KEY in keys else ():
            resource = ctx.catalog.resources[link.resource_id]
            if link in shown and not await is_allowed(authorize_operation(ctx, resource, Operation.LIST)):
                forbidden[model].add(LINK_KEY)
    for model, keys in shown.items():
        names = _attribute_names(model)
        unreadable = await _unreadable_fields(ctx, model)
        forbidden[model] |= {key for key in keys if names.get(key) in unreadable}
    return {model: keys for model, keys in forbidden.items() if keys}


async def _unreadable_fields(ctx: OperationContext, model: ModelSpec) -> set[str]:
    """Return the attribute names of the fields that a new response would leave out."""
    resource = ctx.catalog.resources[model.resource_id]
    if resource is ctx.resource and ctx.action_spec is not None and ctx.action_spec.is_batch:
        # A `Redact` function sees each row of a batch as a create or an update.
        ctx = ctx.derive(resource, ctx.governing_operation, ctx.principal)
    names = {name for name, field in model.fields.items() if not field.readable}
    is_known = resource is ctx.resource or any((resource, read) in ctx.shared.callers for read in READING)
    if resource.access.readable_by:
        if is_known or await is_allowed(caller_for(ctx, resource, Operation.READ)):
            names |= concealed_in(ctx, model)
        else:
            names |= resource.access.readable_by.keys()
    if model.expressions or model.reads_relations:
        selection = Selection(model)
        await choose_derived_fields(ctx, selection)
        names |= model.expressions.keys() - {field.name for field in selection.expressions}
        names |= selection.restricted
    return names


def _attribute_names(model: ModelSpec) -> dict[str, str]:
    """Return the attribute name for each key that a row's JSON can have, other than its relations."""
    names = {key: field.name for key, field in (model.public_fields | model.companions()).items()}
    for schema in model.response_schemas:
        names |= {key: name for name, key in schema.keys.items() if name not in model.relations}
    return names | {key: name for name, key in model.computed_names().items()}


def _find_rows(
    ctx: OperationContext, body: Any, models: list[ModelSpec], *, guess: bool
) -> Iterator[_FoundRow]:
    """Yield the objects in a response that may be rows.

    Where the library gave the response its shape, their places are known. An action or an `Envelope` may put
    them anywhere. There every object counts as a row of each of `models`, or with `guess`, of those that it
    resembles.
    """
    action = ctx.action_spec
    is_generated_route = action is None or action.is_batch
    if (
        is_generated_route
        and ctx.resource.extensions.envelope is None
        and ctx.resource.extensions.wire.has_envelope
        and isinstance(body, dict)
        and "data" in body
    ):
        yield from _rows_and_includes(ctx.resource.model, body["data"])
        return
    for candidate in _objects_in(body):
        for model in models:
            if not guess:
                yield model, candidate
            elif _resembles_row(model, candidate, needs_key=not is_generated_route):
                yield from _rows_and_includes(model, candidate)


def _rows_and_includes(model: ModelSpec, data: Any) -> Iterator[_FoundRow]:
    for row in data if isinstance(data, list) else [data]:
        if isinstance(row, dict):
            yield model, row
            for key in row.keys() & model.public_relations.keys():
                yield from _rows_and_includes(model.public_relations[key].target, row[key])


def _objects_in(body: Any) -> Iterator[dict[str, Any]]:
    pending = [body]
    while pending:
        value = pending.pop()
        if isinstance(value, dict):
            yield value
            pending += value.values()
        elif isinstance(value, list):
            pending += value


def _resembles_row(model: ModelSpec, candidate: dict[str, Any], *, needs_key: bool) -> bool:
    """Return whether an object has only keys of a model, or has its primary key and most of its fields.

    An action's rows are whole, so they have their key. A generated route's may be narrowed with `select`.
    """
    known = {*_attribute_names(model), *model.public_relations}
    has_key = all(field.public_name in candidate for field in model.key)
    present = sum(field.public_name in candidate for field in model.fields.values())
    if needs_key and not has_key:
        return False
    return candidate.keys() <= known or (has_key and present > len(model.fields) / 2)
