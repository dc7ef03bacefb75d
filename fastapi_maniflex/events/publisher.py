"""What `Emit` sends events to: a bus, or an outbox in front of one."""

from abc import ABC, abstractmethod

from fastapi_maniflex.events.event import Event
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import AppFeature


class Publisher(AppFeature, ABC):
    @abstractmethod
    async def publish(self, event: Event, *, ctx: OperationContext | None = None) -> None:
        """With `ctx`, only if its transaction commits."""

    @abstractmethod
    def _install_shared(self, registration: Registration) -> None:
        """Start and stop with the app. It may be called for several models."""


class Unreachable(OSError):
    """The broker is down, which says nothing about an event."""


class Undeliverable(Exception):
    """An event was refused."""
