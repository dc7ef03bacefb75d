"""Server-sent events."""

import asyncio
import logging
from contextlib import aclosing, suppress

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from fastapi_maniflex.events.event import Patterns
from fastapi_maniflex.realtime.viewer import Viewer
from fastapi_maniflex.routing.internals.solving import close_dependencies
from fastapi_maniflex.tasks import cancel_all

logger = logging.getLogger("fastapi_maniflex")

# A refusal, or a client that is slow or gone.
_USUAL_ENDS = (HTTPException, RequestValidationError, OSError)


class EventSource(Response):
    media_type = "text/event-stream"

    def __init__(self, viewer: Viewer, request: Request, patterns: Patterns) -> None:
        # A proxy must neither keep it nor hold it back.
        super().__init__(headers={"Cache-Control": "no-store", "X-Accel-Buffering": "no"})
        del self.headers["content-length"], self.body
        self._viewer, self._request, self._patterns = viewer, request, patterns
        self._after = request.headers.get("last-event-id") or request.query_params.get("lastEventId")
        # Before the status is sent, so that nothing published after that is missed.
        self._start, self._cursor = viewer.hub.end, None if self._after else viewer.hub.cursor
        self._turn = asyncio.Lock()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await close_dependencies(self._request)
        with self._viewer.hub.seat():
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            if scope["method"] != "HEAD":
                tasks = [
                    asyncio.create_task(each)
                    for each in (self._relay(send), self._beat(send), _gone(receive))
                ]
                try:
                    ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                finally:
                    await cancel_all(tasks)
                for error in (task.exception() for task in ended if not task.cancelled()):
                    if error is not None and not isinstance(error, _USUAL_ENDS):
                        logger.error("A realtime connection failed", exc_info=error)
            with suppress(OSError):
                async with asyncio.timeout(1):
                    await send({"type": "http.response.body", "body": b""})

    async def _write(self, send: Send, text: str) -> None:
        async with asyncio.timeout(self._viewer.options.send_timeout), self._turn:
            await send({"type": "http.response.body", "body": text.encode(), "more_body": True})

    async def _relay(self, send: Send) -> None:
        async with aclosing(self._viewer.follow(self._patterns, self._start, self._after)) as events:
            async for cursor, text in events:
                if text is None:
                    await self._write(send, f"event: resync\nid: {cursor}\ndata: {{}}\n\n")
                elif text:
                    await self._write(send, f"id: {cursor}\ndata: {text}\n\n")
                self._cursor = cursor

    async def _beat(self, send: Send) -> None:
        while True:
            # With its place, so that a client which has had no event can still resume.
            await self._write(send, ": keepalive\n" + f"id: {self._cursor}\n" * bool(self._cursor) + "\n")
            await asyncio.sleep(self._viewer.options.heartbeat)
            await self._viewer.log_in()


async def _gone(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
