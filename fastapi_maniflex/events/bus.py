"""`Bus`, the base class that handles subscriptions, retries, dead letters and reconnecting."""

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
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, internal
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.tasks import backoff, call_function, cancel_all, is_cancelled

logger = logging.getLogger("fastapi_maniflex")

F = TypeVar("F", bound=Callable[[Event], Any])

BATCH_SIZE = 100
# How many events may wait in memory before a publisher has to wait too.
BACKLOG = 10_000
TIMEOUT_SECONDS = 5
_FIRST_PAUSE = 0.2
_LONGEST_PAUSE = 10
_GROUP_NAME = re.compile(r"[A-Za-z0-9_-]{1,100}")


@dataclass(frozen=True, eq=False, slots=True)
class Subscription:
    """A handler, its consumer group, and the event types that it receives."""

    group: str
    patterns: Patterns
    handler: Callable[[Event], Any]
    attempts: int
    # Held while an event is handled and acknowledged. Shutdown waits for it.
    busy: asyncio.Lock = field(default_factory=asyncio.Lock)


class Listener(Protocol):
    """Receives every event in every process, whereas a subscription's group receives each event once.

    An event's position is the same in all processes, and positions sort as text.
    """

    def begin(self, earlier: Sequence[tuple[str, bytes]] | None, *, is_complete: bool = False) -> None:
        """Start listening. The bus calls this each time it connects.

        `earlier` holds the latest events with their positions, or is None if the broker has no positions.
        `is_complete` means that there are no older events.
        """

    def add(self, position: str | None, raw: bytes) -> None:
        """Receive one event's JSON, and its position if the broker has positions."""


