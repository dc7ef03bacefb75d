"""Job queues in an SQL database."""

from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import TypeVar
from uuid import UUID

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.unit_of_work import run_in_own_transaction
from fastapi_maniflex.errors import ApiError, ConfigurationError
from fastapi_maniflex.jobs import table
from fastapi_maniflex.jobs.records import ClaimedJob, JobSearch, JobStatus, NewJob, Outcome, Queue
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.settings import Settings

T = TypeVar("T")


class SqlQueue(Queue):
    """Keeps jobs in the app's own database, and enqueues them in the request's transaction."""

    _database: Database

    def _install(self, registration: Registration) -> None:
        self._database = registration.database
        self._database.schema.add(table.JOBS)
        if self._database.engine is None:
            registration.problems.append("Jobs has no request to take a session from. Pass the engine too")

    async def _run(self, work: Callable[[Executor], T], *, writing: bool = True) -> T:
        return await run_in_own_transaction(self._database, work, writing=writing)

    async def _add(self, job: NewJob) -> None:
        await self._run(partial(table.add, job))

    async def _add_in_transaction(self, ctx: OperationContext, job: NewJob) -> None:
        app_resource = ctx.catalog.resources[App]
        if app_resource.database is not self._database:
            raise ConfigurationError("This context is of another Maniflex than the one that has these jobs")
        await ctx.shared.unit(app_resource).run(partial(table.add, job), "write")

    async def _exchange(
        self, outcomes: Sequence[Outcome], wanted: int, lease: float
    ) -> tuple[set[UUID], list[ClaimedJob]]:
        # Check with a read first, because on SQLite a claim takes the only write lock.
        if not outcomes and not await self._run(table.has_due, writing=False):
            return set(), []
        try:
            return await self._run(partial(table.exchange, outcomes, wanted, lease))
        except ApiError as error:
            if error.status_code != 409 or not wanted:
                raise
            # Another worker began a job of the same group at that moment, so only record the outcomes.
            return await self._run(partial(table.exchange, outcomes, 0, lease))

    async def _renew(self, claims: Sequence[ClaimedJob], lease: float) -> set[UUID]:
        return await self._run(partial(table.renew, claims, lease))

    async def _cancel(self, job_id: UUID) -> bool:
        return await self._run(partial(table.cancel, job_id))

    async def _revive(self, job_id: UUID) -> bool:
        return await self._run(partial(table.revive, job_id))

    async def _get(self, job_id: UUID) -> JobStatus | None:
        return await self._run(partial(table.get, job_id), writing=False)

    async def _find(self, search: JobSearch) -> tuple[list[JobStatus], int]:
        return await self._run(partial(table.find, search), writing=False)

    async def _prune(self, before: datetime) -> None:
        while await self._run(partial(table.prune, before)):
            pass


class MemoryQueue(SqlQueue):
    """Keeps jobs in an in-memory SQLite database, so they are lost when the process ends."""

    def __init__(self) -> None:
        self._database = Database("sqlite://", Settings())
        self._has_table = False

    def _install(self, registration: Registration) -> None:
        """Add nothing to the app, since this queue has a database of its own."""

    async def _run(self, work: Callable[[Executor], T], *, writing: bool = True) -> T:
        if not self._has_table:
            await run_in_own_transaction(
                self._database, lambda db: table.JOBS.create(db.connection, checkfirst=True)
            )
            self._has_table = True
        return await super()._run(work, writing=writing)

    async def _add_in_transaction(self, ctx: OperationContext, job: NewJob) -> None:
        await Queue._add_in_transaction(self, ctx, job)

    async def _close(self) -> None:
        await self._database.stop()
        self._database = Database("sqlite://", Settings())
        self._has_table = False
