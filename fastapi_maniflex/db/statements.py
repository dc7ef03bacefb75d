"""Keeps built statements, since building one costs more than running it."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_CAPACITY = 500


class StatementCache:
    """Holds statements by shape, never by value, and forgets the oldest when it is full."""

    def __init__(self) -> None:
        self._built: dict[Hashable, Any] = {}
        self._mutex = threading.Lock()

    def get(self, shape: tuple[Hashable, ...], scopes: Hashable | None, build: Callable[[], T]) -> T:
        """`scopes` is None when a condition with its values built in is part of the statement."""
        if scopes is None:
            return build()
        key = (shape, scopes)
        statement: T | None = self._built.get(key)
        if statement is None:
            statement = build()
            with self._mutex:
                if len(self._built) >= _CAPACITY:
                    del self._built[next(iter(self._built))]
                self._built[key] = statement
        return statement
