"""Runs a request's stages in order, inside its one transaction."""

import inspect
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Sequence
from contextlib import aclosing, asynccontextmanager
from functools import partial
from types import AsyncGeneratorType
from typing import Any, cast
from uuid import uuid4

import anyio
from sqlalchemy.exc import SQLAlchemyError
from starlette.requests import Request
from starlette.responses import Response

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.db.connection.app_sessions import exclusive_use
from fastapi_maniflex.db.connection.commits import TransactionOutcome
from fastapi_maniflex.encryption.active import using_cipher
from fastapi_maniflex.errors import RowNotFound
from fastapi_maniflex.operations import READING, WITH_BODY, Operation
from fastapi_maniflex.pipeline.hook_context import HookContext
from fastapi_maniflex.pipeline.hooks import Stage, in_thread
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY
from fastapi_maniflex.pipeline.missing_rows import explain_missing_row
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RequestState
from fastapi_maniflex.pipeline.state.transaction import INTENTS
from fastapi_maniflex.pipeline.writes.inline_commit import INLINE_STARTS, try_inline_commit
from fastapi_maniflex.tasks import run_shielded

# A key in `ctx.notes`, for a stored response that has been through the closing stages before.
FINISHED = "finished"


async def run_pipeline(ctx: OperationContext, stages: list[Stage], closing: list[Stage]) -> Response:
    """Run the stages, then commit if the response is a success and roll back if not.

    `closing` holds the stages after Response. They also run when a hook has responded early.
    """
    try:
        may_commit = not closing and ctx.operation not in READING
        await run_stages(ctx, stages + closing, len(stages), may_commit=may_commit)
        if ctx.response is None:
            raise RuntimeError("The Response step was replaced by one that did not set ctx.response")
        if not ctx.shared.failed and ctx.response.status_code < 400:
            # This does nothing more if `try_inline_commit` has committed.
            await ctx.shared.commit()
    except RowNotFound as error:
        raise await explain_missing_row(ctx, error) from None
    except SQLAlchemyError as error:
        # It comes from a hook's own use of the session.
        ctx.unit.raise_translated(error, INTENTS[ctx.operation])
    finally:
        await _end_transaction(ctx)
        # These refer back to the context, and a cycle would keep the request until a garbage collection.
        ctx.write = None
        if not ctx.shared.runs_app_code:
            ctx.shared.callers.clear()
    return ctx.response


@asynccontextmanager
async def standalone(
    shared: RequestState, resource: CompiledResource, principal: Principal | None
) -> AsyncIterator[OperationContext]:
    """Open a transaction outside any request, for a job, a script or a seed. No principal is the system."""
    shared.intent = "write"
    shared.is_standalone = True
    shared.is_system = principal is None
    scope = {"type": "http", "method": "POST", "path": "/", "query_string": b"", "headers": []}
    request = Request(scope | {REQUEST_ID_KEY: uuid4().hex})
    ctx = HookContext(shared, resource, Operation.ACTION, request, principal)
    async with exclusive_use(shared.session) as shared.session:
        with using_cipher(ctx.catalog.response_key[0] if ctx.catalog.response_key else None):
            try:
                yield ctx
                await shared.commit()
            except SQLAlchemyError as error:
                ctx.unit.raise_translated(error, "write")
            finally:
                await _end_transaction(ctx)


async def run_stages(
    ctx: OperationContext, stages: list[Stage], closing_from: int, start: int = 0, *, may_commit: bool = False
) -> None:
    """Run stages from `start`. Once one has set the response, skip ahead to `closing_from`."""
    for position in range(start, len(stages)):
        stage = stages[position]
        if ctx.response is not None and (position < closing_from or FINISHED in ctx.notes):
            continue
        if may_commit and stage in INLINE_STARTS and await try_inline_commit(ctx, stages[position:]):
            return
        result = stage(ctx)
        if isinstance(result, AsyncGeneratorType):
            async with aclosing(result):
                # A hook that returns before its yield has chosen not to wrap this request.
                if await _advance(result):
                    await _run_inside(ctx, result, run_stages(ctx, stages, closing_from, position + 1))
                    return
        elif result is not None:
            await cast(Awaitable[Any], result)


async def run_auth_stages(ctx: OperationContext, stages: Sequence[Stage]) -> None:
    """Run an Auth step that no other step follows. A hook that would wrap them ends at its yield."""
    for stage in stages:
        result = stage(ctx)
        if inspect.isasyncgen(result):
            async with aclosing(result):
                await _advance(result)
        elif result is not None:
            await cast(Awaitable[Any], result)
        if ctx.response is not None:
            return


async def _run_inside(ctx: OperationContext, hook: AsyncGenerator[Any, Any], rest: Awaitable[None]) -> None:
    """Run the rest of the stages while a hook waits at its yield, then resume the hook."""
    try:
        await rest
    except BaseException as error:
        # The hook may respond in the error's place, but the transaction is lost either way.
        ctx.shared.failed = True
        ctx.response = None
        yielded_again = await _advance(hook, error)
        if ctx.response is None or not isinstance(error, Exception):
            raise
    else:
        yielded_again = await _advance(hook)
    if yielded_again:
        raise RuntimeError("A hook may yield only once")


async def _advance(hook: AsyncGenerator[Any, Any], error: BaseException | None = None) -> bool:
    """Resume a hook, with `error` raised at its yield. Return whether it yielded."""
    try:
        await (anext(hook) if error is None else hook.athrow(error))
    except StopAsyncIteration:
        return False
    return True


async def _end_transaction(ctx: OperationContext) -> None:
    """Roll back what is not committed, and run the callbacks that wait for the outcome."""
    shared = ctx.shared
    try:
        try:
            await shared.end()
        finally:
            may_have_written = shared.written_models or ctx.operation not in READING
            if shared.on_end or (ctx.catalog.commit_listeners and may_have_written):
                await run_shielded(_report_outcome(ctx, shared.outcome))
    finally:
        if shared.after_commit and shared.outcome is TransactionOutcome.COMMITTED:
            with anyio.CancelScope(shield=True):
                await _run_after_commit(ctx)


async def _report_outcome(ctx: OperationContext, outcome: TransactionOutcome) -> None:
    """Call the commit listeners and the `on_end` callbacks. Their errors are only logged."""
    shared = ctx.shared
    if ctx.operation not in (*READING, Operation.ACTION):
        shared.mark_written(ctx.resource.model, deleting=ctx.operation not in WITH_BODY)
    callbacks = []
    if outcome is not TransactionOutcome.ROLLED_BACK and shared.written_models:
        for listener in ctx.catalog.commit_listeners:
            callbacks.append(partial(listener, ctx.catalog, shared.written_models))
    callbacks += [partial(callback, outcome) for callback in reversed(shared.on_end)]
    for callback in callbacks:
        try:
            await callback()
        except Exception:
            ctx.logger.exception("Work that follows a request's transaction failed")


async def _run_after_commit(ctx: OperationContext) -> None:
    for callback in ctx.shared.after_commit:
        try:
            result = callback() if inspect.iscoroutinefunction(callback) else await in_thread(ctx, callback)
            if inspect.isawaitable(result):
                await result
        except Exception:
            # The write stands, so the client must not be told that it failed.
            ctx.logger.exception("An after_commit callback failed")
