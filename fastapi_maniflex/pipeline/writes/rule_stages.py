"""The stages that take a request's write through its model's rules."""

from dataclasses import replace

from fastapi_maniflex.model.rows import Row, as_row
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.related_access import visibility_of
from fastapi_maniflex.pipeline.state.extensions import Change, FeatureStage, for_operations
from fastapi_maniflex.pipeline.steps import lock, reload_result
from fastapi_maniflex.pipeline.writes import row_write

WRITING = (*WITH_BODY, Operation.DELETE, Operation.RESTORE)
_WRITES, _LATEST = "writes when locked", "latest row"


async def lock_row(ctx: Context) -> None:
    """Lock the row first, so that one out of scope is 404 whatever else is wrong."""
    if ctx._has_key and ctx._locked is None:
        await row_write.prepare(ctx, ctx._entry, ctx._key())
        await lock(ctx, await visibility_of(ctx, ctx._entry, ctx._governing))


async def guard_write(ctx: Context) -> None:
    await lock_row(ctx)
    sent = ctx.body.keys() & ctx._entry.model.fields.keys()
    change = ctx._notes[Change] = Change(
        ctx=ctx, operation=ctx.operation, stored=ctx.stored, sent=sent, from_client=not ctx._call.is_system
    )
    ctx._notes[_WRITES] = _writes(ctx)
    await row_write.guard(change)


def _writes(ctx: Context) -> tuple[int | None, int | None]:
    """It changes when anything may have written to the model's table."""
    return ctx._call.write_counts.get(ctx._entry.model), ctx._call.write_counts.get(None)


async def catch_up(ctx: Context) -> None:
    """A hook may have written to this row since it was locked, and that has a record of its own."""
    change = ctx._notes[Change]
    if (
        change.stored is not None
        and row_write.is_recorded(ctx._entry)
        and ctx._notes[_WRITES] != _writes(ctx)
    ):
        ctx._notes[_LATEST] = await row_write.reread(change, change.stored)


async def settle_write(ctx: Context) -> None:
    ctx._notes[Change].values = ctx.body
    await row_write.settle(ctx._notes[Change])


async def note_write(ctx: Context) -> None:
    """Before nested rows are written, whose hooks may change this row again."""
    change, result = ctx._notes[Change], ctx.result
    change.values, change.written = ctx.body, result
    if row_write.is_recorded(ctx._entry):
        model = ctx._entry.model
        is_whole = isinstance(result, Row) and result.keys() >= model.fields.keys()
        known = result if is_whole else change.stored or (result and as_row(model, result))
        latest = replace(change, stored=ctx._notes.get(_LATEST) or change.stored)
        await row_write.record(latest, known, is_whole=is_whole)


async def follow_write(ctx: Context) -> None:
    change, before = ctx._notes[Change], _writes(ctx)
    await row_write.follow(change, change.written)
    if change.written is not None and _writes(ctx) != before:
        await reload_result(ctx)


RULING = (
    FeatureStage(place="validating", run=guard_write, applies_to=for_operations(*WRITING)),
    FeatureStage(place="validated", run=settle_write, applies_to=for_operations(*WRITING)),
    FeatureStage(place="executing", run=catch_up, applies_to=for_operations(*WRITING), order=9),
    FeatureStage(place="executed", run=note_write, applies_to=for_operations(*WRITING), order=-1),
    FeatureStage(place="executed", run=follow_write, applies_to=for_operations(*WRITING), order=1),
)
