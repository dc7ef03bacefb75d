"""Runs the last stages of a write, and its commit, in one visit to the database's thread.

Each visit waits its turn on the event loop while the request holds a lock.
"""

from collections.abc import Sequence
from typing import Any

from fastapi_maniflex.db.direct import has_no_orm_hooks
from fastapi_maniflex.db.write.cascades import needs_cascade
from fastapi_maniflex.operations import READING, WITH_BODY, Operation
from fastapi_maniflex.pipeline import steps
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.guards import prepare_body
from fastapi_maniflex.pipeline.hooks import Stage
from fastapi_maniflex.pipeline.http.computed_fields import add_computed_fields
from fastapi_maniflex.pipeline.http.subrequests import subrequest_options


def tail_of(ctx: Context, stages: Sequence[Stage]) -> int | None:
    """Where the run of our own stages at the end begins, if it includes the DB step."""
    resource = ctx._entry
    if ctx.operation in READING or (ctx.operation not in WITH_BODY and needs_cascade(resource.model)):
        return None
    fitting: list[Any] = [steps.response, steps.db]
    may_include = ctx._call.catalog.has_computed_functions and (
        ctx.request.scope["query_string"] or ctx._call.runs_app_code or subrequest_options(ctx.request)
    )
    if not (resource.model.computed_functions or may_include):
        fitting.append(add_computed_fields)
    if not resource.encoders:
        fitting += [prepare_body, steps.service]
        # A model validator may set a foreign key, whose model's hooks would then have to run.
        adds_keys = (
            ctx._call.catalog.has_scopes and resource.model.cls.__pydantic_decorators__.model_validators
        )
        # A new row is validated before it waits for a connection.
        if ctx.operation is not Operation.CREATE and not adds_keys:
            fitting.append(steps.validate)
    start = len(stages)
    while start and stages[start - 1] in fitting:
        start -= 1
    return start if steps.db in stages[start:] else None


async def conclude(ctx: Context, stages: Sequence[Any]) -> bool:
    """False if the stages have to run one by one after all."""
    if not ctx._unit.uses_threads:
        return False
    # This may run other models' hooks, which cannot be done from the thread.
    await steps.visibility_for_db(ctx)
    if len(ctx._call.units) > 1:
        return False

    async def run() -> None:
        for stage in stages:
            await stage(ctx)

    is_simple = ctx.operation is Operation.CREATE or (
        ctx.operation is Operation.UPDATE and not ctx._call.runs_app_code
    )
    await ctx._unit.conclude(run, needs_orm=not (is_simple and has_no_orm_hooks(ctx._entry.model)))
    return True
