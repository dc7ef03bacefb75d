"""The stages that take a request's write through its model's rules."""

from fastapi_maniflex.pipeline import changes
from fastapi_maniflex.pipeline.additions import Change, Insert, on
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.reach import visibility_of
from fastapi_maniflex.pipeline.steps import lock, read_again
from fastapi_maniflex.pipeline.vocabulary import WITH_BODY, Operation

WRITING = (*WITH_BODY, Operation.DELETE, Operation.RESTORE)


async def hold(ctx: Context) -> None:
    """Lock the row first, so that one out of scope is 404 whatever else is wrong."""
    if ctx._has_key and ctx._locked is None:
        await changes.prepare(ctx, ctx._entry, ctx._key())
        await lock(ctx, await visibility_of(ctx, ctx._entry, ctx._governing))


async def guard_write(ctx: Context) -> None:
    await hold(ctx)
    sent = ctx.body.keys() & ctx._entry.model.fields.keys()
    change = ctx._notes[Change] = Change(
        ctx=ctx, operation=ctx.operation, stored=ctx.stored, sent=sent, from_client=True
    )
    await changes.guard(change)


async def settle_write(ctx: Context) -> None:
    ctx._notes[Change].values = ctx.body
    await changes.settle(ctx._notes[Change])


async def note_write(ctx: Context) -> None:
    """Before nested rows are written, whose hooks may change this row again."""
    ctx._notes[Change].values, ctx._notes[Change].written = ctx.body, ctx.result


async def follow_write(ctx: Context) -> None:
    change, writes, model = ctx._notes[Change], ctx._call.writes, ctx._entry.model
    before = writes.get(model), writes.get(None)
    await changes.follow(change, change.written)
    if change.written is not None and (writes.get(model), writes.get(None)) != before:
        await read_again(ctx)


RULING = (
    Insert(place="validating", stage=guard_write, covers=on(*WRITING)),
    Insert(place="validated", stage=settle_write, covers=on(*WRITING)),
    Insert(place="executed", stage=note_write, covers=on(*WRITING), order=-1),
    Insert(place="executed", stage=follow_write, covers=on(*WRITING), order=1),
)
