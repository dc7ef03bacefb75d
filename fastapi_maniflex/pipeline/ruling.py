"""The stages that take a request's write through its model's rules."""

from fastapi_maniflex.pipeline import changes
from fastapi_maniflex.pipeline.additions import Change, Insert, on
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.reach import visibility_of
from fastapi_maniflex.pipeline.steps import lock
from fastapi_maniflex.pipeline.vocabulary import WITH_BODY, Operation

WRITING = (*WITH_BODY, Operation.DELETE, Operation.RESTORE)


async def hold(ctx: Context) -> None:
    """Lock the row first, so that one out of scope is 404 whatever else is wrong."""
    if ctx._has_key:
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


async def follow_write(ctx: Context) -> None:
    ctx._notes[Change].values = ctx.body
    await changes.follow(ctx._notes[Change], ctx.result)


RULING = (
    Insert(place="validating", stage=guard_write, covers=on(*WRITING)),
    Insert(place="validated", stage=settle_write, covers=on(*WRITING)),
    Insert(place="executed", stage=follow_write, covers=on(*WRITING), order=1),
)
