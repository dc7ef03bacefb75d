"""Buffers a bus's recent events in one process, for all of its realtime clients."""

import asyncio
import secrets
import signal
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from fastapi_maniflex.errors import ApiError, ConfigurationError
from fastapi_maniflex.events.bus import TIMEOUT_SECONDS, Bus, keep_running
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.routing.registration import RegistrationHost
from fastapi_maniflex.tasks import cancel_all

_KEPT_EVENTS = 4_096
_KEPT_BYTES = 16 * 1024 * 1024
# A cursor that sorts before every position of a broker.
_ORIGIN = "0"


def _near_future_position() -> str:
    """Return a position a few seconds from now. A broker's positions begin with the time in milliseconds."""
    return f"{round((time.time() + TIMEOUT_SECONDS) * 1000):015}"


@dataclass(eq=False, slots=True)
class BufferedEvent:
    """An event in the hub's buffer, with the cursor that a client uses to resume after it."""

    cursor: str
    # None if the message was not a valid event.
    event: Event | None
    size: int
    # Results that one client has computed and the others can reuse.
    cache: dict[Any, Any] = field(default_factory=dict)


class Hub:
    """Listens to a bus and keeps its latest events in one buffer, which each client reads at its own pace."""

    def __init__(self, host: RegistrationHost, bus: Bus) -> None:
        self.host = host
        self._bus = bus
        self.clients = 0
        self.is_closing = True
        # The buffer. Its items are numbered from `first` up to, but not including, `end`.
        self._items: dict[int, BufferedEvent] = {}
        # For each cursor, the number of the item that follows it.
        self._number_after: dict[str, int] = {}
        self.first = self.end = self._bytes = 0
        # The cursor of the newest item, and the cursor just before the oldest.
        self.cursor = self._before_first = ""
        # A random prefix for the hub's own cursors. It is empty if the broker has positions.
        self._epoch = ""
        self._changed = asyncio.Event()
        self._is_listening = asyncio.Event()

    @classmethod
    def of(cls, host: RegistrationHost, bus: Bus) -> "Hub":
        """Return the app's hub for a bus, creating it on first use."""
        if not isinstance(bus, Bus):
            raise ConfigurationError(
                f"Realtime listens to a bus, not to a {type(bus).__name__}. Pass the bus itself"
            )
        hub: Hub | None = host.app_registration.feature_options.get((cls, bus))
        if hub is None:
            hub = host.app_registration.feature_options[cls, bus] = cls(host, bus)
            bus._install_shared(host.app_registration)
            host.add_service(hub._run)
        return hub

    async def _run(self) -> AsyncIterator[None]:
        self._changed = asyncio.Event()
        self._is_listening = asyncio.Event()
        self.is_closing = False
        tasks = [
            asyncio.create_task(keep_running("Realtime", self._bus._listen, self, _KEPT_EVENTS)),
            asyncio.create_task(self._watch_for_exit()),
        ]
        try:
            # Start even if the broker is down. Clients are told to resync when it is back.
            with suppress(TimeoutError):
                await asyncio.wait_for(self._is_listening.wait(), TIMEOUT_SECONDS)
            yield
        finally:
            self._close()
            await cancel_all(tasks)

    async def _watch_for_exit(self) -> None:
        """Close the hub as soon as uvicorn begins to shut down.

        uvicorn waits for open responses to end before it tells the app to stop, and a stream would never end.
        """
        while not getattr(getattr(signal.getsignal(signal.SIGTERM), "__self__", None), "should_exit", False):
            await asyncio.sleep(0.25)
        self._close()

    def _close(self) -> None:
        self.is_closing = True
        self._wake_readers()

    @contextmanager
    def client_slot(self) -> Iterator[None]:
        """Count a client for the length of the block. Raise 503 if the hub is full or closing."""
        if self.is_closing or self.clients >= self.host.limits.realtime_clients:
            raise ApiError(
                503, "REALTIME_UNAVAILABLE", "this server takes no more clients", headers={"Retry-After": "5"}
            )
        self.clients += 1
        try:
            yield
        finally:
            self.clients -= 1

    def begin(self, earlier: Sequence[tuple[str, bytes]] | None, *, is_complete: bool = False) -> None:
        """Catch up after the bus connects. If events may have been missed, reset the buffer first."""
        positions = [position for position, _ in earlier or ()]
        if is_complete:
            positions.append(_ORIGIN)
        if earlier is None or self.cursor not in positions:
            # Events may have been missed. Skip a number, so every reader finds that its next item is gone.
            self._epoch = secrets.token_hex(4) if earlier is None else ""
            self._items = {}
            self._bytes = 0
            self.first = self.end = self.end + 1
            if is_complete:
                self.cursor = _ORIGIN
            else:
                self.cursor = self._local_cursor() if earlier is None else ""
            self._before_first = self.cursor
            self._number_after = {self.cursor: self.end} if self.cursor else {}
        for position, raw in earlier or ():
            if position > self.cursor:
                self.add(position, raw)
        self._is_listening.set()
        self._wake_readers()

    def add(self, position: str | None, raw: bytes) -> None:
        """Append an event to the buffer, and drop the oldest ones if it is full."""
        try:
            event = Event.model_validate_json(raw)
        except ValidationError:
            event = None
        self.end += 1
        self.cursor = position or self._local_cursor()
        self._items[self.end - 1] = BufferedEvent(self.cursor, event, len(raw))
        self._number_after[self.cursor] = self.end
        self._bytes += len(raw)
        while len(self._items) > _KEPT_EVENTS or (self._bytes > _KEPT_BYTES and len(self._items) > 1):
            oldest = self._items.pop(self.first)
            self._number_after.pop(self._before_first, None)
            self.first += 1
            self._before_first = oldest.cursor
            self._bytes -= oldest.size
        self._wake_readers()

    def _local_cursor(self) -> str:
        return f"{self._epoch}.{self.end:012}"

    def _wake_readers(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def read(self, start: int, after: str | None) -> AsyncGenerator[BufferedEvent | None]:
        """Yield the buffered events and then new ones, until the hub closes.

        Reading starts after the cursor `after`, or else at the item numbered `start`. A None means that some
        events were missed.
        """
        number = start
        skip_through = ""
        if after in self._number_after:
            number = self._number_after[after]
        elif after and not self._epoch and self.cursor < after < _near_future_position():
            # The cursor is from a worker that is a moment ahead of this one.
            skip_through = after
        elif after:
            yield None
        while not self.is_closing:
            if number < self.first:
                number = self.end
                yield None
            elif number == self.end:
                await self._changed.wait()
            else:
                number += 1
                if (item := self._items[number - 1]).cursor > skip_through:
                    yield item
                if number % 50 == 0:
                    # A long run of events that this client skips must not hold up the other clients.
                    await asyncio.sleep(0)
