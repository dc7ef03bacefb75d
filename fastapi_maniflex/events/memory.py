"""A bus within one process."""

import asyncio
from collections.abc import Sequence

from fastapi_maniflex.events.bus import BACKLOG, TIMEOUT_SECONDS, Bus, Listener, Subscription
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.events.publisher import Unreachable


class MemoryBus(Bus):
    """A bus that delivers events within one process. It needs no broker, and other workers see nothing."""

    def __init__(self) -> None:
        super().__init__()
        self._queues: dict[str, asyncio.Queue[tuple[bytes, asyncio.Event]]] = {}
        self._listeners: list[Listener] = []
        self._unhandled = 0

    async def _open(self) -> None:
        self._queues = {name: asyncio.Queue(BACKLOG) for name in self._subscriptions}
        self._unhandled = 0

    async def _send(self, events: Sequence[Event], *, durable: bool = False) -> None:
        handled = []
        for event in events:
            raw = event.to_json()
            for listener in self._listeners:
                listener.add(None, raw)
            for name, subscription in self._subscriptions.items():
                if not subscription.patterns.match(event.type):
                    continue
                if not self._open_count:
                    # The bus is not running, as in a script, so no consumer would handle the event.
                    await self._handle(subscription, raw)
                    continue
                handled.append(asyncio.Event())
                try:
                    async with asyncio.timeout(TIMEOUT_SECONDS):
                        await self._queues[name].put((raw, handled[-1]))
                except TimeoutError:
                    raise Unreachable(f"{name} is {BACKLOG} events behind") from None
                self._unhandled += 1
        if durable:
            for signal in handled:
                await signal.wait()
        # Yield to the event loop, so that a long run of events does not keep their readers waiting.
        await asyncio.sleep(0)

    async def _consume(self, subscription: Subscription) -> None:
        while True:
            raw, handled = await self._queues[subscription.group].get()
            try:
                await self._handle(subscription, raw)
            finally:
                self._unhandled -= 1
                handled.set()

    async def _listen(self, listener: Listener, backlog: int) -> None:
        listener.begin(None)
        self._listeners.append(listener)
        try:
            await asyncio.Future()
        finally:
            self._listeners.remove(listener)

    async def _wait_until_handled(self) -> None:
        while self._unhandled > 0:
            await asyncio.sleep(0.01)
