"""Serves events over a WebSocket, where a client subscribes and unsubscribes with JSON messages."""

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

from fastapi_maniflex._compat.fastapi.dependencies import close_dependencies
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.events.event import Patterns
from fastapi_maniflex.realtime.viewer import TOKEN_PROTOCOL, RealtimeOptions, Viewer
from fastapi_maniflex.tasks import cancel_all

logger = logging.getLogger("fastapi_maniflex")

# WebSocket close codes.
_GOING_AWAY = 1001
_POLICY_VIOLATION = 1008
_TOO_BIG = 1009
_INTERNAL_ERROR = 1011
_TRY_LATER = 1013


async def serve_socket(options: RealtimeOptions, socket: WebSocket) -> None:
    """Authenticate a client, serve it until the connection ends, and close with a suitable code."""
    await close_dependencies(socket)
    try:
        viewer = Viewer(options, socket)
        with options.hub.client_slot():
            await viewer.authenticate()
            await _accept(socket)
            code = await _SocketConnection(viewer, socket).run()
    except (HTTPException, RequestValidationError) as refusal:
        code = _close_code(refusal)
    if code is not None:
        with suppress(OSError, RuntimeError, WebSocketDisconnect):
            async with asyncio.timeout(1):
                if code == _TRY_LATER and socket.application_state is WebSocketState.CONNECTING:
                    # A refused handshake is 403, which would tell the client not to come back.
                    await _accept(socket)
                await socket.close(code)


async def _accept(socket: WebSocket) -> None:
    # A browser hangs up unless one of its subprotocols is chosen. Prefer one that is not the token.
    offered = sorted(socket.scope.get("subprotocols", ()), key=lambda name: name.startswith(TOKEN_PROTOCOL))
    await socket.accept(next(iter(offered), None))


def _close_code(error: BaseException) -> int | None:
    """Return the close code for an error, or None if the client has already gone."""
    if isinstance(error, HTTPException | RequestValidationError):
        return _TRY_LATER if getattr(error, "status_code", 422) >= 500 else _POLICY_VIOLATION
    if isinstance(error, TimeoutError):
        return _TRY_LATER
    if isinstance(error, WebSocketDisconnect | OSError):
        return None
    logger.error("A realtime connection failed", exc_info=error)
    return _INTERNAL_ERROR


class _SocketConnection:
    """One accepted WebSocket and its subscriptions."""

    def __init__(self, viewer: Viewer, socket: WebSocket) -> None:
        self._viewer = viewer
        self._socket = socket
        self._limits = viewer.hub.host.limits
        self._subscriptions: dict[str, asyncio.Task[None]] = {}
        self._numbers = count(1)
        self._send_lock = asyncio.Lock()
        self._ended: asyncio.Future[int | None] = asyncio.Future()

    async def run(self) -> int | None:
        """Serve the client until the connection ends, and return the code to close it with."""
        tasks = [self._start(self._receive()), self._start(self._heartbeat())]
        try:
            return await self._ended
        finally:
            await cancel_all([*tasks, *self._subscriptions.values()])

    def _start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Start a task. The first task to end without being cancelled ends the connection."""

        def on_done(task: asyncio.Task[Any]) -> None:
            error = None if task.cancelled() else task.exception()
            if not task.cancelled() and not self._ended.done():
                self._ended.set_result(task.result() if error is None else _close_code(error))

        task = asyncio.create_task(work)
        task.add_done_callback(on_done)
        return task

    async def _send(self, text: str) -> None:
        async with asyncio.timeout(self._viewer.options.send_timeout), self._send_lock:
            await self._socket.send_text(text)

    async def _send_json(self, **message: Any) -> None:
        await self._send(json.dumps(message))

    async def _heartbeat(self) -> None:
        while True:
            await asyncio.sleep(self._viewer.options.heartbeat)
            await self._viewer.authenticate()

    async def _receive(self) -> int | None:
        """Handle the client's messages until it disconnects or sends one that is too large."""
        while (frame := await self._socket.receive())["type"] == "websocket.receive":
            raw = frame.get("bytes") or (frame.get("text") or "").encode()
            if len(raw) > self._limits.realtime_message_bytes:
                return _TOO_BIG
            try:
                await self._handle_message(raw)
            except ApiError as error:
                await self._send_json(op="error", code=error.code, msg=error.message)
        return None

    async def _handle_message(self, raw: bytes) -> None:
        try:
            message = json.loads(raw)
            op = message["op"]
        except (ValueError, TypeError, LookupError, RecursionError):
            raise ApiError(400, "INVALID_MESSAGE", 'send a JSON object with an "op"') from None
        if op == "ping":
            await self._send_json(op="pong")
        elif op == "subscribe":
            await self._subscribe(self._viewer.parse_patterns(message.get("patterns")), message.get("after"))
        elif op != "unsubscribe":
            raise ApiError(400, "INVALID_MESSAGE", "op is subscribe, unsubscribe or ping")
        elif task := self._subscriptions.pop(str(message.get("subId")), None):
            await cancel_all([task])
            await self._send_json(op="ack", subId=message["subId"])
        else:
            raise ApiError(404, "UNKNOWN_SUBSCRIPTION", "there is no subscription with that subId")

    async def _subscribe(self, patterns: Patterns, after: Any) -> None:
        if len(self._subscriptions) >= (limit := self._limits.realtime_subscriptions):
            raise ApiError(429, "TOO_MANY_SUBSCRIPTIONS", f"a connection may have at most {limit}")
        name = f"s_{next(self._numbers)}"
        start = self._viewer.hub.end
        await self._send_json(op="ack", subId=name)
        cursor = None if after is None else str(after)
        self._subscriptions[name] = self._start(self._relay(name, patterns, start, cursor))

    async def _relay(self, name: str, patterns: Patterns, start: int, after: str | None) -> int:
        """Send one subscription's events until the hub closes."""
        async with aclosing(self._viewer.follow(patterns, start, after)) as events:
            async for cursor, text in events:
                if text is None:
                    await self._send_json(op="resync", subId=name)
                elif text:
                    await self._send(f'{{"op":"event","subId":"{name}","cursor":"{cursor}","data":{text}}}')
        return _GOING_AWAY
