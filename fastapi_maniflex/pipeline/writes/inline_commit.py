"""A fast path: runs the last stages of a write, and its commit, in one call to the database's thread.

Otherwise each call waits its turn on the event loop while the request holds a lock.
"""

from collections.abc import Sequence
from typing import Any

from fastapi_maniflex import fast_paths
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.write.cascades import needs_cascade
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.pipeline import steps
from fastapi_maniflex.pipeline.guards import prepare_body
from fastapi_maniflex.pipeline.http.responses import add_computed_fields, send_result_now
from fastapi_maniflex.pipeline.related_access import unknown_callers
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

# The stages at which the runner tries this path.
INLINE_STARTS = (steps.validate, steps.db)

_FROM_DB = [steps.db, add_computed_fields, steps.response]
_FROM_VALIDATE = (
    [steps.validate, steps.service, prepare_body, *_FROM_DB],
    [steps.validate, steps.service, *_FROM_DB],
)


async def try_inline_commit(ctx: OperationContext, remaining: Sequence[Any]) -> bool:
    """Run the remaining stages and commit. Return False, with nothing written, if they must run in turn."""
    resource = ctx.resource
    # A new row is validated before it waits for a connection.
    validates = ctx.operation is not Operation.CREATE and remaining in _FROM_VALIDATE
    if not (validates or remaining == _FROM_DB):
        return False
    # A validator may set any foreign key, so the scopes of all of them are needed in advance.
    written = resource.model.fields if validates and ctx.operation in WITH_BODY else ctx.body
    callers = unknown_callers(ctx, resource, [ctx.governing_operation], reached_in_all(ctx.query), written)
    if not fast_paths.can_commit_inline(
        ctx.catalog.settings,
        uses_threads=ctx.unit.uses_threads,
        database_count=len(ctx.shared.units),
        has_envelope=resource.extensions.envelope is not None
        or callable(resource.extensions.route_options.get(ctx.operation, {}).get("response_body")),
        needs_event_loop=(
            (validates and bool(resource.encoders))
            or (
                validates
                and ctx.operation in WITH_BODY
                and fast_paths.validation_needs_event_loop(resource.model)
            )
            or (ctx.operation not in WITH_BODY and needs_cascade(resource.model))
            or any(level.model.computed_functions for level in ctx.query.selection.levels())
            or not all(ctx.shared.authorizer.shares_auth(ctx, *caller) for caller in callers)
        ),
    ):
        return False
    visibility = await steps.visibility_for_db(ctx, written)

    def work(db: Executor) -> None:
        if validates:
            steps.lock_in_thread(ctx, visibility, db)
            steps.validate_body(ctx, visibility)
        steps.execute(ctx, visibility, db)
        # Before the commit, so that a row which cannot be serialized is not stored.
        send_result_now(ctx)

    update_follows_lock = ctx.operation is Operation.UPDATE and not ctx.shared.runs_app_code
    needs_no_object = ctx.operation is Operation.CREATE or update_follows_lock
    skips_orm = needs_no_object and fast_paths.can_skip_orm(ctx.catalog.settings, resource.model)
    await ctx.unit.run_and_commit(work, needs_orm=not skips_orm)
    return True
