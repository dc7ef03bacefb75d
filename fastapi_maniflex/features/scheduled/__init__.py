"""`Scheduled` fields: change or delete a row once the time in one of its fields has passed."""

import asyncio
import logging
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.features.scheduled.plans import schedules_of
from fastapi_maniflex.features.scheduled.sweeping import Sweeper, SweepReport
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
    """Configures how `Scheduled` fields are swept. With `interval=None`, they are swept only by `sweep`."""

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
        self._clock = clock
        self._on_set = on_set
        self._on_delete = on_delete

    def _applies_to(self, model: ModelSpec) -> bool:
        return bool(schedules_of(model))

    def _install(self, registration: Registration) -> None:
        if registration.model is not None and not self._applies_to(registration.model):
            registration.problems.append(f"{registration.name}: it has no Scheduled field. Drop Scheduler")
        registration.feature_options[Scheduler] = self


_DEFAULT_SCHEDULER = Scheduler()


class ScheduledFields(Feature):
    """Adds the indexes and the background sweep to a model that has `Scheduled` fields."""

    def _install(self, registration: Registration) -> None:
        model = registration.model
        host = registration.host
        if model is None:
            return
        if any(schedule.marker.delete == "soft" for schedule in schedules_of(model)):
            registration.extensions.write_rules.append(
                _ClearTimesOnRestore(registration.first or registration)
            )
            registration.checks.append(_restore_problems)
        if registration.first is not None:
            return
        for schedule in schedules_of(model):
            label = f"{model.name}.{schedule.time_field.name}"
            problems = [f"{label}: Scheduled {problem}" for problem in schedule.problems()]
            registration.problems += problems
            if not problems:
                schedule.add_index(registration.database.schema)
        if registration.database.engine is None and host.session is not None:
            registration.problems.append(
                f"{model.name}: Scheduled has no request to take a session from. Pass the engine too"
            )

        async def run_schedules() -> None:
            while (interval := _scheduler_of(registration)._interval) is not None:
                report = SweepReport()
                await _sweep_model(registration, report)
                if report.failed:
                    logger.error("%s rows of %s are overdue", report.failed, registration.name)
                await asyncio.sleep(interval)

        host.add_service(run_schedules)
        host.background_work.add("scheduled changes")


def _scheduler_of(registration: Registration) -> Scheduler:
    scheduler: Scheduler = registration.feature_options.get(Scheduler, _DEFAULT_SCHEDULER)
    return scheduler


def _restore_problems(resource: CompiledResource) -> list[str]:
    model = resource.model
    return [
        f"{model.name}.{schedule.time_field.name}: a restore has to clear this time. Let it be None"
        for schedule in schedules_of(model)
        if schedule.marker.delete == "soft"
        and model.is_restorable
        and not schedule.time_field.column.nullable
    ]


class _ClearTimesOnRestore(WriteRule):
    """Clears a restored row's past delete times, or the next sweep would delete the row again."""

    _always_applies = True

    def __init__(self, registration: Registration) -> None:
        self._registration = registration

    async def _after_write(self, change: Change) -> None:
        if change.operation is not Operation.RESTORE or (row := change.stored) is None:
            return
        model = change.ctx.resource.model
        now = _scheduler_of(self._registration)._clock()
        time_fields = [
            schedule.time_field
            for schedule in schedules_of(model)
            if schedule.marker.delete == "soft" and row[schedule.time_field.name]
        ]
        if passed := [
            field.name
            for field in time_fields
            if field.column.nullable and field.codec.to_column(row[field.name]) <= field.codec.to_column(now)
        ]:
            repo = change.ctx.repo(model.cls).unscoped().unchecked()
            await repo.update(key_of(model, row), dict.fromkeys(passed))


async def sweep(host: RegistrationHost) -> SweepReport:
    """Make the changes that are due in every model."""
    report = SweepReport()
    for registration in host.registrations.values():
        await _sweep_model(registration, report)
    return report


async def _sweep_model(registration: Registration, report: SweepReport) -> None:
    if registration.model is None or registration.first or not schedules_of(registration.model):
        return
    setup = registration.host.session_setup
    if setup is None or setup.tenants is None:
        await _sweep_tenant(registration, None, report)
        return
    for tenant in await setup.tenant_ids():
        try:
            await _sweep_tenant(registration, tenant, report)
        except Exception as error:
            if isinstance(error, ApiError) and error.status_code == 503:
                raise
            # A tenant whose schema is missing must not hold up the others.
            report.failed += 1
            logger.exception("The sweep of %s failed for the tenant %r", registration.name, tenant)


async def _sweep_tenant(registration: Registration, tenant: Any, report: SweepReport) -> None:
    host = registration.host
    resource = host.catalog().resources[registration.resource_id]
    scheduler = _scheduler_of(registration)
    for schedule in schedules_of(resource.model):
        sweeper = Sweeper(
            transaction=partial(host.transaction, None, tenant=tenant),
            now=scheduler._clock(),
            on_set=scheduler._on_set,
            on_delete=scheduler._on_delete,
            report=report,
        )
        await sweeper.run(resource, schedule)
