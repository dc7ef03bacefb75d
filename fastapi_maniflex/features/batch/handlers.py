"""The handlers of the three batch routes."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from fastapi_maniflex.errors import invalid_query, validation_failed
from fastapi_maniflex.features.batch.matching import write_matching
from fastapi_maniflex.features.batch.upserts import upsert_key
from fastapi_maniflex.features.batch.writing import write_all
from fastapi_maniflex.features.nested.counting import NestedRowCounter
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.guards import admit
from fastapi_maniflex.pipeline.http.body import read_json
from fastapi_maniflex.pipeline.http.responses import send_data
from fastapi_maniflex.pipeline.row_operations import key_from_json
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation
from fastapi_maniflex.pipeline.steps import field_resolver
from fastapi_maniflex.query.parse import parse_query
from fastapi_maniflex.routing.errors import error_location


async def create_many(ctx: OperationContext) -> None:
    items = _listed_items(ctx, await _read_body(ctx), "items")
    rows = [
        RowOperation(resource=ctx.resource, operation=Operation.CREATE, item=item, query=ctx.query)
        for item in items
    ]
    upsert_fields = ctx.request.query_params.get("upsert")
    upsert = None if upsert_fields is None else upsert_key(ctx, upsert_fields)
    ctx.result = await write_all(ctx, rows, partial(_locate_errors, "items"), upsert)
    if upsert_fields is not None:
        # An upsert responds with 200, in place of the route's 201.
        await send_data(ctx, ctx.result, ctx.meta)


async def update_many(ctx: OperationContext) -> None:
    await _change_many(ctx, "items", Operation.UPDATE)


async def delete_many(ctx: OperationContext) -> None:
    await _change_many(ctx, "ids", Operation.DELETE)


async def _change_many(ctx: OperationContext, name: str, operation: Operation) -> None:
    body = await _read_body(ctx)
    if isinstance(body, dict) and name not in body and not body.keys().isdisjoint(("where", "set")):
        await write_matching(ctx, body, operation)
    else:
        await _write_by_key(ctx, _listed_items(ctx, body, name), name, operation)


async def _read_body(ctx: OperationContext) -> Any:
    """Parse the query string, and return the JSON body."""
    parameters = ctx.request.query_params
    declared = ctx.shared.declared_parameters
    if "dry_run" in parameters and "dry_run" not in declared:
        # Ignoring it would write the rows.
        raise invalid_query('dry_run goes in the body of a batch, beside "where"')
    ctx.query = parse_query(field_resolver(ctx), parameters.multi_items(), listing=False, declared=declared)
    await admit(ctx)
    return await read_json(ctx.request, ctx.resource.limits)


def _listed_items(ctx: OperationContext, body: Any, name: str) -> list[Any]:
    """Validate the body's shape, and return the list under the key `name`."""
    limits = ctx.resource.limits
    if not isinstance(body, dict) or not isinstance(body.get(name), list):
        raise validation_failed([(name, f'The body should be an object with a list under "{name}"')])
    if unknown := body.keys() - {name}:
        raise validation_failed((key[:60], f'A batch has only the key "{name}"') for key in sorted(unknown))
    if len(body[name]) > limits.batch_rows:
        raise validation_failed([(name, f"A batch may have at most {limits.batch_rows} rows")])
    if name == "items":
        _check_items(ctx, body[name])
    return list(body[name])


def _check_items(ctx: OperationContext, items: list[Any]) -> None:
    """Raise if an item is not an object, or if the items together have too many nested rows."""
    counter = NestedRowCounter(ctx) if ctx.resource.extensions.nested() else None
    for index, item in enumerate(items):
        if not isinstance(item, dict):
            with error_location(f"items.{index}", index):
                raise validation_failed([("", "Each item should be a JSON object")])
        if counter is not None:
            with error_location(f"items.{index}", index):
                counter.add(ctx.resource.model, item)


async def _write_by_key(ctx: OperationContext, items: list[Any], name: str, operation: Operation) -> None:
    """Update or delete the rows whose keys are in the body's list `name`."""
    rows = []
    for index, item in enumerate(items):
        with error_location(f"{name}.{index}", index):
            key = key_from_json(item, ctx.resource.model)
        row = RowOperation(resource=ctx.resource, operation=operation, key=key)
        if operation is Operation.UPDATE:
            row.item = _without_key(ctx, item)
            row.query = ctx.query
        rows.append(row)
    ctx.result = await write_all(ctx, rows, partial(_locate_errors, name))


def _without_key(ctx: OperationContext, item: Mapping[str, Any]) -> dict[str, Any]:
    names = {name for field in ctx.resource.model.key for name in field.input_names}
    return {name: value for name, value in item.items() if name not in names}


@asynccontextmanager
async def _locate_errors(name: str, index: int) -> AsyncIterator[None]:
    """Add the item's position in the body to any error that the block raises."""
    with error_location(f"{name}.{index}", index):
        yield
