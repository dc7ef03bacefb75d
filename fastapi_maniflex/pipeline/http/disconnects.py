"""Cancels a read whose client has closed the connection."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextvars import Context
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

# How often the running reads are looked at. One timer for them all costs a fast read almost nothing.
_CHECK_SECONDS = 0.1


class _RunningReads(threading.local):
    """The reads that this thread's event loop is waiting for, and that have no listener yet."""

    def __init__(self) -> None:
        self.unwatched: dict[ClientConnection, CancellableRead] = {}
        # The loop in which the next check is scheduled.
        self._loop: asyncio.AbstractEventLoop | None = None

    def add(self, client: "ClientConnection", read: CancellableRead) -> None:
        self.unwatched[client] = read
        if (loop := asyncio.get_running_loop()) is not self._loop:
            self._loop = loop
            # An empty context, or the listeners would inherit this request's context variables.
            loop.call_later(_CHECK_SECONDS, self._start_listeners, context=Context())

    def _start_listeners(self) -> None:
        self._loop = None
        while self.unwatched:
            client, read = self.unwatched.popitem()
            client.start_listening(read)


_running_reads = _RunningReads()


class ClientConnection:
    """Wraps a request's ASGI `receive`, to notice a disconnect without taking any message from the app."""

    __slots__ = ("_listener", "_receive", "_unread", "is_closed", "is_in_use")

    def __init__(self, receive: Receive) -> None:
        self.is_closed = False
        # True while a read or the app is waiting for a message, since only one of them can at a time.
        self.is_in_use = False
        self._receive = receive
        self._unread: deque[Message] = deque()
        self._listener: asyncio.Task[None] | None = None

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
        _running_reads.add(self, read)
        self.is_in_use = True
        try:
            return await ctx.unit.run(partial(read.run, work))
        finally:
            self.is_in_use = False
            _running_reads.unwatched.pop(self, None)
            if self._listener is not None:
                self._listener.cancel()
                self._listener = None

    def start_listening(self, read: CancellableRead) -> None:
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
    may_write = shared.app_has_session or shared.intent != "read"
    for unit in shared.units.values():
        may_write |= unit.is_writing
    if client is None or client.is_in_use or may_write:
        return await ctx.unit.run(work)
    if client.is_closed:
        raise client_closed_request()
    return await client.run(ctx, work)
