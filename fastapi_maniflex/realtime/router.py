"""`realtime_router`, which adds the `/ws` and `/sse` routes."""

from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Annotated, Any

from fastapi import APIRouter, Query, Request, Response, WebSocket

from fastapi_maniflex.access.permissions import Authenticated, Predicate, Principal, Public, Rule, as_rule
from fastapi_maniflex.adapters.auth import AdapterAuth, validate_origins
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.events import Bus, Event
from fastapi_maniflex.events.event import Patterns
from fastapi_maniflex.realtime.asyncapi import asyncapi_document
from fastapi_maniflex.realtime.hub import Hub
from fastapi_maniflex.realtime.sockets import serve_socket
from fastapi_maniflex.realtime.sse import EventSource
from fastapi_maniflex.realtime.viewer import RealtimeOptions, Viewer
from fastapi_maniflex.routing.dependencies import Dependency
from fastapi_maniflex.routing.route import adapter_route_class
from fastapi_maniflex.stores.base import checked_seconds

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex


def realtime_router(
    mfx: "Maniflex",
    bus: Bus,
    *,
    auth: Dependency | None = None,
    access: Rule | Predicate | None = None,
    origins: Collection[str] = (),
    patterns: Collection[str] | None = None,
    events: Mapping[str, Any] | None = None,
    visible: Callable[[Principal | None, Event], Any] | None = None,
    heartbeat: float = 30,
    send_timeout: float = 5,
    asyncapi: bool = False,
) -> APIRouter:
    """Return a router that pushes a bus's events to clients, over WebSocket and server-sent events.

    A client receives the events of the rows that it could read, and the events that are addressed to it.
    """
    runtime = mfx._runtime
    runtime.declare("realtime_router()")
    if access is None:
        access = Authenticated if auth or mfx._auth else Public
    rule = as_rule(access)
    if isinstance(patterns, str):
        patterns = [patterns]
    try:
        allowed = None if patterns is None else Patterns(patterns)
    except ValueError as error:
        raise ConfigurationError(f"realtime_router: {error}") from None
    options = RealtimeOptions(
        hub=Hub.of(runtime, bus),
        auth=AdapterAuth(auth or runtime.app_registration.steps.auth),
        has_own_auth=auth is not None,
        access=rule,
        origins=validate_origins(origins),
        patterns=allowed,
        events=events or {},
        visible=visible,
        heartbeat=checked_seconds("realtime_router", heartbeat, "heartbeat"),
        send_timeout=checked_seconds("realtime_router", send_timeout, "send_timeout"),
    )
    router = APIRouter(
        lifespan=runtime.lifespan, tags=["Realtime"], route_class=adapter_route_class(runtime, "realtime")
    )

    @router.websocket("/ws")
    async def socket(socket: WebSocket) -> None:
        await runtime.ready(socket.app)
        await serve_socket(options, socket)

    @router.get("/sse", response_class=Response, responses={200: {"content": {EventSource.media_type: {}}}})
    async def stream_events(
        request: Request, subscribe: Annotated[list[str] | None, Query()] = None
    ) -> Response:
        """Events whose type matches a pattern, such as `invoice.*`. It takes `Last-Event-ID`."""
        await runtime.ready(request.app)
        viewer = Viewer(options, request)
        await viewer.authenticate()
        globs = subscribe or list(allowed.globs if allowed else "*")
        return EventSource(viewer, request, viewer.parse_patterns(globs))

    if asyncapi:

        @router.get("/asyncapi.json", include_in_schema=False)
        async def describe_events(request: Request) -> dict[str, Any]:
            return asyncapi_document(options, request)

    return router
