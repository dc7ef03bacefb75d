"""What all buses share: subscriptions, retries, dead letters and reconnecting."""

import asyncio
import logging
import re
from abc import abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, TypeVar

from pydantic import ValidationError

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.events.event import DEAD_LETTER, Event, Patterns
from fastapi_maniflex.events.publisher import Publisher, Undeliverable, Unreachable
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.tasks import backoff, call_function, cancel_all, is_cancelled

logger = logging.getLogger("fastapi_maniflex")

F = TypeVar("F", bound=Callable[[Event], Any])

BATCH, BACKLOG = 100, 10_000
TIMEOUT_SECONDS = 5
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 10
_GROUP = re.compile(r"[A-Za-z0-9_-]{1,100}")


@dataclass(frozen=True, eq=False, slots=True)
class Subscription:
    group: str
    patterns: Patterns
    handler: Callable[[Event], Any]
    attempts: int
    # Held from an event's handling until its acknowledgement, which shutdown waits for.
    busy: asyncio.Lock = field(default_factory=asyncio.Lock)


class Listener(Protocol):
    """Is told every event, in every process. A position is the same in all of them, and sorts as text."""

    def begin(self, earlier: Sequence[tuple[str, bytes]] | None, *, is_all: bool = False) -> None:
        """At each connection, with the latest events if the broker has positions."""

    def add(self, position: str | None, raw: bytes) -> None: ...


