"""Keeps built statements, since building one costs more than running it."""

import threading
from collections.abc import Callable, Hashable, Mapping
from datetime import UTC, datetime
from typing import Any, TypeVar

from sqlalchemy import BindParameter, Executable, bindparam, text
from sqlalchemy.sql import visitors

from fastapi_maniflex.db.dialects import AsItIs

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


def bound_text(sql: str, parameters: Mapping[str, Any]) -> Executable:
    """Each value is sent as a column of its type would hold it. SQLite knows no UUID, decimal or time."""
    bound: list[Any] = []
    for name, value in parameters.items():
        if isinstance(value, datetime) and value.tzinfo is not None:
            value = value.astimezone(UTC)
        is_plain = value is None or isinstance(value, str | int | float)
        # With no type, PostgreSQL works it out from the statement.
        untyped = AsItIs() if is_plain else None
        bound.append(bindparam(name, value, type_=untyped, expanding=isinstance(value, list | tuple)))
    return text(sql).bindparams(*bound)


def with_values(element: Any, parameters: Mapping[str, Any]) -> Any:
    """A copy that carries these values, under names that nothing else in its statement has."""

    def bound(element: Any, **_: Any) -> Any:
        if isinstance(element, BindParameter) and element.key in parameters:
            return bindparam(None, parameters[element.key], type_=element.type, expanding=element.expanding)
        return None

    return visitors.replacement_traverse(element, {}, bound)
