"""Writes the rows of a batch or an import: in bulk if it can, and otherwise one by one."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

from fastapi_maniflex._compat.pydantic_json import to_json
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.write.bulk import BulkWriter
from fastapi_maniflex.db.write.writer import Writer
from fastapi_maniflex.errors import ApiError, response_too_large
from fastapi_maniflex.features.batch.bulk import try_bulk_write
from fastapi_maniflex.features.batch.locking import lock_scope
from fastapi_maniflex.features.batch.upserts import Fields, upsert_values
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.http.encoding import is_large
from fastapi_maniflex.pipeline.related_access import authorize_operation, require_route, visibility_of
from fastapi_maniflex.pipeline.row_operations import response_data, run_row
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation

# Takes a row's index. Returns a context manager that wraps the row's write and handles its errors.
RowWrapper = Callable[[int], AbstractAsyncContextManager[None]]


async def write_all(
    ctx: OperationContext,
    rows: Sequence[RowOperation],
    wrap_row: RowWrapper,
    upsert: Fields | None = None,
    on_matched: Callable[[], Awaitable[None]] | None = None,
) -> list[Any]:
    """Write the rows and return their JSON. With `upsert`, a create whose row exists becomes an update.

    `on_matched` is called once that has been decided, before any row is written.
    """
    model = ctx.resource.model
    runs_serially = any(rule._locks_others for rule in ctx.resource.extensions.write_rules)
    if runs_serially and rows and not upsert:
        # Rules lock rows in input order, so two batches at once could deadlock.
        await lock_scope(ctx, {row.operation for row in rows})
    values = await _prepare_upsert(ctx, rows, upsert) if upsert else {}
    if upsert and on_matched:
        await on_matched()
    has_errors = any(isinstance(value, ApiError) for value in values.values())
    if not has_errors and (written := await try_bulk_write(ctx, rows)) is not None:
        return written
    locked: set[Key] = set()
    if not runs_serially:
        # Lock all the rows at once and in order, so that two batches cannot deadlock.
        for operation in {row.operation for row in rows if row.key}:
            locked.update(await _lock(ctx, operation, model.key, [row.key for row in rows if row.key]))
    results = _RowResults(ctx)
    seen = set()
    for index, row in enumerate(rows):
        if row.operation is Operation.DELETE and row.key in locked and model.depends_on:
            locked.remove(row.key)
            if not await _lock(ctx, row.operation, model.key, [row.key]):
                # Deleting an earlier row of this batch has already deleted this one.
                continue
        async with wrap_row(index):
            if isinstance(value := values.get(row), ApiError):
                raise value
            if upsert and value and row.key is None and value in seen:
                # An earlier row of this batch may have created it.
                await _match_existing(ctx, upsert, {row: value})
            seen.add(value)
            row_ctx = await run_row(ctx, row)
            results.add(row_ctx)
            # Break a reference cycle, so that the stored row is freed now and not by the garbage collector.
            row_ctx.write = None
            if "truncated" in row_ctx.meta:
                ctx.meta["truncated"] = sorted({*ctx.meta.get("truncated", ()), *row_ctx.meta["truncated"]})
        results.check_size()
    return results.rows


class _RowResults:
    """Collects the JSON values of rows that are written one by one, within the response's byte limit."""

    def __init__(self, ctx: OperationContext) -> None:
        self.rows: list[Any] = []
        self._ctx = ctx
        # Included rows by their JSON, so that the batch keeps one copy of each.
        self._included: dict[bytes, Any] = {}
        ctx.expected_bytes = 0

    def add(self, row_ctx: OperationContext) -> None:
        row = response_data(row_ctx)
        self._ctx.expected_bytes += max(len(getattr(row_ctx.response, "body", b"")) - len('{"data":}'), 0)
        if is_large(self._ctx) and isinstance(row, dict):
            for relation in self._ctx.query.selection.includes:
                if value := row.get(relation.public_name):
                    row[relation.public_name] = self._included.setdefault(to_json(value), value)
        self.rows.append(row)

    def check_size(self) -> None:
        limit = self._ctx.resource.limits.response_bytes
        if self._ctx.expected_bytes > limit:
            raise response_too_large(limit)


async def _prepare_upsert(
    ctx: OperationContext, rows: Sequence[RowOperation], key: Fields
) -> dict[RowOperation, Key | ApiError | None]:
    """Authorize an upsert and match its existing rows. Return each row's key values, or its error."""
    resource = ctx.resource
    require_route(resource, Operation.UPDATE, "an upsert")
    await authorize_operation(ctx, resource, Operation.UPDATE)
    # A row that does not exist yet cannot be locked, so two upserts at once could both create it.
    await lock_scope(ctx, {Operation.CREATE, Operation.UPDATE})
    stamps = (await visibility_of(ctx, resource, Operation.CREATE)).stamps(resource.model)
    values: dict[RowOperation, Key | ApiError | None] = {}
    for row in rows:
        try:
            values[row] = upsert_values(ctx, key, row.item, stamps)
        except ApiError as error:
            values[row] = error
    await _match_existing(ctx, key, {row: value for row, value in values.items() if isinstance(value, tuple)})
    return values


async def _match_existing(ctx: OperationContext, key: Fields, values: Mapping[RowOperation, Key]) -> None:
    """Lock the stored rows that have these key values, and turn the matching creates into updates."""
    existing = await _lock(ctx, Operation.UPDATE, key, list(values.values()))
    for row, value in values.items():
        if (stored := existing.get(value)) is not None:
            row.operation = Operation.UPDATE
            row.key = tuple(stored[field.name] for field in ctx.resource.model.key)


async def _lock(
    ctx: OperationContext, operation: Operation, fields: Fields, keys: Sequence[Key]
) -> Mapping[Key, Any]:
    """Lock the rows in the caller's scope whose `fields` equal one of `keys`. Return their keys by that."""
    visibility = await visibility_of(ctx, ctx.resource, operation)

    def lock(db: Executor) -> Mapping[Key, Any]:
        writer = BulkWriter(Writer(db, visibility, ctx.resource.gate))
        return writer.lock(fields, keys, only_keys=True, deleting=operation is Operation.DELETE)

    return await ctx.unit.run(lock, "write")
