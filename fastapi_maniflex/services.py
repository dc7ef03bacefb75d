"""Runs background services: started in order, restarted when they fail, and stopped in reverse."""

import asyncio
import contextvars
import inspect
import logging
import time
from collections.abc import Callable, Collection
from contextlib import asynccontextmanager
from typing import Any

from fastapi_maniflex.tasks import backoff

logger = logging.getLogger("fastapi_maniflex")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 30.0
# What a task that is cancelled at the deadline gets for its `finally` blocks.
_LAST_MOMENT = 0.5


def is_service(function: Any) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)


class Service:
    """It has one task from start to stop, since a cancel scope must end in the task that opened it."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self._function = function
        self._name = getattr(function, "__name__", repr(function))
        self._started = asyncio.Event()
        self._stopping = asyncio.Event()
        self._yields = inspect.isasyncgenfunction(function)
        work = self._hold() if self._yields else self._supervise()
        # A first request may be what starts it, and must not lend it its context variables.
        self.task = asyncio.create_task(work, name=self._name, context=contextvars.Context())

    async def started(self) -> None:
        """Raises what the service raised before its yield."""
        self.task.add_done_callback(lambda _: self._started.set())
        await self._started.wait()
        if self.task.done():
            self.task.result()

    def ask_to_stop(self) -> None:
        self._stopping.set()
        if not self._yields or not self._started.is_set():
            self.task.cancel()

    async def _hold(self) -> None:
        try:
            async with asynccontextmanager(self._function)():
                self._started.set()
                await self._stopping.wait()
        except Exception:
            if not self._started.is_set():
                raise
            logger.exception("The service %s failed", self._name)

    async def _supervise(self) -> None:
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
    """Background work ends first, since it may need the services. All of it shares one deadline."""
    deadline = time.monotonic() + seconds

    async def wait(tasks: Collection[asyncio.Task[None]], timeout: float) -> None:
        if tasks:
            await asyncio.wait(tasks, timeout=max(timeout, 0))

    await wait(set(background), seconds)
    for service in reversed(services):
        service.ask_to_stop()
        await wait([service.task], deadline - time.monotonic())
    late = [task for task in (*background, *(service.task for service in services)) if not task.done()]
    if late:
        logger.warning(
            "Shutdown ran out of time, and cancels: %s", ", ".join(task.get_name() for task in late)
        )
    for task in late:
        task.cancel()
    await wait(late, _LAST_MOMENT)
