"""Writes a batch in bulk, when no code would notice that its rows did not each pass the pipeline."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy.exc import OperationalError, StatementError
from starlette.exceptions import HTTPException

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader, ResultPage
from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.db.write.bulk import BulkWriteFailed, BulkWriter, suits_bulk
from fastapi_maniflex.db.write.writer import Writer
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.http.computed_fields import compute_fields
from fastapi_maniflex.pipeline.related_access import concealed_in, visibility_of
from fastapi_maniflex.pipeline.state.transaction import RowOperation


async def in_bulk(ctx: Context, parts: Sequence[RowOperation]) -> list[Any] | None:
    """The rows' JSON. None if they have to go one by one, and then nothing has been written."""
    resource, shared = ctx._entry, ctx._call
    samples, items = {part.operation: part for part in parts}, [part.item for part in parts]
    has_field_rules = resource.access.writable_by or concealed_in(ctx, resource.model)
    if (
        resource.encoders
        or has_field_rules
        or not all(shared.authorizer.is_bare(ctx, part, items) for part in samples.values())
    ):
        return None
    try:
        seen = {
            operation: await visibility_of(
                ctx, resource, operation, reached=reached_in_all(ctx.query), written=resource.model.fields
            )
            for operation in samples
        }
    except HTTPException:
        # From the login of a model that only some foreign key names.
        return None
    found = await ctx._unit.run(partial(_attempt, ctx, parts, seen), "write")
    if found is None:
        return None
    shared.mark_written(resource.model, deleting=Operation.DELETE in samples)
    if found.truncated:
        ctx.meta["truncated"] = found.truncated
    await compute_fields(ctx, ctx.query.selection, found.rows)
    shown: list[Any] = ctx.serialize(found.rows)
    return shown


def _attempt(
    ctx: Context, parts: Sequence[RowOperation], seen: dict[Operation, Visibility], db: Executor
) -> ResultPage | None:
    if not suits_bulk(db, ctx._entry.model):
        return None
    try:
        with db.session.begin_nested():
            # The savepoint is set when the session next takes its connection.
            db.session.connection(bind_arguments={"mapper": ctx._entry.model.mapper})
            return _write(ctx, parts, seen, db)
    except OperationalError:
        raise
    except (BulkWriteFailed, HTTPException, StatementError, OverflowError):
        return None


def _write(
    ctx: Context, parts: Sequence[RowOperation], seen: dict[Operation, Visibility], db: Executor
) -> ResultPage:
    resource, gate = ctx._entry, ctx._entry.gate

    def valid(part: RowOperation, stamps: dict[str, Any], stored: Row | None) -> dict[str, Any]:
        return gate.validate(
            gate.filter_body(part.item) | part.forced | stamps,
            stored=stored,
            dialect=db.dialect.name,
            preference=ctx._wish,
            concealed_in=partial(concealed_in, ctx),
        )

    rows: dict[RowOperation, Row] = {}
    truncated: list[str] = []
    for operation, visibility in seen.items():
        bulk, group = (
            BulkWriter(Writer(db, visibility, gate)),
            [part for part in parts if part.operation is operation],
        )
        keys: list[Key] = [part.key or () for part in group]
        if operation is Operation.DELETE:
            bulk.delete(keys)
            return ResultPage([], None)
        if operation is Operation.CREATE:
            keys = bulk.insert([valid(part, visibility.stamps(resource.model), None) for part in group])
        else:
            stored = bulk.lock(resource.model.key, keys)
            if not stored.keys() >= set(keys):
                raise BulkWriteFailed
            bulk.update(
                [(stored[key], partial(valid, part, {})) for part, key in zip(group, keys, strict=True)]
            )
        found = Reader(db, visibility, resource.limits).rows(ctx.query.selection, keys)
        if len(found.rows) < len(group):
            raise BulkWriteFailed
        rows |= dict(zip(group, found.rows, strict=True))
        truncated += found.truncated
    return ResultPage([rows[part] for part in parts], None, truncated=list(dict.fromkeys(truncated)))
