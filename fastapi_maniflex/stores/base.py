"""What a feature needs of a store."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any

from fastapi_maniflex.errors import ApiError, ConfigurationError


class Store(ABC):
    """Every value expires. A store that cannot be reached raises `StoreUnavailable`."""

    @abstractmethod
    async def _get(self, keys: Sequence[str]) -> list[bytes | None]: ...

    @abstractmethod
    async def _put(self, keys: Collection[str], value: bytes, seconds: float) -> None: ...

    @abstractmethod
    async def _swap(
        self, key: str, expected: bytes | None, value: bytes | None, seconds: float
    ) -> bytes | None:
        """Set or remove a value if it is as expected, in one step. Gives the value that was there."""

    @abstractmethod
    async def _wait_for_turn(self, rate: Any, key: str) -> float | None:
        """Count a request against a rate. If it is one too many, gives the time at which another may come."""

    @abstractmethod
    async def _close(self) -> None: ...


class StoreUnavailable(ApiError):
    def __init__(self) -> None:
        message = "a store that this request needs is unavailable"
        super().__init__(503, "STORE_UNAVAILABLE", message, headers={"Retry-After": "1"})


def checked_store(owner: str, store: object) -> Store:
    if not isinstance(store, Store):
        raise ConfigurationError(f"{owner}: {store!r} is not a store. Pass MemoryStore() or RedisStore(url)")
    return store


def checked_seconds(owner: str, seconds: float, option: str = "ttl") -> float:
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 < seconds < 10**9:
        raise ConfigurationError(f"{owner}: {option} is {seconds!r}. Give a number of seconds above 0")
    return seconds
