"""Turns the app's hooks, sync or async, into stages that the runner can await. It also traces stages."""

import inspect
import time
import traceback
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import anyio
import anyio.to_thread

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.model.spec import ResourceId
from fastapi_maniflex.operations import Operation, Step, governing_operation
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

Position = Literal["before", "replace", "after"]
Stage = Callable[..., Awaitable[Any] | AsyncGenerator[Any, Any]]

_FINISHED = object()


@dataclass(frozen=True, eq=False, slots=True)
class Hook:
    """A function that the app declared to run before, instead of or after a step."""

    function: Callable[..., Any]
    step: Step
    position: Position
    # None stands for all operations, or for all models.
    operations: Collection[Operation] | None = None
    models: Collection[type[Any]] | None = None
    # Set for a hook of one resource, which other registrations of its class do not have.
    resource_id: ResourceId | None = None

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def is_for(self, cls: type[Any], resource_id: ResourceId) -> bool:
        return (self.models is None or cls in self.models) and self.resource_id in (None, resource_id)

    def applies_to(self, operation: Operation, governed_by: Operation | None = None) -> bool:
        if self.operations is None or operation in self.operations:
            return True
        # An Auth hook is an access rule, and rules also cover the operations derived from theirs.
        return self.step is Step.AUTH and (governed_by or governing_operation(operation)) in self.operations


def as_stage(function: Callable[..., Any]) -> Stage:
    """Return a hook as an async function or async generator. Sync code runs in a thread."""
    target = function
    while isinstance(target, partial):
        target = target.func
    if not inspect.isroutine(target):
        target = type(target).__call__
    if inspect.iscoroutinefunction(target) or inspect.isasyncgenfunction(target):
        return function
    if inspect.isgeneratorfunction(inspect.unwrap(target)):
        return partial(_wrap_in_threads, function)
    return partial(_call_in_thread, function)


async def in_thread(ctx: OperationContext, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run blocking code in a thread, without risking a deadlock over the request's connection."""
    # While the request holds a connection, every shared thread may be blocked waiting for it.
    limiter = anyio.CapacityLimiter(1) if ctx.shared.holds_connection else None
    return await anyio.to_thread.run_sync(function, *arguments, limiter=limiter)


async def _call_in_thread(
    function: Callable[..., Any], ctx: OperationContext, /, *more: Any, **injected: Any
) -> Any:
    result = await in_thread(ctx, partial(function, ctx, *more, **injected))
    return await result if inspect.isawaitable(result) else result


async def _wrap_in_threads(
    function: Callable[..., Any], ctx: OperationContext, /, **injected: Any
) -> AsyncGenerator[None]:
    """Drive a sync generator hook from an async one. The code on each side of its yield runs in a thread."""
    generator = function(ctx, **injected)

    def advance(error: BaseException | None) -> Any:
        try:
            return next(generator) if error is None else generator.throw(error)
        except StopIteration:
            return _FINISHED

    result = await in_thread(ctx, advance, None)
    while result is not _FINISHED:
        thrown = None
        try:
            yield
        except GeneratorExit:
            await in_thread(ctx, generator.close)
            return
        except BaseException as error:
            thrown = error
        with anyio.CancelScope(shield=True):
            result = await in_thread(ctx, advance, thrown)


def traced(stage: Stage) -> Stage:
    """Wrap a stage so that it logs its name and its time, for `Settings(trace=True)`."""
    return partial(_run_traced, stage, _stage_name(stage))


def _run_traced(stage: Stage, name: str, ctx: OperationContext) -> Any:
    result = stage(ctx)
    if inspect.isawaitable(result):
        return _timed(result, name, ctx)
    ctx.logger.debug(
        "%s %s: %s wraps what follows", ctx.model.__name__, ctx.operation, name, extra={"stage": name}
    )
    return result


async def _timed(work: Awaitable[Any], name: str, ctx: OperationContext) -> None:
    started = time.perf_counter()
    ending = "ran"
    try:
        await work
    except Exception as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        kind = error.code if isinstance(error, ApiError) else type(error).__name__
        ending = f"raised {kind} at {origin.filename}:{origin.lineno}"
        raise
    finally:
        spent = (time.perf_counter() - started) * 1000
        subject = (ctx.model.__name__, ctx.operation, name)
        ctx.logger.debug(
            "%s %s: %s %s in %.2f ms", *subject, ending, spent, extra={"stage": name, "ms": spent}
        )


def _stage_name(stage: Any) -> str:
    while isinstance(stage, partial):
        # A sync hook is the first argument of what runs it in a thread.
        stage = stage.args[0] if stage.args and callable(stage.args[0]) else stage.func
    return getattr(stage, "__name__", type(stage).__name__)
