"""Cancels a request's running statement when its time for queries is up."""

import asyncio
import inspect
import logging
import threading
import time
from typing import Any

from sqlalchemy import Connection

from fastapi_maniflex.db.errors import timed_out

logger = logging.getLogger("fastapi_maniflex")

# A cancellation that arrives between two statements does nothing, so it is repeated.
_REPEAT_SECONDS = 0.1
_SHORTEN = (
    "SELECT set_config('statement_timeout', least({}, nullif(1000 * "
    "extract(epoch FROM current_setting('statement_timeout')::interval), 0))::int::text, true)"
)


class Deadline:
    """Its clock starts with the request's first use of a database."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._end: float | None = None
        self._loop = asyncio.get_running_loop()
        self._alarm: asyncio.TimerHandle | None = None
        self._stopped = False
        self._drivers: set[Any] = set()
        # Held while cancelling, so that a connection cannot pass to another request meanwhile.
        self._mutex = threading.Lock()

    def remaining(self) -> float:
        """Raises if there is no time left."""
        if self._end is None:
            self._end = time.monotonic() + self._seconds
            # A hook's thread may be the first to use the database.
            self._loop.call_soon_threadsafe(self._set_alarm, self._seconds)
        if (left := self._end - time.monotonic()) <= 0:
            raise timed_out()
        return left

    def stop(self) -> None:
        self._stopped = True
        if self._alarm is not None:
            self._alarm.cancel()

    def watch(self, connection: Connection) -> Any:
        """Returns what to pass to `release` before the connection goes back to its pool."""
        left = self.remaining()
        if connection.dialect.is_async and connection.dialect.name == "postgresql":
            # asyncpg has no way to cancel from outside, so the server keeps the time.
            connection.exec_driver_sql(_SHORTEN.format(int(left * 1000) + 1))
            return None
        driver = connection.connection.driver_connection
        self._drivers.add(driver)
        return driver

    def release(self, driver: Any) -> None:
        with self._mutex:
            self._drivers.discard(driver)

    def _set_alarm(self, seconds: float) -> None:
        if not self._stopped:
            self._alarm = self._loop.call_later(seconds, self._ring)

    def _ring(self) -> None:
        self._set_alarm(_REPEAT_SECONDS)
        if self._drivers and not self._mutex.locked():
            threading.Thread(target=self._cancel, daemon=True).start()

    def _cancel(self) -> None:
        with self._mutex:
            for driver in list(self._drivers):
                cancel = (
                    getattr(driver, "interrupt", None)
                    or getattr(driver, "cancel_safe", None)
                    or driver.cancel
                )
                try:
                    if inspect.iscoroutine(outcome := cancel()):
                        asyncio.run(outcome)
                except Exception as error:
                    logger.warning("A statement could not be cancelled: %r", error)