class Bus(Publisher):
    """It runs with the app that uses it. Elsewhere, run it with `async with bus:`."""

    def __init__(self) -> None:
        self._subscriptions: dict[str, Subscription] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._users = 0
        # Committed events on their way out, in order.
        self._outgoing: deque[Event] = deque()
        self._is_draining = False

    def subscribe(self, *patterns: str, group: str | None = None, attempts: int = 5) -> Callable[[F], F]:
        """Of all the processes with one `group`, one gets each event. It defaults to the function's name."""

        def decorate(handler: F) -> F:
            name = group or getattr(handler, "__name__", "")
            if self._users:
                raise ConfigurationError(f"The subscription {name} came after the bus had started")
            if not _GROUP.fullmatch(name) or name in self._subscriptions or attempts < 1:
                raise ConfigurationError(
                    f"The subscription {name!r} needs a group= of its own, in letters, digits, - and _, "
                    "and at least one attempt"
                )
            try:
                self._subscriptions[name] = Subscription(name, Patterns(patterns), handler, attempts)
            except ValueError as error:
                raise ConfigurationError(f"The subscription {name}: {error}") from None
            return handler

        return decorate

    async def publish(self, event: Event, *, ctx: OperationContext | None = None) -> None:
        """Without `ctx`, it returns once the broker has the event, and raises `OSError` if that is down."""
        if ctx is None:
            await self._send([event])
        else:
            # So that data which cannot be sent fails the request, while it can still be rolled back.
            event.to_json()
            ctx.after_commit(self._hand_over, ctx, event)

    async def _hand_over(self, ctx: OperationContext, event: Event) -> None:
        self._outgoing.append(event)
        if not self._is_draining:
            self._is_draining = True
            await ctx.catalog.background.start(self._drain())
        # A writer that outruns the broker waits for it.
        while len(self._outgoing) > BACKLOG:
            await asyncio.sleep(0.01)

    async def _drain(self) -> None:
        try:
            while self._outgoing:
                events = [self._outgoing.popleft() for _ in range(min(BATCH, len(self._outgoing)))]
                try:
                    await self._send_each(events)
                except Unreachable as error:
                    lost = len(events) + len(self._outgoing)
                    logger.error("%s events are lost, which an Outbox would have kept: %s", lost, error)
                    self._outgoing.clear()
        finally:
            self._is_draining = False

    async def _send_each(self, events: Sequence[Event]) -> None:
        for event, refusal in zip(events, await self._deliver(events, settle=False), strict=True):
            if refusal is not None:
                logger.error("The event %s (%s) is lost: %s", event.id, event.type, refusal)

    async def _deliver(self, events: Sequence[Event], *, settle: bool = True) -> list[str | None]:
        """Gives for each event why it was refused, or None."""
        try:
            await self._send(events, settle=settle)
        except Undeliverable as error:
            if len(events) == 1:
                return [str(error)]
            return [(await self._deliver([each], settle=settle))[0] for each in events]
        return [None] * len(events)

    @abstractmethod
    async def _send(self, events: Sequence[Event], *, settle: bool = False) -> None:
        """With `settle`, it returns only when the process could die without losing them."""

    @abstractmethod
    async def _consume(self, subscription: Subscription) -> None:
        """Pass a group's events to `_handle` in order, until cancelled."""

    @abstractmethod
    async def _listen(self, listener: Listener, backlog: int) -> None:
        """Until cancelled."""

    async def _open(self) -> None:
        """Make sure that no event which is published from now on misses a subscription."""

    async def _close(self) -> None:
        """It may be opened again."""

    async def _settle(self) -> None:
        """Wait for what only this process can handle."""

    async def _handle(self, subscription: Subscription, raw: bytes) -> None:
        """When it returns, the event may be acknowledged."""
        try:
            event = Event.model_validate_json(raw)
        except ValidationError:
            await self._bury(subscription, raw[:10_000].decode(errors="replace"), "it is not an event")
            return
        for attempt in range(1, subscription.attempts + 1) if subscription.patterns.match(event.type) else ():
            try:
                await call_function(subscription.handler, event)
                return
            except (Exception, asyncio.CancelledError) as error:
                if is_cancelled():
                    raise
                logger.exception(
                    "%s failed on the event %r, attempt %s", subscription.group, event.id, attempt
                )
                if attempt < subscription.attempts:
                    await asyncio.sleep(backoff(attempt, _FIRST_PAUSE, _LONGEST_PAUSE))
                elif event.type != DEAD_LETTER:
                    await self._bury(subscription, event.model_dump(mode="json"), type(error).__name__)

    async def _bury(self, subscription: Subscription, original: Any, error: str) -> None:
        # Under a new id, or it would pass for a duplicate.
        subject = original["id"] if isinstance(original, dict) else None
        data = {"group": subscription.group, "error": error, "event": original}
        logger.error("%s gives up on the event %r", subscription.group, subject)
        await self._send_each([Event(type=DEAD_LETTER, subject=subject, data=data)])

    def _install_shared(self, registration: Registration) -> None:
        registration.host.add_service(self._run)
        registration.host.close_at_stop(self)

    async def _run(self) -> AsyncIterator[None]:
        async with self:
            yield

    async def __aenter__(self) -> Self:
        self._users += 1
        if self._users == 1:
            try:
                await self._open()
            except Unreachable as error:
                logger.warning("%s starts without its broker: %s", type(self).__name__, error)
            self._tasks = [
                asyncio.create_task(keep_up(f"The subscription {each.group}", self._consume, each))
                for each in self._subscriptions.values()
            ]
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._users > 1:
            self._users -= 1
        else:
            try:
                await self._settle()
                for task, each in zip(self._tasks, self._subscriptions.values(), strict=True):
                    async with each.busy:
                        await cancel_all([task])
            finally:
                self._users = 0
                await cancel_all(self._tasks)
                # A lock belongs to the event loop that first waited on it.
                self._subscriptions = {
                    name: replace(each, busy=asyncio.Lock()) for name, each in self._subscriptions.items()
                }
                await self._close()


async def keep_up(name: str, work: Callable[..., Awaitable[None]], *arguments: Any) -> None:
    """Start it again whenever it ends."""
    failures, clock = 0, asyncio.get_running_loop().time
    while True:
        began = clock()
        try:
            await work(*arguments)
        except (Exception, asyncio.CancelledError) as error:
            # A client library may cancel what its caller awaits.
            if is_cancelled():
                raise asyncio.CancelledError from None
            logger.warning("%s was cut off, and starts again: %r", name, error)
        failures = 1 if clock() - began > _LONGEST_PAUSE else failures + 1
        await asyncio.sleep(backoff(failures, _FIRST_PAUSE, _LONGEST_PAUSE))
