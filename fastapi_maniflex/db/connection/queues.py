"""Makes requests queue for a connection on the event loop rather than inside a thread.

A thread that blocks on an empty pool is a thread that the connections' holders may need in order
to finish. Admitting no more requests than the pool can serve rules that deadlock out.
"""

import asyncio
import math
import threading
from collections import deque

from sqlalchemy import Connection, Engine, NullPool, QueuePool

from fastapi_maniflex.db.errors import timed_out, unavailable

_UNPOOLED_CAPACITY = 40
_DEFAULT_WAIT_SECONDS = 30.0


class FairSemaphore:
    """A first-come, first-served semaphore. Unlike asyncio's, it serves any number of event loops."""

    def __init__(self, count: int, wait_seconds: float) -> None:
        self._free = count
        self._wait_seconds = wait_seconds
        self._waiting: deque[asyncio.Future[bool]] = deque()
        self._mutex = threading.Lock()

    async def acquire(self, time_left: float = math.inf) -> None:
        with self._mutex:
            if self._free:
                self._free -= 1
                return
            loop = asyncio.get_running_loop()
            turn: asyncio.Future[bool] = loop.create_future()
            self._waiting.append(turn)
        timer = loop.call_later(min(self._wait_seconds, time_left), _give_up, turn)
        try:
            granted = await turn
        except asyncio.CancelledError:
            if turn.done() and not turn.cancelled() and turn.result():
                self.release()
            raise
        finally:
            timer.cancel()
        if not granted:
            raise (
                timed_out()
                if time_left < self._wait_seconds
                else unavailable("no database connection became free in time")
            )

    def release(self) -> None:
        with self._mutex:
            while self._waiting and self._waiting[0].done():
                self._waiting.popleft()
            if not self._waiting:
                self._free += 1
                return
            turn = self._waiting.popleft()
        if turn.get_loop() is asyncio.get_running_loop():
            self._grant(turn)
        else:
            turn.get_loop().call_soon_threadsafe(self._grant, turn)

    def _grant(self, turn: asyncio.Future[bool]) -> None:
        if turn.done():
            self.release()
        else:
            turn.set_result(True)


def _give_up(turn: asyncio.Future[bool]) -> None:
    if not turn.done():
        turn.set_result(False)


class ConnectionQueues:
    """The queues in front of one engine."""

    def __init__(self, bind: Engine | Connection) -> None:
        capacity, wait_seconds = 1, _DEFAULT_WAIT_SECONDS
        pool = bind.pool if isinstance(bind, Engine) else None
        if isinstance(pool, QueuePool):
            overflow = getattr(pool, "_max_overflow", 0)
            capacity = _UNPOOLED_CAPACITY if overflow < 0 else pool.size() + overflow
            wait_seconds = pool.timeout()
        elif isinstance(pool, NullPool):
            capacity = _UNPOOLED_CAPACITY
        self.capacity, self.connections = capacity, FairSemaphore(capacity, wait_seconds)
        # SQLite has one writer. Queueing here is fair; its own busy handler sleeps and retries.
        self.writers = FairSemaphore(1, wait_seconds) if bind.dialect.name == "sqlite" else None
        self.checked = False
