"""A fast path: writes a batch in bulk, when no code would notice that its rows skip the pipeline."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy.exc import OperationalError, StatementError
from starlette.exceptions import HTTPException

from fastapi_maniflex import fast_paths
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader, ResultPage
from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.db.sql.sizes import ResultTooLarge
from fastapi_maniflex.db.write.bulk import BulkWriteFailed, BulkWriter
from fastapi_maniflex.db.write.writer import Writer
from fastapi_maniflex.model.rows import Row, row_from_columns
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.http.encoding import in_thread_if_large
from fastapi_maniflex.pipeline.http.responses import compute_fields, serialize
from fastapi_maniflex.pipeline.related_access import concealed_in, visibility_of
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation
from fastapi_maniflex.pipeline.writes.increments import has_increments
from fastapi_maniflex.pipeline.writes.row_write import RowWrite

Scopes = dict[Operation, Visibility]


async def try_bulk_write(ctx: OperationContext, rows: Sequence[RowOperation]) -> list[Any] | None:
    """Write the rows and return their JSON. Return None, with nothing written, if they must go one by one."""
    resource = ctx.resource
    samples = {row.operation: row for row in rows}
    items = [row.item for row in rows]
    runs_code = bool(
        resource.encoders
        or resource.gate.has_schemas
        or ctx.shared.path_scope
        or (Operation.UPDATE in samples and any(map(has_increments, items)))
        or resource.access.writable_by
        or concealed_in(ctx, resource.model)
        or any(ctx.shared.authorizer.row_runs_code(ctx, row, items) for row in samples.values())
    )
    if not fast_paths.can_write_in_bulk(ctx.catalog.settings, resource.model, runs_code_per_row=runs_code):
        return None
    scopes = {}
    try:
        for operation in samples:
            scopes[operation] = await visibility_of(
                ctx, resource, operation, reached=reached_in_all(ctx.query), written=resource.model.fields
            )
    except HTTPException:
        # It comes from the auth dependency of a model that the rows may not even refer to.
        return None
    page = await ctx.unit.run(partial(_write_in_savepoint, ctx, rows, scopes), "write")
    if page is None:
        return None
    ctx.shared.mark_written(resource.model, deleting=Operation.DELETE in samples)
    if page.truncated:
        ctx.meta["truncated"] = page.truncated
    await compute_fields(ctx, ctx.query.selection, page.rows)
    ctx.expected_bytes = page.size
    return await in_thread_if_large(ctx, serialize, ctx, ctx.query.selection, page.rows)


def _write_in_savepoint(
    ctx: OperationContext, rows: Sequence[RowOperation], scopes: Scopes, db: Executor
) -> ResultPage | None:
    """Write the rows, or undo everything and return None if any of them fails."""
    model = ctx.resource.model
    # An object that the session has loaded would not see a bulk write.
    if not db.skips_session or any(isinstance(loaded, model.cls) for loaded in db.session):
        return None
    try:
        with db.session.begin_nested():
            # The savepoint is set when the session next takes its connection.
            db.session.connection(bind_arguments={"mapper": model.mapper})
            return _write(ctx, rows, scopes, db)
    except OperationalError:
        raise
    except (BulkWriteFailed, HTTPException, ResultTooLarge, StatementError, OverflowError):
        return None


def _write(ctx: OperationContext, rows: Sequence[RowOperation], scopes: Scopes, db: Executor) -> ResultPage:
    """Validate each row through the write path, write the rows of each operation at once, and read them."""
    resource = ctx.resource
    model = resource.model
    written: dict[RowOperation, Row] = {}
    truncated: list[str] = []
    size = 0
    for operation, visibility in scopes.items():
        bulk = BulkWriter(Writer(db, visibility, resource.gate))
        validate = RowWrite(ctx, resource, operation, from_client=not ctx.shared.is_system).validate
        group = [row for row in rows if row.operation is operation]
        keys = [row.key or () for row in group]
        reader = Reader(db, visibility, resource.limits)
        # A bulk write holds all the stored rows in memory at once.
        if (
            operation is not Operation.CREATE
            and reader.stored_bytes(model, keys) > resource.limits.response_bytes
        ):
            raise BulkWriteFailed
        if operation is Operation.DELETE:
            bulk.delete(keys)
            return ResultPage([], None)
        bodies = [resource.gate.filter_body(row.item) | row.forced for row in group]
        if operation is Operation.CREATE:
            keys = bulk.insert([validate(body, None, visibility) for body in bodies])
        else:
            stored = bulk.lock(model.key, keys)
            if not stored.keys() >= set(keys):
                raise BulkWriteFailed
            pairs = zip(bodies, map(stored.__getitem__, keys), strict=True)
            bulk.update(
                [(validate(body, row_from_columns(model, old), visibility), old) for body, old in pairs]
            )
        page = reader.rows(ctx.query.selection, keys)
        if len(page.rows) < len(group):
            raise BulkWriteFailed
        written |= dict(zip(group, page.rows, strict=True))
        truncated += page.truncated
        size += page.size
    return ResultPage(
        [written[row] for row in rows], None, truncated=list(dict.fromkeys(truncated)), size=size
    )
