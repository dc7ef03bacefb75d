"""A store for one process."""

import time
from collections import OrderedDict
from collections.abc import Collection, Sequence
from typing import Any

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.stores.base import Store

# Roughly how many bytes Python uses for an entry, besides its key and its value.
_OVERHEAD = 250


class MemoryStore(Store):
    """Keeps values in this process, and evicts the least recently used beyond `max_bytes`.

    Rate limit counters are kept separately. They do not count towards `max_bytes`, and last for their window.
    """

    def __init__(self, *, max_bytes: int = 64 * 1024 * 1024) -> None:
        if type(max_bytes) is not int or max_bytes < 1:
            raise ConfigurationError(
                f"MemoryStore: max_bytes is {max_bytes!r}. Give a whole number of 1 or more"
            )
        self._max_bytes = max_bytes
        self._bytes = 0
        self._values: OrderedDict[str, tuple[bytes, float]] = OrderedDict()
        self._limiter: Any = None

    async def _get(self, keys: Sequence[str]) -> list[bytes | None]:
        return [self._read(key) for key in keys]

    async def _put(self, keys: Collection[str], value: bytes, seconds: float) -> None:
        for key in keys:
            self._write(key, value, seconds)

    async def _compare_and_swap(
        self, key: str, expected: bytes | None, value: bytes | None, seconds: float
    ) -> bytes | None:
        previous = self._read(key)
        if previous == expected:
            self._write(key, value, seconds)
        return previous

    async def _hit_rate_limit(self, rate: Any, key: str) -> float | None:
        if self._limiter is None:
            # Not the async storage, whose expiry sweep makes a thread call for every key.
            from limits import storage, strategies

            self._limiter = strategies.MovingWindowRateLimiter(storage.MemoryStorage())
        return None if self._limiter.hit(rate, key) else self._limiter.get_window_stats(rate, key).reset_time

    async def _close(self) -> None:
        """Do nothing, because this store has no connection."""

    def _read(self, key: str) -> bytes | None:
        value, expiry = self._values.get(key, (None, 0))
        if expiry <= time.monotonic():
            self._remove(key)
            return None
        self._values.move_to_end(key)
        return value

    def _write(self, key: str, value: bytes | None, seconds: float) -> None:
        """Set a value, or delete it if it is None. Then evict from the least recently used end."""
        self._remove(key)
        now = time.monotonic()
        if value is not None and _size(key, value) <= self._max_bytes:
            self._values[key] = (value, now + seconds)
            self._bytes += _size(key, value)
        while self._values:
            oldest, (_, expiry) = next(iter(self._values.items()))
            if self._bytes <= self._max_bytes and expiry > now:
                break
            self._remove(oldest)

    def _remove(self, key: str) -> None:
        if key in self._values:
            self._bytes -= _size(key, self._values.pop(key)[0])


def _size(key: str, value: bytes) -> int:
    return len(key) + len(value) + _OVERHEAD
