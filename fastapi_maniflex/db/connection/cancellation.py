"""Cancels statements that are running in the database."""

import asyncio
import inspect
import logging
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.errors import client_closed_request

logger = logging.getLogger("fastapi_maniflex")

T = TypeVar("T")

# A cancellation that arrives between two statements does nothing, so it is repeated.
REPEAT_SECONDS = 0.1


class WatchedConnections:
    """The connections whose statements may be cancelled."""

    def __init__(self) -> None:
        # The function that cancels each driver connection's statement.
        self._drivers: dict[Any, Callable[[], Any]] = {}
        # Held while cancelling, so that a connection cannot pass to another request meanwhile.
        self._mutex = threading.Lock()

    def add(self, connection: Connection) -> Any:
        """Watch a connection, and return what to pass to `release`."""
        driver = connection.connection.driver_connection
        if cancel := get_dialect(connection.dialect.name).canceller(connection):
            self._drivers[driver] = cancel
        return driver

    def release(self, driver: Any) -> None:
        """Stop watching a connection, first waiting for any cancellation that is in progress."""
        with self._mutex:
            self._drivers.pop(driver, None)

    def cancel_statements(self) -> None:
        """Start to cancel the statement that each connection is running. This does not block."""
        if self._drivers and not self._mutex.locked():
            threading.Thread(target=self._cancel, daemon=True).start()

    def _cancel(self) -> None:
        with self._mutex:
            for cancel in list(self._drivers.values()):
                try:
                    if inspect.iscoroutine(result := cancel()):
                        asyncio.run(result)
                except Exception as error:
                    logger.warning("A statement could not be cancelled: %r", error)


class CancellableRead:
    """Wraps one call to the database, so that the event loop can cancel it when its client has gone."""

    def __init__(self) -> None:
        self._is_cancelled = False
        self._connections = WatchedConnections()
        # The task that is waiting for an async PostgreSQL driver, and whether `cancel` has cancelled it.
        self._task: asyncio.Task[Any] | None = None
        self._has_cancelled_task = False

    def run(self, work: Callable[[Executor], T], db: Executor) -> T:
        """Call `work(db)`. Raise a 499 if the read is cancelled, before it starts or while it runs."""
        if self._is_cancelled:
            raise client_closed_request()
        if db.connection.dialect.is_async and db.dialect.has_pg_catalog:
            return self._run_in_task(work, db)
        driver = self._connections.add(db.connection)
        try:
            return work(db)
        except DBAPIError as error:
            if self._is_cancelled:
                raise client_closed_request() from error
            raise
        finally:
            self._connections.release(driver)

    def cancel(self) -> None:
        """Cancel the running statement. Repeat the call until the read has ended."""
        self._is_cancelled = True
        self._connections.cancel_statements()
        if self._task is not None and not self._has_cancelled_task:
            self._has_cancelled_task = True
            self._task.cancel()

    def _run_in_task(self, work: Callable[[Executor], T], db: Executor) -> T:
        """Run the work on a driver that cancels a statement when the task that awaits it is cancelled."""
        task = self._task = asyncio.current_task()
        try:
            return work(db)
        except asyncio.CancelledError:
            if task is not None and self._has_cancelled_task and task.uncancel() == 0:
                raise client_closed_request() from None
            raise
        finally:
            self._task = None
