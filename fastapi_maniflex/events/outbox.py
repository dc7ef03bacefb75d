"""Keeps events in the transaction that causes them, and relays them afterwards."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, Protocol, TypeVar

from pydantic import ValidationError

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.unit_of_work import run_in_own_transaction
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.events import outbox_table as table
from fastapi_maniflex.events.bus import BATCH, Bus, keep_up
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.events.publisher import Publisher, Unreachable
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.stores.base import checked_seconds
from fastapi_maniflex.tasks import backoff, cancel_all, is_cancelled, wait_for_event

logger = logging.getLogger("fastapi_maniflex")

T = TypeVar("T")

_POLL_SECONDS = 1.0
_LONGEST_PAUSE = 3_600
_RUN = 500

# A row, its attempts, when it is next due, and why it failed.
_Failure = tuple[int, int, datetime | None, str]


class Destination(Protocol):
    async def _deliver(self, events: Sequence[Event]) -> list[str | None]:
        """Gives for each event why it was refused, or None. It raises `Unreachable` if none is at fault."""


class DeadLetter(NamedTuple):
    """An event that has no attempts left, and why its last one failed."""

    # The stored text, if that is not an event.
    event: Event | str
    error: str


class Outbox(Publisher):
    """Stands in for its bus: each event is delivered at least once, and those of one row in order."""

    _batch = BATCH

    def __init__(
        self,
        bus: Destination,
        *,
        name: str = "events",
        attempts: int = 10,
        backoff: float = 1,
        lease: float = 30,
    ) -> None:
        if not hasattr(bus, "_deliver") or not 0 < len(name) <= 100 or attempts < 1:
            raise ConfigurationError(
                "Outbox takes a bus, a name of up to 100 characters and at least one attempt"
            )
        self._destination, self._name, self._attempts = bus, name, attempts
        self._backoff, self._lease = (
            checked_seconds("Outbox", backoff, "backoff"),
            checked_seconds("Outbox", lease, "lease"),
        )
        # Each with what wakes its relay.
        self._alarms: dict[Database, asyncio.Event] = {}
        self._hosts: dict[Database, RegistrationHost] = {}

    def _install_shared(self, registration: Registration) -> None:
        host, database = registration.host, registration.database
        if isinstance(self._destination, Bus):
            self._destination._install_shared(registration)
        if database.engine is None:
            host.problems.append("An Outbox has no request to take a session from. Pass the engine too")
        if host.app_registration.feature_options.setdefault((Outbox, self._name), self) is not self:
            host.problems.append(
                f"Two outboxes or webhooks are called {self._name!r}. Share one, or give one a name="
            )
        database.schema.add(table.OUTBOX)
        self._alarms.setdefault(database, asyncio.Event())
        self._hosts.setdefault(database, host)
        host.add_service(self._run)

    async def publish(self, event: Event, *, ctx: OperationContext | None = None) -> None:
        """With `ctx`, in its transaction."""
        database, add = (
            ctx.resource.database if ctx else next(iter(self._alarms), None),
            partial(table.add, self._name, event),
        )
        if database is None or database not in self._alarms:
            raise ConfigurationError(
                "This Outbox is not in use with that database. Pass it to mfx.use, or to Emit"
            )
        if ctx is None:
            await self._alone(database, add)
            await self._wake(database)
        else:
            await ctx.unit.run(add, "write")
            ctx.after_commit(self._wake, database)

    async def dead_letters(self, limit: int = 100) -> list[DeadLetter]:
        """The events that have used up their attempts, oldest first."""
        rows = [
            row
            for each in self._alarms
            for row in await self._alone(each, partial(table.dead, self._name, limit), writing=False)
        ]
        return [DeadLetter(_parsed(text) or text, error) for text, error in rows[:limit]]

    async def retry_dead_letters(self) -> int:
        """Gives how many there were."""
        return sum([await self._alone(each, partial(table.revive, self._name)) for each in self._alarms])

    async def _alone(self, database: Database, work: Callable[[Executor], T], *, writing: bool = True) -> T:
        """The caller may be a script, which has started no app."""
        await self._hosts[database].prepared()
        return await run_in_own_transaction(database, work, writing=writing)

    async def _wake(self, database: Database) -> None:
        self._alarms[database].set()

    async def _run(self) -> AsyncIterator[None]:
        self._alarms = {database: asyncio.Event() for database in self._alarms}
        stopping = asyncio.Event()
        relays = [asyncio.create_task(self._relay(each, stopping)) for each in self._alarms]
        try:
            yield
            stopping.set()
            for alarm in self._alarms.values():
                alarm.set()
            await asyncio.wait(relays)
        finally:
            await cancel_all(relays)

    async def _relay(self, database: Database, stopping: asyncio.Event) -> None:
        failures = 0
        while True:
            is_last = stopping.is_set()
            try:
                # A read first, since on SQLite a claim takes the one write lock.
                if await run_in_own_transaction(database, partial(table.has_due, self._name), writing=False):
                    while await self._pass_on(database) and not stopping.is_set():
                        pass
                failures = 0
            except Exception as error:
                failures += 1
                logger.warning("The outbox %s is held up: %r", self._name, error)
            if is_last:
                return
            if failures:
                with suppress(TimeoutError):
                    await asyncio.wait_for(stopping.wait(), backoff(failures, 0.5, 10))
                if stopping.is_set():
                    return
            else:
                await wait_for_event(self._alarms[database], _POLL_SECONDS)

    async def _pass_on(self, database: Database) -> bool:
        rows = await run_in_own_transaction(
            database, partial(table.claim, self._name, self._batch, self._lease)
        )
        if not rows:
            return False
        # Finding the first row of a lane reads the whole lane, so a long one is taken in runs.
        queued = await run_in_own_transaction(
            database, partial(table.behind, self._name, rows, _RUN), writing=False
        )
        renewing = asyncio.create_task(
            keep_up(f"The outbox {self._name}", self._renew, database, [row.id for row in rows])
        )
        sent: list[int] = []
        failed: list[_Failure] = []
        try:
            await self._deliver_in_rounds(rows, queued, sent, failed)
        finally:
            await cancel_all([renewing])
            if not is_cancelled():
                await run_in_own_transaction(database, partial(table.conclude, sent, failed))
        return True

    async def _deliver_in_rounds(
        self, rows: list[Any], queued: list[Any], sent: list[int], failed: list[_Failure]
    ) -> None:
        """A round has one row of each lane that has had no refusal."""
        lanes = {lane: list(each) for lane, each in groupby(queued, lambda row: row.lane)}
        ends_at = time.monotonic() + _POLL_SECONDS
        while rows and time.monotonic() < ends_at:
            events = {row.id: event for row in rows if (event := _parsed(row.event))}
            try:
                refusals = await self._destination._deliver(list(events.values()))
            except Unreachable as error:
                # An outage uses up no attempt.
                failed += [(row.id, row.attempts, utc_now(), str(error)) for row in rows]
                raise
            reasons = dict(zip(events, refusals, strict=True))
            taken = {key for key, reason in reasons.items() if reason is None}
            sent += taken
            failed += [self._failure(row, reasons.get(row.id)) for row in rows if row.id not in taken]
            rows = [lanes[row.lane].pop(0) for row in rows if row.id in taken and lanes.get(row.lane)]

    async def _renew(self, database: Database, keys: list[int]) -> None:
        while True:
            await asyncio.sleep(self._lease / 3)
            await run_in_own_transaction(database, partial(table.renew, keys, self._lease))

    def _failure(self, row: Any, refusal: str | None) -> _Failure:
        attempts = row.attempts + 1
        if refusal is None or attempts >= self._attempts:
            logger.error("Row %s of the outbox %s is a dead letter: %s", row.id, self._name, refusal)
            return row.id, attempts, None, refusal or "it is not an event"
        logger.warning("Row %s of the outbox %s will be tried again: %s", row.id, self._name, refusal)
        pause = timedelta(seconds=backoff(attempts, self._backoff, _LONGEST_PAUSE))
        return row.id, attempts, utc_now() + pause, refusal


def _parsed(text: str) -> Event | None:
    try:
        return Event.model_validate_json(text)
    except ValidationError:
        return None
