"""A transactional outbox, which stores events in the transaction that causes them and relays them later."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, Protocol, TypeVar

from pydantic import ValidationError

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.events import outbox_table as table
from fastapi_maniflex.events.bus import BATCH_SIZE, Bus, keep_running
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.events.publisher import Publisher, Unreachable
from fastapi_maniflex.feature_support.tenant_tables import TenantTable
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.state.operation_context import internal
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.stores.base import checked_seconds
from fastapi_maniflex.tasks import backoff, cancel_all, is_cancelled, wait_for_event

logger = logging.getLogger("fastapi_maniflex")

T = TypeVar("T")

_POLL_SECONDS = 1.0
_LONGEST_PAUSE = 3_600
# How many rows a relay reads behind those that it has claimed.
_READ_AHEAD = 500

# A row's id, its attempts, when it is next due (None for a dead letter), and why it failed.
_Failure = tuple[int, int, datetime | None, str]
# Runs a function in a transaction of its own, on one tenant's outbox table.
_Run = Callable[..., Awaitable[Any]]


class Destination(Protocol):
    """What an outbox delivers events to: a bus or a webhook."""

    async def _deliver(self, events: Sequence[Event]) -> list[str | None]:
        """Send events, and return for each one the reason why it was refused, or None.

        Raise `Unreachable` for a failure that no single event is to blame for.
        """


class DeadLetter(NamedTuple):
    """An event that has no attempts left, and why its last one failed."""

    # The stored text, if that is not an event.
    event: Event | str
    error: str


class Outbox(Publisher):
    """Stores events in the database, and relays them to a bus. Use it in place of that bus.

    Each event is delivered at least once, and the events of one row are delivered in order.
    """

    _batch_size = BATCH_SIZE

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
        self._destination = bus
        self._name = name
        self._attempts = attempts
        self._backoff = checked_seconds("Outbox", backoff, "backoff")
        self._lease = checked_seconds("Outbox", lease, "lease")
        # Each database that the outbox is used with, and the signal that wakes its relay.
        self._wakeups: dict[Database, asyncio.Event] = {}
        self._hosts: dict[Database, RegistrationHost] = {}
        self._tables: dict[Database, TenantTable] = {}

    def _install_shared(self, registration: Registration) -> None:
        host = registration.host
        database = registration.database
        if isinstance(self._destination, Bus):
            self._destination._install_shared(registration)
        if database.engine is None:
            host.problems.append("An Outbox has no request to take a session from. Pass the engine too")
        if host.app_registration.feature_options.setdefault((Outbox, self._name), self) is not self:
            host.problems.append(
                f"Two outboxes or webhooks are called {self._name!r}. Share one, or give one a name="
            )
        database.schema.add(table.OUTBOX)
        self._wakeups.setdefault(database, asyncio.Event())
        self._hosts.setdefault(database, host)
        self._tables.setdefault(database, TenantTable(database, table.OUTBOX, lambda: host.session_setup))
        host.add_service(self._run)
        host.background_work.add("outbox deliveries")

    async def publish(self, event: Event, *, ctx: Context | None = None) -> None:
        """Store an event for delivery, in the transaction of `ctx` or else in one of its own."""
        database = internal(ctx).resource.database if ctx else next(iter(self._wakeups), None)
        add = partial(table.add, self._name, event)
        if database is None or database not in self._wakeups:
            raise ConfigurationError(
                "This Outbox is not in use with that database. Pass it to mfx.use, or to Emit"
            )
        if ctx is None:
            await self._hosts[database].prepared()
            await self._tables[database].run(None, add)
            await self._wake(database)
        else:
            await internal(ctx).unit.run(add, "write")
            self._tables[database].note_work_after_commit(internal(ctx))
            ctx.after_commit(self._wake, database)

    async def dead_letters(self, limit: int = 100) -> list[DeadLetter]:
        """Return the events that have used up their attempts, oldest first."""
        pages = await self._run_everywhere(partial(table.dead_letters, self._name, limit), writing=False)
        # Tenants that share one table each report the same rows.
        rows = dict.fromkeys((text, error) for page in pages for text, error in page)
        return [DeadLetter(_parse_event(text) or text, error) for text, error in list(rows)[:limit]]

    async def retry_dead_letters(self) -> int:
        """Queue every dead letter for delivery again, and return how many there were."""
        return sum(await self._run_everywhere(partial(table.revive, self._name)))

    async def _run_everywhere(self, work: Callable[[Executor], T], *, writing: bool = True) -> list[T]:
        """Run `work` in a transaction of its own, for each database and each tenant."""
        results = []
        for database, outbox in self._tables.items():
            # The caller may be a script that has started no app.
            await self._hosts[database].prepared()
            run = partial(outbox.run, work=work, writing=writing)
            results += await outbox.for_each(await outbox.all_tenants(), run)
        return results

    async def _wake(self, database: Database) -> None:
        self._wakeups[database].set()

    async def _run(self) -> AsyncIterator[None]:
        """Run one relay for each database, for as long as the app runs."""
        self._wakeups = {database: asyncio.Event() for database in self._wakeups}
        stopping = asyncio.Event()
        relays = [asyncio.create_task(self._relay(database, stopping)) for database in self._wakeups]
        try:
            yield
            stopping.set()
            for wakeup in self._wakeups.values():
                wakeup.set()
            await asyncio.wait(relays)
        finally:
            await cancel_all(relays)

    async def _relay(self, database: Database, stopping: asyncio.Event) -> None:
        """Deliver one database's events as they become due, until `stopping` is set."""
        outbox = self._tables[database]
        failures = 0
        while True:
            is_last = stopping.is_set()
            has_more = False
            try:
                relay = partial(self._relay_tenant, outbox, stopping)
                has_more = any(await outbox.for_each(await outbox.tenants_to_poll(), relay, (Unreachable,)))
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
            elif not has_more:
                await wait_for_event(self._wakeups[database], _POLL_SECONDS)

    async def _relay_tenant(self, outbox: TenantTable, stopping: asyncio.Event, tenant: Any) -> bool:
        """Deliver one tenant's due events for up to a second, and return whether more may be due."""
        # Check with a read first, because on SQLite a claim takes the only write lock.
        if not await outbox.run(tenant, partial(table.has_due, self._name), writing=False):
            return False
        outbox.note_work(tenant)
        ends_at = time.monotonic() + _POLL_SECONDS
        while await self._relay_batch(partial(outbox.run, tenant)):
            if stopping.is_set() or time.monotonic() > ends_at:
                return True
        return False

    async def _relay_batch(self, run: _Run) -> bool:
        """Claim a batch of due rows, deliver them and record the results. Return False if none was due."""
        claim = partial(table.claim, self._name, self._batch_size, self._lease)
        rows = await run(claim)
        if not rows:
            return False
        # Finding the first row of a lane scans the whole lane, so read many of the rows behind it too.
        read_ahead = partial(table.rows_behind, self._name, rows, _READ_AHEAD)
        queued = await run(read_ahead, writing=False)
        renewing = asyncio.create_task(
            keep_running(f"The outbox {self._name}", self._renew, run, [row.id for row in rows])
        )
        sent: list[int] = []
        failed: list[_Failure] = []
        try:
            await self._deliver_in_rounds(rows, queued, sent, failed)
        finally:
            await cancel_all([renewing])
            if not is_cancelled():
                await run(partial(table.record_results, sent, failed))
        return True

    async def _deliver_in_rounds(
        self, rows: list[Any], queued: list[Any], sent: list[int], failed: list[_Failure]
    ) -> None:
        """Deliver the claimed rows and those queued behind them, adding the results to `sent` and `failed`.

        Each round sends the next row of every lane. A lane stops at its first refusal, to keep its order.
        """
        lanes = {lane: list(group) for lane, group in groupby(queued, lambda row: row.lane)}
        ends_at = time.monotonic() + _POLL_SECONDS
        while rows and time.monotonic() < ends_at:
            events = {row.id: event for row in rows if (event := _parse_event(row.event))}
            try:
                refusals = await self._destination._deliver(list(events.values()))
            except Unreachable as error:
                # An outage uses up no attempt.
                failed += [(row.id, row.attempts, utc_now(), str(error)) for row in rows]
                raise
            reasons = dict(zip(events, refusals, strict=True))
            delivered = {row_id for row_id, reason in reasons.items() if reason is None}
            sent += delivered
            failed += [self._failure(row, reasons.get(row.id)) for row in rows if row.id not in delivered]
            rows = [lanes[row.lane].pop(0) for row in rows if row.id in delivered and lanes.get(row.lane)]

    async def _renew(self, run: _Run, ids: list[int]) -> None:
        while True:
            await asyncio.sleep(self._lease / 3)
            await run(partial(table.renew, ids, self._lease))

    def _failure(self, row: Any, refusal: str | None) -> _Failure:
        """Schedule a retry of a row, or make it a dead letter. `refusal` is None if it cannot be parsed."""
        attempts = row.attempts + 1
        if refusal is None or attempts >= self._attempts:
            logger.error("Row %s of the outbox %s is a dead letter: %s", row.id, self._name, refusal)
            return row.id, attempts, None, refusal or "it is not an event"
        logger.warning("Row %s of the outbox %s will be tried again: %s", row.id, self._name, refusal)
        pause = timedelta(seconds=backoff(attempts, self._backoff, _LONGEST_PAUSE))
        return row.id, attempts, utc_now() + pause, refusal


def _parse_event(text: str) -> Event | None:
    try:
        return Event.model_validate_json(text)
    except ValidationError:
        return None
