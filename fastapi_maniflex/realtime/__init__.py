"""Events pushed to clients, over WebSocket and server-sent events."""

from fastapi_maniflex.realtime.router import realtime_router
from fastapi_maniflex.realtime.stream import EventStream

__all__ = ["EventStream", "realtime_router"]
