"""One process's view of a bus. Every client reads the one buffer, each at its own pace."""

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
from fastapi_maniflex.events.bus import TIMEOUT_SECONDS, Bus, keep_up
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.routing.registration import RegistrationHost
from fastapi_maniflex.tasks import cancel_all

_KEPT_EVENTS, _KEPT_BYTES = 4_096, 16 * 1024 * 1024
# Before every position of a broker's.
_ORIGIN = "0"


def _soon() -> str:
    """A broker's positions begin with the time in milliseconds."""
    return f"{round((time.time() + TIMEOUT_SECONDS) * 1000):015}"


@dataclass(eq=False, slots=True)
class Item:
    cursor: str
    event: Event | None
    size: int
    # What one client has worked out, for the others.
    notes: dict[Any, Any] = field(default_factory=dict)


class Hub:
    def __init__(self, host: RegistrationHost, bus: Bus) -> None:
        self.host, self._bus = host, bus
        self.clients, self.is_closing = 0, True
        self._items: dict[int, Item] = {}
        # For each cursor, the number of the item that follows it.
        self._after: dict[str, int] = {}
        self.first = self.end = self._bytes = 0
        self.cursor = self._before_first = self._epoch = ""
        self._changed, self._is_listening = asyncio.Event(), asyncio.Event()

    @classmethod
    def of(cls, host: RegistrationHost, bus: Bus) -> "Hub":
        if not isinstance(bus, Bus):
            raise ConfigurationError(
                f"Realtime listens to a bus, not to a {type(bus).__name__}. Pass the bus itself"
            )
        if (cls, bus) not in host.app_registration.feature_options:
            hub = host.app_registration.feature_options[cls, bus] = cls(host, bus)
            bus._install_shared(host.app_registration)
            host.add_service(hub._run)
        found: Hub = host.app_registration.feature_options[cls, bus]
        return found

    async def _run(self) -> AsyncIterator[None]:
        self._changed, self._is_listening, self.is_closing = asyncio.Event(), asyncio.Event(), False
        tasks = [
            asyncio.create_task(keep_up("Realtime", self._bus._listen, self, _KEPT_EVENTS)),
            asyncio.create_task(self._watch_for_exit()),
        ]
        try:
            # If the broker is down, its clients are told to resync when it is back.
            with suppress(TimeoutError):
                await asyncio.wait_for(self._is_listening.wait(), TIMEOUT_SECONDS)
            yield
        finally:
            self._close()
            await cancel_all(tasks)

    async def _watch_for_exit(self) -> None:
        """uvicorn waits for its replies to end before it tells the app to stop, and a stream never would."""
        while not getattr(getattr(signal.getsignal(signal.SIGTERM), "__self__", None), "should_exit", False):
            await asyncio.sleep(0.25)
        self._close()

    def _close(self) -> None:
        self.is_closing = True
        self._announce()

    @contextmanager
    def seat(self) -> Iterator[None]:
        if self.is_closing or self.clients >= self.host.limits.realtime_clients:
            raise ApiError(
                503, "REALTIME_UNAVAILABLE", "this server takes no more clients", headers={"Retry-After": "5"}
            )
        self.clients += 1
        try:
            yield
        finally:
            self.clients -= 1

    def begin(self, earlier: Sequence[tuple[str, bytes]] | None, *, is_all: bool = False) -> None:
        positions = [*([_ORIGIN] if is_all else []), *(position for position, _ in earlier or ())]
        if earlier is None or self.cursor not in positions:
            # Something may have been missed. Every reader now finds that its next item is gone.
            self._epoch, self._items, self._bytes = "" if earlier is not None else secrets.token_hex(4), {}, 0
            self.first = self.end = self.end + 1
            self.cursor = self._before_first = (
                _ORIGIN if is_all else self._own_cursor() if earlier is None else ""
            )
            self._after = {self.cursor: self.end} if self.cursor else {}
        for position, raw in earlier or ():
            if position > self.cursor:
                self.add(position, raw)
        self._is_listening.set()
        self._announce()

    def add(self, position: str | None, raw: bytes) -> None:
        try:
            event = Event.model_validate_json(raw)
        except ValidationError:
            event = None
        self.end += 1
        self.cursor = position or self._own_cursor()
        self._items[self.end - 1], self._after[self.cursor] = Item(self.cursor, event, len(raw)), self.end
        self._bytes += len(raw)
        while len(self._items) > _KEPT_EVENTS or (self._bytes > _KEPT_BYTES and len(self._items) > 1):
            oldest = self._items.pop(self.first)
            self._after.pop(self._before_first, None)
            self.first, self._before_first, self._bytes = (
                self.first + 1,
                oldest.cursor,
                self._bytes - oldest.size,
            )
        self._announce()

    def _own_cursor(self) -> str:
        return f"{self._epoch}.{self.end:012}"

    def _announce(self) -> None:
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    async def read(self, start: int, after: str | None) -> AsyncGenerator[Item | None]:
        """From the cursor, or else from the item numbered `start`. None says that some were missed."""
        number, passed = start, ""
        if after in self._after:
            number = self._after[after]
        elif after and not self._epoch and self.cursor < after < _soon():
            # From a worker that is a moment ahead of this one.
            passed = after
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
                if (item := self._items[number - 1]).cursor > passed:
                    yield item
                if number % 50 == 0:
                    # A long run of events that it passes over must not hold up the others.
                    await asyncio.sleep(0)
