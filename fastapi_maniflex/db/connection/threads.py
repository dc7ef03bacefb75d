"""The threads that run blocking database calls."""

import asyncio
import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import anyio

T = TypeVar("T")

# Admission bounds how many are busy. A lower cap here could starve a connection's holder.
_MAX_THREADS = 1024


class DatabaseThreads:
    """Apart from the app's thread pool, so that neither can exhaust the other."""

    def __init__(self) -> None:
        self._executor: ThreadPoolExecutor | None = None

    async def run(self, function: Callable[..., T], *arguments: Any) -> T:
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
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
