"""Waiting, cancelling and being cancelled, on asyncio."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import anyio

T = TypeVar("T")


async def see_through(work: Coroutine[Any, Any, T]) -> T:
    """A cancellation waits until the work has ended. A second one cancels it."""
    task = asyncio.create_task(work)
    with anyio.CancelScope(shield=True):
        try:
            await asyncio.shield(task)
        except asyncio.CancelledError:
            with suppress(Exception):
                await task
            raise
    return task.result()
