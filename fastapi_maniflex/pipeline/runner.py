"""Runs a request's stages in order, inside its one transaction."""

import inspect
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Sequence
from contextlib import aclosing, asynccontextmanager
from functools import partial
from types import AsyncGeneratorType
from typing import Any
from uuid import uuid4

import anyio
from sqlalchemy.exc import SQLAlchemyError
from starlette.requests import Request
from starlette.responses import Response

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.db.connection.unit_of_work import TransactionOutcome
from fastapi_maniflex.operations import READING, WITH_BODY, Operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.guards import authorize
from fastapi_maniflex.pipeline.hooks import Stage, in_thread
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.transaction import INTENTS, RequestState, RowOperation
from fastapi_maniflex.pipeline.writes.inline_commit import conclude, tail_of
from fastapi_maniflex.tasks import run_shielded

# A note on a context whose reply has been through the closing stages before.
FINISHED = "finished"


async def run_pipeline(ctx: Context, stages: Sequence[Stage], closing: Sequence[Stage]) -> Response:
    """`closing` are the hooks after Response. They also run when a hook has answered early."""
    shared = ctx._call
    try:
        await run_stages(
            ctx, [*stages, *closing], len(stages), tail=None if closing else tail_of(ctx, stages)
        )
        if ctx.response is None:
            raise RuntimeError("The Response step was replaced by one that did not set ctx.response")
        if not shared.failed and ctx.response.status_code < 400:
            await shared.commit()
    except SQLAlchemyError as error:
        # From a hook's own use of the session.
        ctx._unit.raise_translated(error, INTENTS[ctx.operation])
    finally:
        await end_request(ctx)
    return ctx.response


async def end_request(ctx: Context) -> None:
    """Roll back what is left, and run what has waited for the outcome."""
    shared = ctx._call
    try:
        try:
            await shared.end()
        finally:
            if shared.on_end or (
                shared.catalog.commit_listeners and (shared.written_models or ctx.operation not in READING)
            ):
                await run_shielded(_tell_outcome(ctx, shared.outcome))
    finally:
        if shared.after_commit and shared.outcome is TransactionOutcome.COMMITTED:
            with anyio.CancelScope(shield=True):
                await _run_after_commit(ctx)


async def _tell_outcome(ctx: Context, outcome: TransactionOutcome) -> None:
    shared = ctx._call
    if ctx.operation not in (*READING, Operation.ACTION):
        shared.mark_written(ctx._entry.model, deleting=ctx.operation not in WITH_BODY)
    watchers = (
        shared.catalog.commit_listeners
        if outcome is not TransactionOutcome.ROLLED_BACK and shared.written_models
        else ()
    )
    callbacks = [
        *(partial(watcher, shared.catalog, shared.written_models) for watcher in watchers),
        *(partial(callback, outcome) for callback in reversed(shared.on_end)),
    ]
    for callback in callbacks:
        try:
            await callback()
        except Exception:
            ctx.logger.exception("Work that follows a request's transaction failed")


async def run_stages(
    ctx: Context, stages: Sequence[Stage], closing_from: int, start: int = 0, tail: int | None = None
) -> None:
    for position in range(start, len(stages)):
        if ctx.response is not None and (position < closing_from or FINISHED in ctx._notes):
            continue
        if position == tail and await conclude(ctx, stages[position:]):
            return
        outcome = stages[position](ctx)
        if isinstance(outcome, AsyncGeneratorType):
            async with aclosing(outcome):
                # A hook that returns before its yield has chosen not to wrap this request.
                if await _advance(outcome):
                    await _wrapped(ctx, outcome, stages, closing_from, position + 1)
                    return
        elif outcome is not None:
            await outcome  # type: ignore[misc]


async def run_auth_stages(ctx: Context, stages: Sequence[Stage]) -> None:
    """Run an Auth step that no other step follows. A hook that would wrap them ends at its yield."""
    for stage in stages:
        outcome = stage(ctx)
        if inspect.isasyncgen(outcome):
            async with aclosing(outcome):
                await _advance(outcome)
        elif outcome is not None:
            await outcome  # type: ignore[misc]
        if ctx.response is not None:
            return


async def _wrapped(
    ctx: Context, hook: AsyncGenerator[Any, Any], stages: Sequence[Stage], closing_from: int, start: int
) -> None:
    try:
        await run_stages(ctx, stages, closing_from, start)
    except BaseException as error:
        # The hook may answer in the error's place, but the transaction is lost either way.
        ctx._call.failed, ctx.response = True, None
        again = await _advance(hook, error)
        if ctx.response is None or not isinstance(error, Exception):
            raise
    else:
        again = await _advance(hook)
    if again:
        raise RuntimeError("A hook may yield only once")


async def _advance(hook: AsyncGenerator[Any, Any], error: BaseException | None = None) -> bool:
    try:
        await (anext(hook) if error is None else hook.athrow(error))
    except StopAsyncIteration:
        return False
    return True


async def _run_after_commit(ctx: Context) -> None:
    for callback in ctx._call.after_commit:
        try:
            outcome = callback() if inspect.iscoroutinefunction(callback) else await in_thread(ctx, callback)
            if inspect.isawaitable(outcome):
                await outcome
        except Exception:
            # The write stands, so the client must not be told that it failed.
            ctx.logger.exception("An after_commit callback failed")


class GivenPrincipal:
    """The doors of a call that has no credentials to show. Every model takes its principal as given."""

    async def authorize(self, ctx: Context, resource: CompiledResource, operation: Operation) -> Context:
        view = ctx._as(resource, operation, ctx._signed_in)
        await authorize(view)
        return view

    async def authenticate(self, ctx: Context, resource: CompiledResource, operation: Operation) -> None:
        view = ctx._call.callers[resource, operation] = ctx._as(resource, operation, ctx._signed_in)
        view.principal = resource.access.with_permissions(view.principal)

    async def open_row(self, ctx: Context, part: RowOperation) -> tuple[Context, list[Any], list[Any]]:
        raise RuntimeError("A model's steps need a request")

    def is_bare(self, ctx: Context, part: RowOperation, items: Collection[Any]) -> bool:
        return False


@asynccontextmanager
async def standalone(
    shared: RequestState, resource: CompiledResource, principal: Principal | None
) -> AsyncIterator[Context]:
    scope = {"type": "http", "method": "POST", "path": "/", "query_string": b"", "headers": []}
    ctx = Context(
        shared, resource, Operation.ACTION, Request(scope | {REQUEST_ID_KEY: uuid4().hex}), principal
    )
    try:
        yield ctx
        await shared.commit()
    except SQLAlchemyError as error:
        ctx._unit.raise_translated(error, "write")
    finally:
        await end_request(ctx)
