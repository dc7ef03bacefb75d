"""Cancels a read whose client has closed the connection."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from starlette.types import Message, Receive

from fastapi_maniflex.db.connection.cancellation import REPEAT_SECONDS, CancellableRead
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.errors import client_closed_request
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

T = TypeVar("T")

# The ASGI scope key of a request's `ClientConnection`. Without a dot after the prefix, subrequests keep it.
CLIENT_KEY = "maniflex_client"

# A request that is younger than this is not watched, so a fast one pays only for a timer.
_GRACE_SECONDS = 0.1


class ClientConnection:
    """Wraps a request's ASGI `receive`, to notice a disconnect without taking any message from the app."""

    __slots__ = ("_listener", "_receive", "_unread", "_watch_from", "is_closed", "is_in_use")

    def __init__(self, receive: Receive) -> None:
        self.is_closed = False
        # True while a read or the app is waiting for a message, since only one of them can at a time.
        self.is_in_use = False
        self._receive = receive
        self._unread: deque[Message] = deque()
        self._listener: asyncio.Task[None] | None = None
        self._watch_from = time.monotonic() + _GRACE_SECONDS

    async def receive(self) -> Message:
        """Return the next message, starting with those that arrived during a read."""
        if self._unread:
            return self._unread.popleft()
        self.is_in_use = True
        try:
            return await self._receive()
        finally:
            self.is_in_use = False

    async def run(self, ctx: OperationContext, work: Callable[[Executor], T]) -> T:
        """Run a read, and cancel it if the client disconnects meanwhile."""
        read = CancellableRead()
        delay = max(self._watch_from - time.monotonic(), 0)
        timer = asyncio.get_running_loop().call_later(delay, self._start_listening, read)
        self.is_in_use = True
        try:
            return await ctx.unit.run(partial(read.run, work))
        finally:
            self.is_in_use = False
            timer.cancel()
            if self._listener is not None:
                self._listener.cancel()
                self._listener = None

    def _start_listening(self, read: CancellableRead) -> None:
        self._listener = asyncio.create_task(self._listen(read))

    async def _listen(self, read: CancellableRead) -> None:
        while not self.is_closed:
            if len(self._unread) > 1:
                # The client is sending a long body that nobody has asked for, which must not pile up here.
                return
            message = await self._receive()
            self._unread.append(message)
            self.is_closed = message["type"] == "http.disconnect"
        while True:
            read.cancel()
            await asyncio.sleep(REPEAT_SECONDS)


async def run_read(ctx: OperationContext, work: Callable[[Executor], T]) -> T:
    """Run a read for the response, as `ctx.unit.run` does. Raise a 499 if the client has disconnected.

    A request that may have written anything runs to its end, so that a disconnect never undoes a write.
    """
    shared = ctx.shared
    client: ClientConnection | None = ctx.request.scope.get(CLIENT_KEY)
    may_write = shared.app_has_session or any(unit.is_writing for unit in shared.units.values())
    if client is None or client.is_in_use or may_write or shared.intent != "read":
        return await ctx.unit.run(work)
    if client.is_closed:
        raise client_closed_request()
    return await client.run(ctx, work)
