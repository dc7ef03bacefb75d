"""Cancels a request's running statement when the request has used up its time for queries."""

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
# Lowers `statement_timeout` for the current transaction, but never raises it.
_LOWER_TIMEOUT = (
    "SELECT set_config('statement_timeout', least({}, nullif(1000 * "
    "extract(epoch FROM current_setting('statement_timeout')::interval), 0))::int::text, true)"
)


class Deadline:
    """The time limit on one request's queries. The clock starts when it first uses a database."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._end: float | None = None
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._stopped = False
        self._drivers: set[Any] = set()
        # Held while cancelling, so that a connection cannot pass to another request meanwhile.
        self._mutex = threading.Lock()

    def remaining(self) -> float:
        """Return the seconds left, starting the clock on the first call. Raise a 504 if there are none."""
        if self._end is None:
            self._end = time.monotonic() + self._seconds
            # A hook's thread may be the first to use the database.
            self._loop.call_soon_threadsafe(self._set_timer, self._seconds)
        if (left := self._end - time.monotonic()) <= 0:
            raise timed_out()
        return left

    def stop(self) -> None:
        """Stop the timer, so that no more statements are cancelled."""
        self._stopped = True
        if self._timer is not None:
            self._timer.cancel()

    def watch(self, connection: Connection) -> Any:
        """Apply the deadline to the statements on a connection.

        Pass the result to `release` before the connection goes back to its pool.
        """
        left = self.remaining()
        if connection.dialect.is_async and connection.dialect.name == "postgresql":
            # asyncpg has no way to cancel from outside, so the server enforces the deadline.
            connection.exec_driver_sql(_LOWER_TIMEOUT.format(int(left * 1000) + 1))
            return None
        driver = connection.connection.driver_connection
        self._drivers.add(driver)
        return driver

    def release(self, driver: Any) -> None:
        """Stop watching a connection, first waiting for any cancellation that is in progress."""
        with self._mutex:
            self._drivers.discard(driver)

    def _set_timer(self, seconds: float) -> None:
        if not self._stopped:
            self._timer = self._loop.call_later(seconds, self._on_timeout)

    def _on_timeout(self) -> None:
        self._set_timer(_REPEAT_SECONDS)
        if self._drivers and not self._mutex.locked():
            threading.Thread(target=self._cancel, daemon=True).start()

    def _cancel(self) -> None:
        with self._mutex:
            for driver in list(self._drivers):
                # SQLite's drivers have `interrupt`, recent psycopg has `cancel_safe`, and the rest `cancel`.
                cancel = getattr(driver, "interrupt", None) or getattr(driver, "cancel_safe", None)
                cancel = cancel or driver.cancel
                try:
                    if inspect.iscoroutine(result := cancel()):
                        asyncio.run(result)
                except Exception as error:
                    logger.warning("A statement could not be cancelled: %r", error)
