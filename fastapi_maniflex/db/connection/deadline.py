"""Cancels a request's running statement when the request has used up its time for queries."""

import asyncio
import time
from typing import Any

from sqlalchemy import Connection

from fastapi_maniflex.db.connection.cancellation import REPEAT_SECONDS, WatchedConnections
from fastapi_maniflex.db.errors import timed_out
from fastapi_maniflex.db.sql.dialects import get_dialect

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
        self._connections = WatchedConnections()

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
        if connection.dialect.is_async and get_dialect(connection.dialect.name).has_pg_catalog:
            # asyncpg has no way to cancel from outside, so the server enforces the deadline.
            connection.exec_driver_sql(_LOWER_TIMEOUT.format(int(left * 1000) + 1))
            return None
        return self._connections.add(connection)

    def release(self, driver: Any) -> None:
        """Stop watching a connection, first waiting for any cancellation that is in progress."""
        self._connections.release(driver)

    def _set_timer(self, seconds: float) -> None:
        if not self._stopped:
            self._timer = self._loop.call_later(seconds, self._on_timeout)

    def _on_timeout(self) -> None:
        self._set_timer(REPEAT_SECONDS)
        self._connections.cancel_statements()
