"""The base class of the buses that use a message broker."""

import asyncio
import re
from abc import abstractmethod
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.events.bus import TIMEOUT_SECONDS, Bus
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.events.publisher import Undeliverable, Unreachable

CONTENT_TYPE = "application/cloudevents+json"

EncodedEvents = Sequence[tuple[Event, bytes]]


class BrokerBus(Bus):
    """A bus that keeps one connection to its broker, and reconnects after any failure."""

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        super().__init__()
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,100}", name):
            raise ConfigurationError(
                f"{type(self).__name__}: name= takes letters, digits, - and _, not {name!r}"
            )
        self._name = name
        self._options = options
        self._loop: asyncio.AbstractEventLoop | None = None
        self._connecting = asyncio.Lock()
        # The open client, and the exit stack that closes it.
        self._current: tuple[Any, AsyncExitStack] | None = None

    @abstractmethod
    async def _connect(self, stack: AsyncExitStack) -> Any:
        """Connect, make the broker keep events for every subscription, and return the client."""

    @abstractmethod
    async def _write(self, client: Any, events: EncodedEvents) -> None:
        """Send the events, and return once the broker has confirmed them."""

    async def _open(self) -> None:
        async with self._connection():
            pass

    async def _send(self, events: Sequence[Event], *, durable: bool = False) -> None:
        encoded = [(event, event.to_json()) for event in events]
        async with self._connection() as client, asyncio.timeout(TIMEOUT_SECONDS):
            await self._write(client, encoded)

    @asynccontextmanager
    async def _connection(self) -> AsyncIterator[Any]:
        """Yield the shared client, connecting first if necessary.

        An unexpected error in the block closes the connection, and is raised as `Unreachable`.
        """
        # A connection belongs to the event loop that opened it.
        if self._loop is not asyncio.get_running_loop():
            self._loop = asyncio.get_running_loop()
            self._connecting = asyncio.Lock()
            self._current = None
        connection = None
        try:
            async with asyncio.timeout(2 * TIMEOUT_SECONDS), self._connecting:
                if self._current is None:
                    async with AsyncExitStack() as stack:
                        self._current = await self._connect(stack), stack.pop_all()
                connection = self._current
            yield connection[0]
        except (Undeliverable, Unreachable):
            raise
        except Exception as error:
            if connection is self._current:
                await self._close()
            # Leave out the error's text, which may quote a URL with a password in it.
            raise Unreachable(f"{type(self).__name__} failed with {type(error).__name__}") from error

    async def _close(self) -> None:
        current = self._current
        self._current = None
        if current is not None and self._loop is asyncio.get_running_loop():
            with suppress(Exception):
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    await current[1].aclose()
