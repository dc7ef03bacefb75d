"""Calling, waiting and cancelling, on asyncio."""

import asyncio
import inspect
import random
from collections.abc import Callable, Collection, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import anyio
import anyio.to_thread

T = TypeVar("T")


async def run_shielded(work: Coroutine[Any, Any, T]) -> T:
    """A cancellation waits until the work has ended. A second one cancels it."""
    task = asyncio.create_task(work)
    with anyio.CancelScope(shield=True):
        try:
            await asyncio.shield(task)
        except asyncio.CancelledError:
            with suppress(Exception):
                await task
            raise
    return task.result()


async def cancel_all(tasks: Collection[asyncio.Task[Any]]) -> None:
    """And wait until they have ended."""
    for task in tasks:
        task.cancel()
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
    # Unlike `gather`, it passes on its caller's own cancellation as it came, which anyio relies on.
    if tasks:
        await asyncio.wait(tasks)


def is_cancelled() -> bool:
    """Tells this task's own cancellation from that of something which it awaited."""
    return (task := asyncio.current_task()) is not None and task.cancelling() > 0


async def wait_for_event(alarm: asyncio.Event, seconds: float) -> None:
    """Until the alarm is set, or at most so long."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await alarm.wait()
    alarm.clear()


async def call_function(function: Callable[..., Any], *arguments: Any) -> Any:
    """A `def` runs in a thread."""
    is_async = inspect.iscoroutinefunction(function)
    outcome = function(*arguments) if is_async else await anyio.to_thread.run_sync(function, *arguments)
    return await outcome if inspect.isawaitable(outcome) else outcome


def backoff(failures: int, first: float, longest: float) -> float:
    """It doubles with each failure. The jitter keeps workers that failed together from returning together."""
    return min(longest, first * 2.0 ** min(max(failures - 1, 0), 32)) * random.uniform(0.5, 1)
