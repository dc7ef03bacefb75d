"""The `Publisher` interface, and the errors that sending an event can raise."""

from abc import ABC, abstractmethod

from fastapi_maniflex.events.event import Event
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import AppFeature


class Publisher(AppFeature, ABC):
    """Something that events can be published to: a bus, or an outbox in front of one."""

    @abstractmethod
    async def publish(self, event: Event, *, ctx: Context | None = None) -> None:
        """Publish an event. With `ctx`, it is published only if that transaction commits."""

    @abstractmethod
    def _install_shared(self, registration: Registration) -> None:
        """Arrange to start and stop with the app. This may be called once for each of several models."""


class Unreachable(OSError):
    """The broker is down. The event itself may be fine, and can be sent again later."""


class Undeliverable(Exception):
    """The broker refuses this particular event, for example because it is too large."""
