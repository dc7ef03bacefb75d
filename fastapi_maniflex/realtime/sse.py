"""Serves events to a client as server-sent events."""

import asyncio
import logging
from contextlib import aclosing, suppress

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from fastapi_maniflex._compat.fastapi.dependencies import close_dependencies
from fastapi_maniflex.events.event import Patterns
from fastapi_maniflex.realtime.viewer import Viewer
from fastapi_maniflex.tasks import cancel_all

logger = logging.getLogger("fastapi_maniflex")

# Errors that end a stream without being logged: the caller is refused, or the client is slow or gone.
_EXPECTED_ERRORS = (HTTPException, RequestValidationError, OSError)


class EventSource(Response):
    """A response that streams one caller's events, until the client disconnects or the hub closes."""

    media_type = "text/event-stream"

    def __init__(self, viewer: Viewer, request: Request, patterns: Patterns) -> None:
        # A proxy must neither cache nor buffer the stream.
        super().__init__(headers={"Cache-Control": "no-store", "X-Accel-Buffering": "no"})
        del self.headers["content-length"], self.body
        self._viewer = viewer
        self._request = request
        self._patterns = patterns
        self._after = request.headers.get("last-event-id") or request.query_params.get("lastEventId")
        # Note the position before the status is sent, so that nothing published after that is missed.
        self._start = viewer.hub.end
        self._cursor = None if self._after else viewer.hub.cursor
        self._send_lock = asyncio.Lock()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await close_dependencies(self._request)
        with self._viewer.hub.client_slot():
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            if scope["method"] != "HEAD":
                coroutines = (self._relay(send), self._heartbeat(send), _wait_for_disconnect(receive))
                tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
                try:
                    ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                finally:
                    await cancel_all(tasks)
                for error in (task.exception() for task in ended if not task.cancelled()):
                    if error is not None and not isinstance(error, _EXPECTED_ERRORS):
                        logger.error("A realtime connection failed", exc_info=error)
            with suppress(OSError):
                async with asyncio.timeout(1):
                    await send({"type": "http.response.body", "body": b""})

    async def _write(self, send: Send, text: str) -> None:
        async with asyncio.timeout(self._viewer.options.send_timeout), self._send_lock:
            await send({"type": "http.response.body", "body": text.encode(), "more_body": True})

    async def _relay(self, send: Send) -> None:
        async with aclosing(self._viewer.follow(self._patterns, self._start, self._after)) as events:
            async for cursor, text in events:
                if text is None:
                    await self._write(send, f"event: resync\nid: {cursor}\ndata: {{}}\n\n")
                elif text:
                    await self._write(send, f"id: {cursor}\ndata: {text}\n\n")
                self._cursor = cursor

    async def _heartbeat(self, send: Send) -> None:
        """Send a keepalive comment and authenticate the caller again, at every heartbeat."""
        while True:
            # Include the cursor, so that a client that has received no event can still resume.
            id_line = f"id: {self._cursor}\n" if self._cursor else ""
            await self._write(send, f": keepalive\n{id_line}\n")
            await asyncio.sleep(self._viewer.options.heartbeat)
            await self._viewer.authenticate()


async def _wait_for_disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
