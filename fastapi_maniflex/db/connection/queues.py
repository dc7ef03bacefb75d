"""Makes requests wait for a connection on the event loop rather than inside a thread.

A thread that blocks on an empty pool may be the thread that a request with a connection needs in order to
finish. Admitting no more requests than the pool can serve prevents that deadlock.
"""

import asyncio
import math
import threading
from collections import deque

from sqlalchemy import Connection, Engine, NullPool, QueuePool

from fastapi_maniflex._compat.sqlalchemy_orm import max_overflow
from fastapi_maniflex.db.errors import timed_out, unavailable
from fastapi_maniflex.db.sql.dialects import get_dialect

_UNPOOLED_CAPACITY = 40
_DEFAULT_WAIT_SECONDS = 30.0


class FairSemaphore:
    """A first-come, first-served semaphore. Unlike asyncio's, it works across several event loops."""

    def __init__(self, count: int, wait_seconds: float) -> None:
        self._free = count
        self._wait_seconds = wait_seconds
        self._waiting: deque[asyncio.Future[bool]] = deque()
        self._mutex = threading.Lock()

    async def acquire(self, time_left: float = math.inf) -> None:
        """Wait for a slot. Raise a 504 if `time_left` runs out first, or a 503 if the wait limit does."""
        with self._mutex:
            if self._free:
                self._free -= 1
                return
            loop = asyncio.get_running_loop()
            waiter: asyncio.Future[bool] = loop.create_future()
            self._waiting.append(waiter)
        timer = loop.call_later(min(self._wait_seconds, time_left), _give_up, waiter)
        try:
            granted = await waiter
        except asyncio.CancelledError:
            if waiter.done() and not waiter.cancelled() and waiter.result():
                self.release()
            raise
        finally:
            timer.cancel()
        if not granted:
            if time_left < self._wait_seconds:
                raise timed_out()
            raise unavailable("no database connection became free in time")

    def release(self) -> None:
        """Hand a slot to the longest waiter, or free it if nobody is waiting."""
        with self._mutex:
            while self._waiting and self._waiting[0].done():
                self._waiting.popleft()
            if not self._waiting:
                self._free += 1
                return
            waiter = self._waiting.popleft()
        if waiter.get_loop() is asyncio.get_running_loop():
            self._grant(waiter)
        else:
            waiter.get_loop().call_soon_threadsafe(self._grant, waiter)

    def _grant(self, waiter: asyncio.Future[bool]) -> None:
        """Wake a waiter, or pass the slot on if the waiter has timed out or been cancelled meanwhile."""
        if waiter.done():
            self.release()
        else:
            waiter.set_result(True)


def _give_up(waiter: asyncio.Future[bool]) -> None:
    if not waiter.done():
        waiter.set_result(False)


class ConnectionQueues:
    """The queues for one engine: one for its connections and, on SQLite, one for its write lock."""

    def __init__(self, bind: Engine | Connection) -> None:
        self.capacity = 1
        wait_seconds = _DEFAULT_WAIT_SECONDS
        pool = bind.pool if isinstance(bind, Engine) else None
        if isinstance(pool, QueuePool):
            overflow = max_overflow(pool)
            self.capacity = _UNPOOLED_CAPACITY if overflow < 0 else pool.size() + overflow
            wait_seconds = pool.timeout()
        elif isinstance(pool, NullPool):
            self.capacity = _UNPOOLED_CAPACITY
        self.connections = FairSemaphore(self.capacity, wait_seconds)
        # SQLite allows one writer. This queue is fair, whereas SQLite's own busy handler sleeps and retries.
        self.writers = (
            FairSemaphore(1, wait_seconds) if get_dialect(bind.dialect.name).has_single_writer else None
        )
        # Whether `Dialect.check` has run for this engine.
        self.checked = False
