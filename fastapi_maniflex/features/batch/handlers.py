"""What the three batch routes do."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.features.batch.upserts import upsert_key
from fastapi_maniflex.features.batch.writing import write_all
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
    items = await _read(ctx, "items")
    parts = [
        RowOperation(resource=ctx.resource, operation=Operation.CREATE, item=item, query=ctx.query)
        for item in items
    ]
    named = ctx.request.query_params.get("upsert")
    ctx.result = await write_all(
        ctx, parts, partial(_at, "items"), None if named is None else upsert_key(ctx, named)
    )
    if named is not None:
        send_data(ctx, ctx.result, ctx.meta)


async def update_many(ctx: OperationContext) -> None:
    await _change(ctx, "items", Operation.UPDATE)


async def delete_many(ctx: OperationContext) -> None:
    await _change(ctx, "ids", Operation.DELETE)


async def _read(ctx: OperationContext, name: str) -> list[Any]:
    limits = ctx.resource.limits
    ctx.query = parse_query(field_resolver(ctx), ctx.request.query_params.multi_items(), listing=False)
    await admit(ctx)
    body = await read_json(ctx.request, limits)
    if not isinstance(body, dict) or not isinstance(body.get(name), list):
        raise validation_failed([(name, f'The body should be an object with a list under "{name}"')])
    if unknown := body.keys() - {name}:
        raise validation_failed((key[:60], f'A batch has only the key "{name}"') for key in sorted(unknown))
    if len(body[name]) > limits.batch_rows:
        raise validation_failed([(name, f"A batch may have at most {limits.batch_rows} rows")])
    for index, item in enumerate(body[name] if name == "items" else ()):
        if not isinstance(item, dict):
            with error_location(f"{name}.{index}", index):
                raise validation_failed([("", "Each item should be a JSON object")])
    return list(body[name])


async def _change(ctx: OperationContext, name: str, operation: Operation) -> None:
    resource, parts = ctx.resource, []
    for index, given in enumerate(await _read(ctx, name)):
        with error_location(f"{name}.{index}", index):
            part = RowOperation(
                resource=resource, operation=operation, key=key_from_json(given, resource.model)
            )
        if operation is Operation.UPDATE:
            part.item, part.query = _without_key(ctx, given), ctx.query
        parts.append(part)
    ctx.result = await write_all(ctx, parts, partial(_at, name))


def _without_key(ctx: OperationContext, item: Mapping[str, Any]) -> dict[str, Any]:
    names = {name for field in ctx.resource.model.key for name in field.input_names}
    return {name: value for name, value in item.items() if name not in names}


@asynccontextmanager
async def _at(name: str, index: int) -> AsyncIterator[None]:
    with error_location(f"{name}.{index}", index):
        yield
