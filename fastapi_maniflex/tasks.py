"""Runs, waits for and cancels asyncio work, and computes the delay before a retry."""

import asyncio
import inspect
import random
from collections.abc import Callable, Collection, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import anyio
import anyio.to_thread

T = TypeVar("T")


async def call_function(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a sync or async function and return its result. A sync function runs in a worker thread."""
    is_async = inspect.iscoroutinefunction(function)
    result = function(*arguments) if is_async else await anyio.to_thread.run_sync(function, *arguments)
    return await result if inspect.isawaitable(result) else result


async def run_shielded(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine to completion, even if the caller is cancelled meanwhile.

    The cancellation is raised once the work has finished. A second cancellation cancels the work itself.
    """
    task = asyncio.create_task(work)
    with anyio.CancelScope(shield=True):
        try:
            await asyncio.shield(task)
        except asyncio.CancelledError:
            with suppress(Exception):
                await task
            raise
    return task.result()


async def wait_for_event(event: asyncio.Event, seconds: float) -> None:
    """Wait until an event is set or `seconds` have passed, then clear the event."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    event.clear()


async def cancel_all(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Cancel the tasks and wait for them to finish. Their exceptions are discarded."""
    for task in tasks:
        task.cancel()
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
    # Unlike `gather`, `wait` re-raises the caller's own cancellation unchanged, which anyio relies on.
    if tasks:
        await asyncio.wait(tasks)


def is_cancelled() -> bool:
    """Return whether the current task itself is being cancelled, rather than something that it awaited."""
    return (task := asyncio.current_task()) is not None and task.cancelling() > 0


def backoff(failures: int, first: float, longest: float) -> float:
    """Return the seconds to wait before a retry, doubling with each failure from `first` up to `longest`.

    Random jitter keeps workers that failed together from retrying together.
    """
    return min(longest, first * 2.0 ** min(max(failures - 1, 0), 32)) * random.uniform(0.5, 1)
