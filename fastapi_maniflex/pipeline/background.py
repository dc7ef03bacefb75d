"""Work that outlives its request, but not the process."""

import asyncio
import inspect
from collections.abc import Callable, Collection, Coroutine
from contextlib import suppress
from typing import Any

import anyio.to_thread

_MAX_TASKS = 1_000


class Background:
    def __init__(self) -> None:
        # The event loop keeps only weak references to its tasks.
        self.tasks: set[asyncio.Task[None]] = set()
        # Whether something will wait for the tasks before the process ends.
        self.is_awaited = False

    async def start(self, work: Coroutine[Any, Any, None]) -> None:
        if len(self.tasks) >= _MAX_TASKS or not self.is_awaited:
            # The request waits for its own work, which slows the source of the backlog and loses nothing.
            await work
            return
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)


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


async def nap(alarm: asyncio.Event, seconds: float) -> None:
    """Until the alarm is set, or at most so long."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await alarm.wait()
    alarm.clear()


async def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """A `def` runs in a thread."""
    is_async = inspect.iscoroutinefunction(function)
    outcome = function(*arguments) if is_async else await anyio.to_thread.run_sync(function, *arguments)
    return await outcome if inspect.isawaitable(outcome) else outcome
