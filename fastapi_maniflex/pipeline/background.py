"""Work that outlives its request, but not the process."""

import asyncio
from collections.abc import Coroutine
from typing import Any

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
