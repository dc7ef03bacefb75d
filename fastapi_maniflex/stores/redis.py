"""A store that every worker shares."""

import asyncio
import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fastapi_maniflex.errors import ConfigurationError, requires_extra
from fastapi_maniflex.stores.base import Store, StoreUnavailable

logger = logging.getLogger("fastapi_maniflex")

_TIMEOUT_SECONDS = 2
_MAX_CONNECTIONS = 50
# Compare-and-swap. No stored value is ever empty, so the empty string stands for None.
_SWAP_SCRIPT = """
local found = redis.call('GET', KEYS[1])
if (found or '') == ARGV[1] then
    if ARGV[2] == '' then redis.call('DEL', KEYS[1])
    else redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) end
end
return found
"""


class RedisStore(Store):
    """Keeps values in Redis, under keys that begin with `prefix`."""

    def __init__(self, url: str, *, prefix: str = "maniflex:") -> None:
        with requires_extra("redis"):
            from redis import asyncio as redis
        if not str(url).startswith(("redis://", "rediss://", "unix://")):
            raise ConfigurationError("RedisStore needs a URL that begins with redis://, rediss:// or unix://")
        self._redis = redis
        self._url = url
        self._prefix = prefix
        self._loop: asyncio.AbstractEventLoop | None = None
        self._client: Any = None
        self._limiter: Any = None

    async def _get(self, keys: Sequence[str]) -> list[bytes | None]:
        with self._connected() as client:
            return list(await client.mget([self._prefix + key for key in keys]))

    async def _put(self, keys: Collection[str], value: bytes, seconds: float) -> None:
        with self._connected() as client:
            pipeline = client.pipeline(transaction=False)
            for key in keys:
                pipeline.set(self._prefix + key, value, px=_milliseconds(seconds))
            await pipeline.execute()

    async def _compare_and_swap(
        self, key: str, expected: bytes | None, value: bytes | None, seconds: float
    ) -> bytes | None:
        with self._connected() as client:
            previous: bytes | None = await client.eval(
                _SWAP_SCRIPT, 1, self._prefix + key, expected or b"", value or b"", _milliseconds(seconds)
            )
            return previous

    async def _hit_rate_limit(self, rate: Any, key: str) -> float | None:
        with self._connected() as client:
            if self._limiter is None:
                from limits.aio import storage, strategies

                options = {"key_prefix": f"{self._prefix}rate", "connection_pool": client.connection_pool}
                counts = storage.RedisStorage("async+redis://", implementation="redispy", **options)
                self._limiter = strategies.MovingWindowRateLimiter(counts)
            if await self._limiter.hit(rate, key):
                return None
            return float((await self._limiter.get_window_stats(rate, key)).reset_time)

    async def _close(self) -> None:
        loop = self._loop
        self._loop = None
        if loop is asyncio.get_running_loop():
            await self._client.aclose()

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        """Yield the client for the running event loop, and convert its errors to `StoreUnavailable`."""
        # A connection belongs to the event loop that opened it.
        if self._loop is not asyncio.get_running_loop():
            pool = self._redis.BlockingConnectionPool.from_url(
                self._url,
                max_connections=_MAX_CONNECTIONS,
                timeout=_TIMEOUT_SECONDS,
                socket_timeout=_TIMEOUT_SECONDS,
                socket_connect_timeout=_TIMEOUT_SECONDS,
            )
            self._client = self._redis.Redis.from_pool(pool)
            self._limiter = None
            self._loop = asyncio.get_running_loop()
        # A task that is cleaning up after its cancellation may still use the store.
        before = _cancellations()
        try:
            yield self._client
        except (self._redis.RedisError, OSError) as error:
            raise_if_cancelled(before)
            logger.error("Redis is unavailable: %r", error)
            raise StoreUnavailable from error
        raise_if_cancelled(before)


def raise_if_cancelled(before: int = 0) -> None:
    """Raise `CancelledError` if the current task has more than `before` pending cancellations.

    The Redis client sends with `asyncio.wait_for`, which can drop a cancellation before Python 3.12.
    """
    if _cancellations() > before:
        raise asyncio.CancelledError


def _cancellations() -> int:
    return task.cancelling() if (task := asyncio.current_task()) else 0


def _milliseconds(seconds: float) -> int:
    return max(1, round(seconds * 1000))
