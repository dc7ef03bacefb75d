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
from fastapi_maniflex.model.rows import key_of
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.writes.rules import Change, WriteRule
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.setup.feature import Feature
from fastapi_maniflex.stores.base import checked_seconds

logger = logging.getLogger("fastapi_maniflex")


class Scheduler(Feature):
    """Says how `Scheduled` fields are swept. With `interval=None`, only `sweep` does it."""

    _must_match_a_model = True
    _applies_once = True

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

    def _applies_to(self, model: ModelSpec) -> bool:
        return bool(plans_of(model))

    def _install(self, registration: Registration) -> None:
        if registration.model is not None and not self._applies_to(registration.model):
            registration.problems.append(f"{registration.name}: it has no Scheduled field. Drop Scheduler")
        registration.feature_options[Scheduler] = self


_USUAL = Scheduler()


class Schedules(Feature):
    def _install(self, registration: Registration) -> None:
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
        if any(plan.marker.delete == "soft" for plan in plans_of(model)):
            registration.extensions.write_rules.append(_CallOff(registration))
            registration.checks.append(_uncleared)

        async def run_schedules() -> None:
            while (interval := _scheduler_of(registration)._interval) is not None:
                await _sweep(registration, report := SweepReport())
                if report.failed:
                    logger.error("%s rows of %s are overdue", report.failed, registration.name)
                await asyncio.sleep(interval)

        host.add_service(run_schedules)


def _scheduler_of(registration: Registration) -> Scheduler:
    scheduler: Scheduler = registration.feature_options.get(Scheduler, _USUAL)
    return scheduler


def _uncleared(resource: CompiledResource) -> list[str]:
    model = resource.model
    return [
        f"{model.name}.{plan.time.name}: a restore has to clear this time. Let it be None"
        for plan in plans_of(model)
        if plan.marker.delete == "soft" and model.is_restorable and not plan.time.column.nullable
    ]


class _CallOff(WriteRule):
    """The next sweep would delete a restored row again."""

    _always_applies = True

    def __init__(self, registration: Registration) -> None:
        self._registration = registration

    async def _after_write(self, change: Change) -> None:
        if change.operation is not Operation.RESTORE or (row := change.stored) is None:
            return
        model, now = change.ctx.resource.model, _scheduler_of(self._registration)._clock()
        times = [
            plan.time for plan in plans_of(model) if plan.marker.delete == "soft" and row[plan.time.name]
        ]
        if passed := [
            each.name
            for each in times
            if each.column.nullable and each.codec.to_column(row[each.name]) <= each.codec.to_column(now)
        ]:
            await (
                change.ctx.repo(model.cls)
                .unscoped()
                .unchecked()
                .update(key_of(model, row), dict.fromkeys(passed))
            )


async def sweep(host: RegistrationHost) -> SweepReport:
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
        await run.run(host.catalog().resources[registration.cls], plan)
