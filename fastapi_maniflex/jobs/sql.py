"""Job queues in an SQL database."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any, TypeVar
from uuid import UUID

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.errors import ApiError, ConfigurationError
from fastapi_maniflex.feature_support.tenant_tables import TenantTable
from fastapi_maniflex.jobs import table
from fastapi_maniflex.jobs.records import ClaimedJob, JobSearch, JobStatus, NewJob, Outcome, Queue
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.settings import Settings

T = TypeVar("T")


class SqlQueue(Queue):
    """Keeps jobs in the app's own database, and enqueues them in the request's transaction."""

    _jobs: TenantTable

    def _install(self, registration: Registration) -> None:
        database = registration.database
        self._jobs = TenantTable(database, table.JOBS, lambda: registration.host.session_setup)
        database.schema.add(table.JOBS)
        if database.engine is None:
            registration.problems.append("Jobs has no request to take a session from. Pass the engine too")

    async def _run(self, tenant: Any, work: Callable[[Executor], T], *, writing: bool = True) -> T:
        return await self._jobs.run(tenant, work, writing=writing)

    async def _run_until_found(self, work: Callable[[Executor], T], *, writing: bool = True) -> T | None:
        """Run work for one tenant after another, and return its first true result."""
        found: list[T] = []

        async def attempt(tenant: Any) -> None:
            if not found and (result := await self._run(tenant, work, writing=writing)):
                found.append(result)

        await self._jobs.for_each(await self._jobs.all_tenants(), attempt)
        return next(iter(found), None)

    async def _add(self, job: NewJob) -> None:
        await self._run(None, partial(table.add, job))

    async def _add_in_transaction(self, ctx: OperationContext, job: NewJob) -> None:
        app_resource = ctx.catalog.resources[App]
        if app_resource.database is not self._jobs.database:
            raise ConfigurationError("This context is of another Maniflex than the one that has these jobs")
        await ctx.shared.unit(app_resource).run(partial(table.add, job), "write")
        self._jobs.note_work_after_commit(ctx)

    async def _exchange(
        self, outcomes: Sequence[Outcome], wanted: int, lease: float
    ) -> tuple[set[UUID], list[ClaimedJob]]:
        if not self._jobs.has_tenants:
            return await self._exchange_in(None, outcomes, wanted, lease)
        recorded: set[UUID] = set()
        claims: list[ClaimedJob] = []

        async def record(tenant: Any) -> None:
            own = [outcome for outcome in outcomes if outcome.claim.claimed_in == tenant]
            ids, _ = await self._exchange_in(tenant, own, 0, lease)
            recorded.update(ids)
            self._jobs.note_work(tenant)

        async def claim(tenant: Any) -> None:
            if len(claims) == wanted:
                # The worker is full, so this tenant is first in line when it has room again.
                self._jobs.note_work(tenant)
                return
            _, claimed = await self._exchange_in(tenant, (), wanted - len(claims), lease)
            claims.extend(replace(each, claimed_in=tenant) for each in claimed)

        finished = dict.fromkeys(outcome.claim.claimed_in for outcome in outcomes)
        await self._jobs.for_each(finished, record)
        try:
            polled = await self._jobs.tenants_to_poll() if wanted else []
            # A tenant whose job has just ended comes last, so that a long backlog cannot starve the others.
            await self._jobs.for_each(sorted(polled, key=finished.__contains__), claim)
        except Exception:
            # What is already committed must reach the worker. The next poll meets the error again.
            if not (recorded or claims):
                raise
        return recorded, claims

    async def _exchange_in(
        self, tenant: Any, outcomes: Sequence[Outcome], wanted: int, lease: float
    ) -> tuple[set[UUID], list[ClaimedJob]]:
        # Check with a read first, because on SQLite a claim takes the only write lock.
        if not outcomes and not await self._run(tenant, table.has_due, writing=False):
            return set(), []
        try:
            return await self._run(tenant, partial(table.exchange, outcomes, wanted, lease))
        except ApiError as error:
            if error.status_code != 409 or not wanted:
                raise
            # Another worker began a job of the same group at that moment, so only record the outcomes.
            return await self._run(tenant, partial(table.exchange, outcomes, 0, lease))

    async def _renew(self, claims: Sequence[ClaimedJob], lease: float) -> set[UUID]:
        async def renew(tenant: Any) -> set[UUID]:
            own = [claim for claim in claims if claim.claimed_in == tenant]
            return await self._run(tenant, partial(table.renew, own, lease))

        return set().union(*await self._jobs.for_each({claim.claimed_in for claim in claims}, renew))

    async def _cancel(self, job_id: UUID) -> bool:
        return bool(await self._run_until_found(partial(table.cancel, job_id)))

    async def _revive(self, job_id: UUID) -> bool:
        return bool(await self._run_until_found(partial(table.revive, job_id)))

    async def _get(self, job_id: UUID, caller: Principal | None = None) -> JobStatus | None:
        if caller is not None and self._jobs.has_setup:
            return await self._jobs.read_as(caller, partial(table.get, job_id))
        return await self._run_until_found(partial(table.get, job_id), writing=False)

    async def _find(self, search: JobSearch) -> tuple[list[JobStatus], int]:
        if search.caller is not None and self._jobs.has_setup:
            return await self._jobs.read_as(search.caller, partial(table.find, search))
        find = partial(self._run, work=partial(table.find, search), writing=False)
        pages = await self._jobs.for_each(await self._jobs.all_tenants(), find)
        if len(pages) == 1:
            return pages[0]
        # Tenants that share one table each report the same jobs.
        statuses = {status.id: status for page, _ in pages for status in page}
        newest_first = sorted(statuses.values(), key=lambda status: status.created_at, reverse=True)
        return newest_first[: search.limit], len(statuses)

    async def _prune(self, before: datetime) -> None:
        async def prune(tenant: Any) -> None:
            while await self._run(tenant, partial(table.prune, before)):
                pass

        await self._jobs.for_each(await self._jobs.all_tenants(), prune)


class MemoryQueue(SqlQueue):
    """Keeps jobs in an in-memory SQLite database, so they are lost when the process ends."""

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self._jobs = TenantTable(Database("sqlite://", Settings()), table.JOBS, lambda: None)
        self._has_table = False

    def _install(self, registration: Registration) -> None:
        """Add nothing to the app, since this queue has a database of its own."""

    async def _run(self, tenant: Any, work: Callable[[Executor], T], *, writing: bool = True) -> T:
        if not self._has_table:
            await self._jobs.run(None, lambda db: table.JOBS.create(db.connection, checkfirst=True))
            self._has_table = True
        return await super()._run(tenant, work, writing=writing)

    async def _add_in_transaction(self, ctx: OperationContext, job: NewJob) -> None:
        await Queue._add_in_transaction(self, ctx, job)

    async def _close(self) -> None:
        await self._jobs.database.stop()
        self._reset()
