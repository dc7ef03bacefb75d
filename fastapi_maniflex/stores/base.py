"""The interface of a store, and checks for the options of features that use one."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any

from fastapi_maniflex.errors import ApiError, ConfigurationError


class Store(ABC):
    """A key-value store in which every value expires.

    A store that cannot be reached raises `StoreUnavailable`.
    """

    @abstractmethod
    async def _get(self, keys: Sequence[str]) -> list[bytes | None]: ...

    @abstractmethod
    async def _put(self, keys: Collection[str], value: bytes, seconds: float) -> None: ...

    @abstractmethod
    async def _compare_and_swap(
        self, key: str, expected: bytes | None, value: bytes | None, seconds: float
    ) -> bytes | None:
        """Atomically set a value if the current one is `expected`, and return the previous value.

        A `value` of None deletes the key.
        """

    @abstractmethod
    async def _hit_rate_limit(self, rate: Any, key: str) -> float | None:
        """Count a request against a rate limit, without waiting.

        Return None if the request is allowed, and otherwise the Unix time at which the next one will be.
        """

    @abstractmethod
    async def _close(self) -> None: ...


class StoreUnavailable(ApiError):
    """The 503 error that is raised when a store cannot be reached."""

    def __init__(self) -> None:
        message = "a store that this request needs is unavailable"
        super().__init__(503, "STORE_UNAVAILABLE", message, headers={"Retry-After": "1"})


def checked_store(owner: str, store: object) -> Store:
    """Return `store`, or raise a `ConfigurationError` that names `owner` if it is not a `Store`."""
    if not isinstance(store, Store):
        raise ConfigurationError(f"{owner}: {store!r} is not a store. Pass MemoryStore() or RedisStore(url)")
    return store


def checked_seconds(owner: str, seconds: float, option: str = "ttl") -> float:
    """Return `seconds`, or raise a `ConfigurationError` that names `owner` if it is not a valid duration."""
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 < seconds < 10**9:
        raise ConfigurationError(f"{owner}: {option} is {seconds!r}. Give a number of seconds above 0")
    return seconds
