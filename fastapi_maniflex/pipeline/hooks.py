"""Hooks as they are declared, and how each kind of function is called."""

import inspect
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import anyio
import anyio.to_thread

from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.vocabulary import Operation, Step, governing

Position = Literal["before", "replace", "after"]
Stage = Callable[..., Awaitable[Any] | AsyncGenerator[Any, Any]]

_FINISHED = object()


@dataclass(frozen=True, eq=False, slots=True)
class Hook:
    function: Callable[..., Any]
    step: Step
    position: Position
    # None means all of them.
    operations: Collection[Operation] | None = None
    models: Collection[type[Any]] | None = None

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def covers(self, operation: Operation, governed_by: Operation | None = None) -> bool:
        if self.operations is None or operation in self.operations:
            return True
        # An Auth hook is an access rule, and rules also cover the operations derived from theirs.
        return self.step is Step.AUTH and (governed_by or governing(operation)) in self.operations


def as_stage(function: Callable[..., Any]) -> Stage:
    """Make any hook callable on the event loop. Sync code runs in a thread."""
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


async def in_thread(ctx: Context, function: Callable[..., Any], *arguments: Any) -> Any:
    # While we hold a connection, every shared thread may be blocked waiting for it.
    limiter = anyio.CapacityLimiter(1) if ctx._call.holds_connection else None
    return await anyio.to_thread.run_sync(function, *arguments, limiter=limiter)


async def _call_in_thread(function: Callable[..., Any], ctx: Context, /, *more: Any, **injected: Any) -> Any:
    outcome = await in_thread(ctx, partial(function, ctx, *more, **injected))
    return await outcome if inspect.isawaitable(outcome) else outcome


async def _wrap_in_threads(
    function: Callable[..., Any], ctx: Context, /, **injected: Any
) -> AsyncGenerator[None]:
    generator = function(ctx, **injected)

    def advance(error: BaseException | None) -> Any:
        try:
            return next(generator) if error is None else generator.throw(error)
        except StopIteration:
            return _FINISHED

    outcome = await in_thread(ctx, advance, None)
    while outcome is not _FINISHED:
        thrown = None
        try:
            yield
        except GeneratorExit:
            await in_thread(ctx, generator.close)
            return
        except BaseException as error:
            thrown = error
        with anyio.CancelScope(shield=True):
            outcome = await in_thread(ctx, advance, thrown)
