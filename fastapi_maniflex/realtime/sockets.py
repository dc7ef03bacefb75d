"""The WebSocket protocol."""

import asyncio
import json
import logging
from collections.abc import Coroutine
from contextlib import aclosing, suppress
from itertools import count
from typing import Any

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.websockets import WebSocket, WebSocketDisconnect, WebSocketState

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.events.event import Patterns
from fastapi_maniflex.realtime.viewer import TOKEN_PROTOCOL, Options, Viewer
from fastapi_maniflex.routing.internals.solving import close_dependencies
from fastapi_maniflex.tasks import cancel_all

logger = logging.getLogger("fastapi_maniflex")

_GOING_AWAY, _NOT_ALLOWED, _TOO_BIG, _FAILED, _TRY_LATER = 1001, 1008, 1009, 1011, 1013


async def serve_socket(options: Options, socket: WebSocket) -> None:
    await close_dependencies(socket)
    try:
        viewer = Viewer(options, socket)
        with options.hub.seat():
            await viewer.log_in()
            await _accept(socket)
            code = await _Conversation(viewer, socket).run()
    except (HTTPException, RequestValidationError) as refusal:
        code = _code_for(refusal)
    if code is not None:
        with suppress(OSError, RuntimeError, WebSocketDisconnect):
            async with asyncio.timeout(1):
                if code == _TRY_LATER and socket.application_state is WebSocketState.CONNECTING:
                    # A refused handshake is 403, which would tell the client not to come back.
                    await _accept(socket)
                await socket.close(code)


async def _accept(socket: WebSocket) -> None:
    # A browser hangs up unless one of those that it offered is chosen.
    offered = sorted(socket.scope.get("subprotocols", ()), key=lambda each: each.startswith(TOKEN_PROTOCOL))
    await socket.accept(next(iter(offered), None))


def _code_for(error: BaseException) -> int | None:
    if isinstance(error, HTTPException | RequestValidationError):
        return _TRY_LATER if getattr(error, "status_code", 422) >= 500 else _NOT_ALLOWED
    if isinstance(error, TimeoutError):
        return _TRY_LATER
    if isinstance(error, WebSocketDisconnect | OSError):
        return None
    logger.error("A realtime connection failed", exc_info=error)
    return _FAILED


class _Conversation:
    def __init__(self, viewer: Viewer, socket: WebSocket) -> None:
        self._viewer, self._socket, self._limits = viewer, socket, viewer.hub.host.limits
        self._subscriptions: dict[str, asyncio.Task[None]] = {}
        self._numbers, self._turn = count(1), asyncio.Lock()
        self._ended: asyncio.Future[int | None] = asyncio.Future()

    async def run(self) -> int | None:
        """Gives the code to close with."""
        tasks = [self._start(self._listen()), self._start(self._beat())]
        try:
            return await self._ended
        finally:
            await cancel_all([*tasks, *self._subscriptions.values()])

    def _start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """The first task to end by itself ends the connection."""

        def ended(task: asyncio.Task[Any]) -> None:
            error = None if task.cancelled() else task.exception()
            if not task.cancelled() and not self._ended.done():
                self._ended.set_result(task.result() if error is None else _code_for(error))

        (task := asyncio.create_task(work)).add_done_callback(ended)
        return task

    async def _send(self, text: str) -> None:
        async with asyncio.timeout(self._viewer.options.send_timeout), self._turn:
            await self._socket.send_text(text)

    async def _say(self, **message: Any) -> None:
        await self._send(json.dumps(message))

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(self._viewer.options.heartbeat)
            await self._viewer.log_in()

    async def _listen(self) -> int | None:
        while (frame := await self._socket.receive())["type"] == "websocket.receive":
            raw = frame.get("bytes") or (frame.get("text") or "").encode()
            if len(raw) > self._limits.realtime_message_bytes:
                return _TOO_BIG
            try:
                await self._answer(raw)
            except ApiError as error:
                await self._say(op="error", code=error.code, msg=error.message)
        return None

    async def _answer(self, raw: bytes) -> None:
        try:
            message = json.loads(raw)
            op = message["op"]
        except (ValueError, TypeError, LookupError, RecursionError):
            raise ApiError(400, "INVALID_MESSAGE", 'send a JSON object with an "op"') from None
        if op == "ping":
            await self._say(op="pong")
        elif op == "subscribe":
            await self._subscribe(self._viewer.checked(message.get("patterns")), message.get("after"))
        elif op != "unsubscribe":
            raise ApiError(400, "INVALID_MESSAGE", "op is subscribe, unsubscribe or ping")
        elif task := self._subscriptions.pop(str(message.get("subId")), None):
            await cancel_all([task])
            await self._say(op="ack", subId=message["subId"])
        else:
            raise ApiError(404, "UNKNOWN_SUBSCRIPTION", "there is no subscription with that subId")

    async def _subscribe(self, patterns: Patterns, after: Any) -> None:
        if len(self._subscriptions) >= (most := self._limits.realtime_subscriptions):
            raise ApiError(429, "TOO_MANY_SUBSCRIPTIONS", f"a connection may have at most {most}")
        name, start = f"s_{next(self._numbers)}", self._viewer.hub.end
        await self._say(op="ack", subId=name)
        self._subscriptions[name] = self._start(
            self._relay(name, patterns, start, None if after is None else str(after))
        )

    async def _relay(self, name: str, patterns: Patterns, start: int, after: str | None) -> int:
        async with aclosing(self._viewer.follow(patterns, start, after)) as events:
            async for cursor, text in events:
                if text is None:
                    await self._say(op="resync", subId=name)
                elif text:
                    await self._send(f'{{"op":"event","subId":"{name}","cursor":"{cursor}","data":{text}}}')
        return _GOING_AWAY
