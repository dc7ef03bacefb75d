"""Runs background services: started in order, restarted when they fail, and stopped in reverse."""

import asyncio
import contextvars
import inspect
import logging
import time
from collections.abc import Callable, Collection
from contextlib import asynccontextmanager
from typing import Any

from fastapi_maniflex.encryption.active import active_cipher
from fastapi_maniflex.tasks import backoff

logger = logging.getLogger("fastapi_maniflex")

# The range of the delay, in seconds, before a failed service restarts.
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 30.0
# How long a task that is cancelled at the shutdown deadline gets to run its `finally` blocks.
_CLEANUP_SECONDS = 0.5


def is_service(function: Any) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)


class Service:
    """Runs one background service, which is a coroutine function or an async generator function.

    A coroutine is restarted when it fails. A generator runs up to its `yield` at start-up, and finishes at
    shutdown. A service has one task from start to stop, since a cancel scope must end in the task that
    opened it.
    """

    def __init__(self, function: Callable[[], Any]) -> None:
        self._function = function
        self._name = getattr(function, "__name__", repr(function))
        self._started = asyncio.Event()
        self._stopping = asyncio.Event()
        self._is_generator = inspect.isasyncgenfunction(function)
        work = self._run_generator() if self._is_generator else self._supervise()
        # The first request may be what starts the service, which must not inherit its context variables.
        context = contextvars.Context()
        context.run(active_cipher.set, active_cipher.get())
        self.task = asyncio.create_task(work, name=self._name, context=context)

    async def started(self) -> None:
        """Wait until the service has started. Re-raise any error that it raised before its `yield`."""
        self.task.add_done_callback(lambda _: self._started.set())
        await self._started.wait()
        if self.task.done():
            self.task.result()

    def request_stop(self) -> None:
        """Resume a generator that is waiting at its `yield`, and cancel any other service."""
        self._stopping.set()
        if not self._is_generator or not self._started.is_set():
            self.task.cancel()

    async def _run_generator(self) -> None:
        """Run a generator up to its `yield`, wait for the request to stop, then run the rest."""
        try:
            async with asynccontextmanager(self._function)():
                self._started.set()
                await self._stopping.wait()
        except Exception:
            if not self._started.is_set():
                raise
            logger.exception("The service %s failed", self._name)

    async def _supervise(self) -> None:
        """Run a coroutine function until it returns, restarting it with backoff whenever it fails."""
        self._started.set()
        failures = 0
        while not self._stopping.is_set():
            began = time.monotonic()
            try:
                await self._function()
                return
            except (Exception, asyncio.CancelledError) as error:
                # Awaiting a task that something else cancelled is a failure like any other.
                if isinstance(error, asyncio.CancelledError) and self.task.cancelling():
                    raise
                logger.exception("The service %s failed", self._name)
            failures = 1 if time.monotonic() - began > _LONGEST_PAUSE else failures + 1
            if not self._stopping.is_set():
                await asyncio.sleep(backoff(failures, _FIRST_PAUSE, _LONGEST_PAUSE))


async def shut_down(
    background: Collection[asyncio.Task[None]], services: list[Service], seconds: float
) -> None:
    """Wait for the background tasks, then stop the services in reverse order.

    Background tasks finish first, since they may need the services. Whatever is still running after
    `seconds` in total is cancelled.
    """
    deadline = time.monotonic() + seconds

    async def wait(tasks: Collection[asyncio.Task[None]], timeout: float) -> None:
        if tasks:
            await asyncio.wait(tasks, timeout=max(timeout, 0))

    await wait(set(background), seconds)
    for service in reversed(services):
        service.request_stop()
        await wait([service.task], deadline - time.monotonic())
    overdue = [task for task in (*background, *(service.task for service in services)) if not task.done()]
    if overdue:
        names = ", ".join(task.get_name() for task in overdue)
        logger.warning("Shutdown ran out of time, and cancels: %s", names)
    for task in overdue:
        task.cancel()
    await wait(overdue, _CLEANUP_SECONDS)
