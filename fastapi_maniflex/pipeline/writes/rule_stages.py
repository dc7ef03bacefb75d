"""The stages that run a route's write through its model's write rules. A model without rules has none."""

from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.pipeline.state.extensions import FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import reload_result
from fastapi_maniflex.pipeline.writes.row_write import lock_row, write_of

WRITING = (*WITH_BODY, Operation.DELETE, Operation.RESTORE)


async def begin_change(ctx: OperationContext) -> None:
    # The lock comes first, so that a row out of scope is 404 whatever else is wrong.
    await lock_row(ctx)
    await write_of(ctx).begin_change(ctx.stored, ctx.body.keys() & ctx.resource.model.fields.keys())


async def apply_rules(ctx: OperationContext) -> None:
    await write_of(ctx).apply_rules(ctx.body)


async def refresh_row(ctx: OperationContext) -> None:
    await write_of(ctx).refresh()


async def record_change(ctx: OperationContext) -> None:
    write_of(ctx).change.values = ctx.body
    await write_of(ctx).record(ctx.result)


async def finish_change(ctx: OperationContext) -> None:
    """Run the rules that follow the write, and reload the result if they wrote to its table."""
    write = write_of(ctx)
    counts = write.write_counts()
    await write.finish_change()
    if write.change.written is not None and write.write_counts() != counts:
        await reload_result(ctx)


RULE_STAGES = (
    FeatureStage(StagePosition.RULES_BEFORE_VALIDATION, begin_change, for_operations(*WRITING)),
    FeatureStage(StagePosition.RULES_AFTER_VALIDATION, apply_rules, for_operations(*WRITING)),
    FeatureStage(StagePosition.REFRESH_ROW, refresh_row, for_operations(*WRITING)),
    FeatureStage(StagePosition.RECORD_CHANGE, record_change, for_operations(*WRITING)),
    FeatureStage(StagePosition.RULES_AFTER_WRITE, finish_change, for_operations(*WRITING)),
)
