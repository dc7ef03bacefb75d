"""What a `Scheduled` marker installs, and the runner that makes its changes."""

import asyncio
import logging
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

from fastapi_maniflex.features.scheduled.plans import plans_of
from fastapi_maniflex.features.scheduled.sweeping import Sweep, SweepReport
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.serializer import as_row
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.pipeline.additions import Insert, on
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.steps import read_again
from fastapi_maniflex.pipeline.vocabulary import Operation
from fastapi_maniflex.routing.registration import Feature, Registrar, Registration
from fastapi_maniflex.stores.base import checked_seconds

logger = logging.getLogger("fastapi_maniflex")


class Scheduler(Feature):
    """Says how `Scheduled` fields are swept. With `interval=None`, only `sweep` does it."""

    must_suit_one = True

    def __init__(
        self,
        *,
        interval: float | None = 60,
        clock: Callable[[], datetime] = utc_now,
        on_set: Callable[[Any, str], Any] | None = None,
        on_delete: Callable[[Any], Any] | None = None,
    ) -> None:
        self._interval = None if interval is None else checked_seconds("Scheduler", interval, "interval")
        self._clock, self._on_set, self._on_delete = clock, on_set, on_delete

    def suits(self, model: ModelSpec) -> bool:
        return bool(plans_of(model))

    def install(self, registration: Registration) -> None:
        if registration.model is not None and not self.suits(registration.model):
            registration.problems.append(f"{registration.name}: it has no Scheduled field. Drop Scheduler")
        registration.chosen[Scheduler] = self

    def install_shared(self, registration: Registration) -> None:
        registration.chosen.setdefault(Scheduler, self)


_USUAL = Scheduler()


class Schedules(Feature):
    def install(self, registration: Registration) -> None:
        model, host = registration.model, registration.host
        if model is None:
            return
        for plan in plans_of(model):
            faults = [f"{model.name}.{plan.time.name}: Scheduled {fault}" for fault in plan.faults()]
            registration.problems += faults
            if not faults:
                plan.add_index(registration.database.schema)
        if registration.database.engine is None and host.session is not None:
            registration.problems.append(
                f"{model.name}: Scheduled has no request to take a session from. Pass the engine too"
            )
        registration.additions.inserts.append(
            Insert(
                place="executed",
                stage=partial(_call_off, registration),
                covers=on(Operation.RESTORE),
                order=1,
            )
        )

        async def run_schedules() -> None:
            while (interval := _scheduler_of(registration)._interval) is not None:
                await _sweep(registration, report := SweepReport())
                if report.failed:
                    logger.error("%s rows of %s are overdue", report.failed, registration.name)
                await asyncio.sleep(interval)

        host.add_service(run_schedules)


def _scheduler_of(registration: Registration) -> Scheduler:
    scheduler: Scheduler = registration.chosen.get(Scheduler, _USUAL)
    return scheduler


async def _call_off(registration: Registration, ctx: Context) -> None:
    """The next sweep would delete a restored row again."""
    model, now = ctx._entry.model, _scheduler_of(registration)._clock()
    row = ctx.stored or as_row(model, ctx.result)
    passed = {
        plan.time.name: None
        for plan in plans_of(model)
        if plan.marker.delete == "soft"
        and plan.time.column.nullable
        and (time := row[plan.time.name])
        and plan.time.storage.to_column(time) <= plan.time.storage.to_column(now)
    }
    if passed:
        await ctx.repo(ctx.model).unscoped().unchecked().update(ctx._key(), passed)
        await read_again(ctx)


async def sweep(host: Registrar) -> SweepReport:
    report = SweepReport()
    for registration in host.registrations.values():
        await _sweep(registration, report)
    return report


async def _sweep(registration: Registration, report: SweepReport) -> None:
    host, scheduler = registration.host, _scheduler_of(registration)
    for plan in plans_of(registration.model) if registration.model else ():
        run = Sweep(
            transaction=partial(host.transaction, None),
            now=scheduler._clock(),
            on_set=scheduler._on_set,
            on_delete=scheduler._on_delete,
            report=report,
        )
        await run.run(host.catalog().entries[registration.cls], plan)
