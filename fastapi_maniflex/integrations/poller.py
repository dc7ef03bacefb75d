"""`Poller`: the feature that calls a function at a fixed interval."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import AppFeature
from fastapi_maniflex.stores.base import checked_seconds
from fastapi_maniflex.tasks import call_function

logger = logging.getLogger("fastapi_maniflex")


class Poller(AppFeature):
    """Calls a function every `interval` seconds while the app runs. Pass it to `mfx.use`.

    It runs in every worker. A failure is logged, and the schedule continues.
    """

    def __init__(self, function: Callable[[], Any], *, interval: float, run_on_start: bool = False) -> None:
        self._function = function
        self._run_on_start = run_on_start
        self._interval = checked_seconds("Poller", interval, "interval")

    def _install_shared(self, registration: Registration) -> None:
        registration.host.add_service(self._poll)

    async def _poll(self) -> None:
        clock = asyncio.get_running_loop().time
        due = clock() + (0 if self._run_on_start else self._interval)
        while True:
            await asyncio.sleep(due - clock())
            try:
                await call_function(self._function)
            except Exception:
                logger.exception("The poller %s failed", getattr(self._function, "__name__", ""))
            # Do not catch up on the runs that were missed during a slow call.
            due = max(due + self._interval, clock())