class Bus(Publisher):
    """The base class of event buses, which deliver published events to subscribers.

    A bus starts and stops with the app that uses it. Elsewhere, run it with `async with bus:`.
    """

    def __init__(self) -> None:
        self._subscriptions: dict[str, Subscription] = {}
        self._tasks: list[asyncio.Task[None]] = []
        # How many `async with` blocks are running the bus.
        self._open_count = 0
        # Committed events that are waiting to be sent, in order.
        self._outgoing: deque[Event] = deque()
        self._is_draining = False

    def subscribe(self, *patterns: str, group: str | None = None, attempts: int = 5) -> Callable[[F], F]:
        """Register the decorated function as a handler of the events whose type matches a pattern.

        Of all the processes that share a `group`, only one gets each event. The group defaults to the
        function's name.
        """

        def decorate(handler: F) -> F:
            name = group or getattr(handler, "__name__", "")
            if self._open_count:
                raise ConfigurationError(f"The subscription {name} came after the bus had started")
            if not _GROUP_NAME.fullmatch(name) or name in self._subscriptions or attempts < 1:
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

    async def publish(self, event: Event, *, ctx: Context | None = None) -> None:
        """Publish an event. With `ctx`, it is sent only after that transaction commits.

        Without `ctx`, this returns once the broker has the event, and raises `OSError` if the broker is down.
        """
        if ctx is None:
            await self._send([event])
        else:
            # Serialize now, so that bad data fails the request while it can still be rolled back.
            event.to_json()
            ctx.after_commit(self._send_later, internal(ctx), event)

    async def _send_later(self, ctx: OperationContext, event: Event) -> None:
        """Queue a committed event to be sent in the background."""
        self._outgoing.append(event)
        if not self._is_draining:
            self._is_draining = True
            await ctx.catalog.background.start(self._drain())
        # A writer that outruns the broker waits for it.
        while len(self._outgoing) > BACKLOG:
            await asyncio.sleep(0.01)

    async def _drain(self) -> None:
        """Send the queued events in batches. If the broker is down, log the loss and drop them all."""
        try:
            while self._outgoing:
                events = [self._outgoing.popleft() for _ in range(min(BATCH_SIZE, len(self._outgoing)))]
                try:
                    await self._send_or_log(events)
                except Unreachable as error:
                    lost = len(events) + len(self._outgoing)
                    logger.error("%s events are lost, which an Outbox would have kept: %s", lost, error)
                    self._outgoing.clear()
        finally:
            self._is_draining = False

    async def _send_or_log(self, events: Sequence[Event]) -> None:
        """Send events, and log any that the broker refuses."""
        for event, refusal in zip(events, await self._deliver(events, durable=False), strict=True):
            if refusal is not None:
                logger.error("The event %s (%s) is lost: %s", event.id, event.type, refusal)

    async def _deliver(self, events: Sequence[Event], *, durable: bool = True) -> list[str | None]:
        """Send events, and return for each one the reason why it was refused, or None."""
        try:
            await self._send(events, durable=durable)
        except Undeliverable as error:
            if len(events) == 1:
                return [str(error)]
            return [(await self._deliver([event], durable=durable))[0] for event in events]
        return [None] * len(events)

    @abstractmethod
    async def _send(self, events: Sequence[Event], *, durable: bool = False) -> None:
        """Send events. With `durable`, return only once the process could die without losing them."""

    @abstractmethod
    async def _consume(self, subscription: Subscription) -> None:
        """Pass a group's events to `_handle` in order, until cancelled."""

    @abstractmethod
    async def _listen(self, listener: Listener, backlog: int) -> None:
        """Pass every event to a listener until cancelled, starting with up to `backlog` earlier ones."""

    async def _open(self) -> None:
        """Make sure that no event which is published from now on misses a subscription."""

    async def _close(self) -> None:
        """Close the bus's connections. The bus may be opened again afterwards."""

    async def _wait_until_handled(self) -> None:
        """Wait until the events that only this process can handle have been handled."""

    async def _handle(self, subscription: Subscription, raw: bytes) -> None:
        """Call a subscription's handler, with retries, and publish a dead letter if it keeps failing.

        Once this returns, the event may be acknowledged.
        """
        try:
            event = Event.model_validate_json(raw)
        except ValidationError:
            await self._send_dead_letter(
                subscription, raw[:10_000].decode(errors="replace"), "it is not an event"
            )
            return
        if not subscription.patterns.match(event.type):
            return
        for attempt in range(1, subscription.attempts + 1):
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
                    await self._send_dead_letter(
                        subscription, event.model_dump(mode="json"), type(error).__name__
                    )

    async def _send_dead_letter(self, subscription: Subscription, original: Any, error: str) -> None:
        # The dead letter gets a new id, or it would be taken for a duplicate of the original.
        subject = original["id"] if isinstance(original, dict) else None
        data = {"group": subscription.group, "error": error, "event": original}
        logger.error("%s gives up on the event %r", subscription.group, subject)
        await self._send_or_log([Event(type=DEAD_LETTER, subject=subject, data=data)])

    def _install_shared(self, registration: Registration) -> None:
        registration.host.add_service(self._run)
        registration.host.close_at_stop(self)

    async def _run(self) -> AsyncIterator[None]:
        async with self:
            yield

    async def __aenter__(self) -> Self:
        self._open_count += 1
        if self._open_count == 1:
            try:
                await self._open()
            except Unreachable as error:
                logger.warning("%s starts without its broker: %s", type(self).__name__, error)
            self._tasks = [
                asyncio.create_task(keep_running(f"The subscription {group}", self._consume, subscription))
                for group, subscription in self._subscriptions.items()
            ]
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._open_count > 1:
            self._open_count -= 1
        else:
            try:
                await self._wait_until_handled()
                for task, subscription in zip(self._tasks, self._subscriptions.values(), strict=True):
                    async with subscription.busy:
                        await cancel_all([task])
            finally:
                self._open_count = 0
                await cancel_all(self._tasks)
                # A lock belongs to the event loop that first waited on it.
                self._subscriptions = {
                    name: replace(subscription, busy=asyncio.Lock())
                    for name, subscription in self._subscriptions.items()
                }
                await self._close()


async def keep_running(name: str, work: Callable[..., Awaitable[None]], *arguments: Any) -> None:
    """Run `work` until cancelled, and restart it after a pause whenever it returns or fails."""
    failures = 0
    clock = asyncio.get_running_loop().time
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
