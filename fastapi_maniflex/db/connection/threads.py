"""Runs blocking database calls in worker threads."""

import asyncio
import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import anyio

T = TypeVar("T")

# The connection queues limit how many are busy. A lower cap could starve a request that holds a connection.
_MAX_THREADS = 1024


class DatabaseThreads:
    """A thread pool for database calls. It is separate from the app's, so neither can exhaust the other."""

    def __init__(self) -> None:
        self._executor: ThreadPoolExecutor | None = None

    async def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function in a thread. If cancelled, wait for a call that has started to finish first."""
        if self._executor is None:
            self._executor = ThreadPoolExecutor(_MAX_THREADS, thread_name_prefix="maniflex-db")
        job = self._executor.submit(contextvars.copy_context().run, function, *arguments)
        try:
            return await asyncio.wrap_future(job)
        except asyncio.CancelledError:
            # The thread still uses the connection, which the caller is about to roll back.
            if not job.done():
                with anyio.CancelScope(shield=True), suppress(Exception):
                    await asyncio.wrap_future(job)
            raise

    def stop(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            executor.shutdown(wait=False)


def on_event_loop() -> bool:
    """Return whether the current thread is running an event loop."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
