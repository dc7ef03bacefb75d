"""Awaits from synchronous code that SQLAlchemy runs on the event loop for an async driver.

`AdaptedConnection.run_async` is the public way, but a column's type is not given the connection.
"""

from collections.abc import Awaitable
from importlib import import_module
from typing import Any, TypeVar

from fastapi_maniflex._compat.checks import startup_check

T = TypeVar("T")


def _concurrency() -> Any:
    return import_module("sqlalchemy.util.concurrency")


def is_under_async_driver() -> bool:
    """Return whether the caller runs on the event loop, inside a call to an async engine or session."""
    return bool(_concurrency().in_greenlet())


def wait_for(awaitable: Awaitable[T]) -> T:
    """Await something and return its result. Call this only if `is_under_async_driver()`."""
    module = _concurrency()
    # SQLAlchemy 2.1 renamed the function.
    wait = module.await_ if hasattr(module, "await_") else module.await_only
    result: T = wait(awaitable)
    return result


@startup_check("SQLAlchemy", "fetch keys without blocking the event loop")
def check_waiting() -> bool:
    async def answer() -> bool:
        return True

    call = _concurrency().greenlet_spawn(lambda: is_under_async_driver() and wait_for(answer()))
    # Nothing here suspends, so the coroutine finishes in one step, without an event loop.
    try:
        call.send(None)
    except StopIteration as finished:
        return bool(finished.value)
    return False
