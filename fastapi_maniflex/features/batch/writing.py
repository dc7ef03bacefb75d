"""Writes the rows of a batch or an import: in bulk if it can, and otherwise one by one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.write.bulk import BulkWriter
from fastapi_maniflex.db.write.writer import Writer
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.features.batch.bulk import try_bulk_write
from fastapi_maniflex.features.batch.upserts import Fields, values_of
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import authorize_operation, require_route, visibility_of
from fastapi_maniflex.pipeline.row_operations import response_data, run_row
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation

# Given a row's position, it wraps the work on that row, and deals with its failure.
Around = Callable[[int], AbstractAsyncContextManager[None]]


async def write_all(
    ctx: OperationContext, parts: Sequence[RowOperation], around: Around, upsert: Fields | None = None
) -> list[Any]:
    """Gives each row's JSON. With `upsert`, a create whose row exists becomes an update."""
    model = ctx.resource.model
    takes_turns = any(rule._locks_others for rule in ctx.resource.extensions.write_rules)
    if upsert or takes_turns:
        # A row that does not exist cannot be locked, and a rule's locks come in the order of the input.
        await ctx.unit.run(
            lambda db: db.dialect.advisory_lock(db.connection, f"batch {model.mapper.local_table}"), "write"
        )
    values = await _prepare_upsert(ctx, parts, upsert) if upsert else {}
    if (
        not any(isinstance(each, ApiError) for each in values.values())
        and (shown := await try_bulk_write(ctx, parts)) is not None
    ):
        return shown
    present: set[Key] = set()
    for operation in () if takes_turns else {part.operation for part in parts if part.key}:
        # All at once and in order, so that two batches cannot each wait for the other.
        present.update(await _lock(ctx, operation, model.key, [part.key for part in parts if part.key]))
    shown, seen = [], set()
    for index, part in enumerate(parts):
        if part.operation is Operation.DELETE and part.key in present and model.depends_on:
            present.remove(part.key)
            if not await _lock(ctx, part.operation, model.key, [part.key]):
                # It went with an earlier row of this batch.
                continue
        async with around(index):
            if isinstance(value := values.get(part), ApiError):
                raise value
            if upsert and value and part.key is None and value in seen:
                # An earlier row of this batch may have made it.
                await _match(ctx, upsert, {part: value})
            seen.add(value)
            own = await run_row(ctx, part)
            shown.append(response_data(own))
            if "truncated" in own.meta:
                ctx.meta["truncated"] = sorted({*ctx.meta.get("truncated", ()), *own.meta["truncated"]})
    return shown


async def _prepare_upsert(
    ctx: OperationContext, parts: Sequence[RowOperation], key: Fields
) -> dict[RowOperation, Key | ApiError | None]:
    resource, model = ctx.resource, ctx.resource.model
    require_route(resource, Operation.UPDATE, "an upsert")
    await authorize_operation(ctx, resource, Operation.UPDATE)
    stamps = (await visibility_of(ctx, resource, Operation.CREATE)).stamps(model)
    values: dict[RowOperation, Key | ApiError | None] = {}
    for part in parts:
        try:
            values[part] = values_of(ctx, key, part.item, stamps)
        except ApiError as error:
            values[part] = error
    await _match(ctx, key, {part: value for part, value in values.items() if isinstance(value, tuple)})
    return values


async def _match(ctx: OperationContext, key: Fields, values: Mapping[RowOperation, Key]) -> None:
    found = await _lock(ctx, Operation.UPDATE, key, list(values.values()))
    for part, value in values.items():
        if (row := found.get(value)) is not None:
            part.operation, part.key = (
                Operation.UPDATE,
                tuple(row[field.name] for field in ctx.resource.model.key),
            )


async def _lock(
    ctx: OperationContext, operation: Operation, fields: Fields, wanted: Sequence[Key]
) -> Mapping[Key, Any]:
    visibility = await visibility_of(ctx, ctx.resource, operation)

    def lock(db: Executor) -> Mapping[Key, Any]:
        return BulkWriter(Writer(db, visibility, ctx.resource.gate)).lock(
            fields, wanted, deleting=operation is Operation.DELETE
        )

    return await ctx.unit.run(lock, "write")
