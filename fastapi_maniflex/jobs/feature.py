"""`Jobs`: the feature that registers handlers, holds their queue and runs their worker."""

import asyncio
import inspect
import re
from collections.abc import AsyncIterator, Callable
from datetime import datetime, timedelta
from functools import partial
from typing import Any, TypeVar, get_type_hints, overload
from uuid import UUID

from pydantic import TypeAdapter

from fastapi_maniflex.access.permissions import HasRole, Predicate, Rule, as_rule
from fastapi_maniflex.db.connection.engines import sync_engine_of
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.events.bus import keep_running
from fastapi_maniflex.events.publisher import Publisher
from fastapi_maniflex.jobs.cron import Cron
from fastapi_maniflex.jobs.records import JobSearch, JobStatus, NewJob, Queue
from fastapi_maniflex.jobs.routes import add_routes
from fastapi_maniflex.jobs.sql import SqlQueue
from fastapi_maniflex.jobs.tasks import Job, Task
from fastapi_maniflex.jobs.worker import Worker
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.state.operation_context import internal
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.setup.feature import AppFeature
from fastapi_maniflex.stores.base import checked_seconds
from fastapi_maniflex.tasks import cancel_all

P = TypeVar("P")

Handler = Callable[[Job, P], Any] | Callable[[Job], Any]

_TASK_NAME = re.compile(r"[A-Za-z0-9_.-]{1,100}")
_ADMIN = HasRole("admin")
_PRUNE_SECONDS = 600
_MAX_KEEP = timedelta(days=36_525)


class Jobs(AppFeature):
    """Runs background jobs. Pass it to `mfx.use`.

    The queue is a table in the app's database, unless you pass another queue.
    """

    def __init__(
        self,
        queue: Queue | None = None,
        *,
        worker: bool = True,
        concurrency: int = 10,
        lease: float = 60,
        keep: timedelta = timedelta(days=7),
        bus: Publisher | None = None,
        admin: Rule | Predicate = _ADMIN,
    ) -> None:
        if (
            not isinstance(queue, Queue | None)
            or not isinstance(bus, Publisher | None)
            or not 0 < concurrency <= 1_000
        ):
            raise ConfigurationError(
                "Jobs takes a queue like RedisQueue(url), a bus, and a concurrency of 1 to 1000"
            )
        if not (isinstance(keep, timedelta) and timedelta() <= keep <= _MAX_KEEP):
            raise ConfigurationError(f"Jobs: keep is {keep!r}. Give a timedelta of up to 100 years")
        self._queue = queue or SqlQueue()
        self._has_worker = worker
        self._concurrency = concurrency
        self._lease = checked_seconds("Jobs", lease, "lease")
        self._keep = keep
        self._bus = bus
        self._admin = as_rule(admin)
        self._tasks: dict[str, Task[Any]] = {}
        self._crons: list[Cron] = []
        self._host: RegistrationHost | None = None
        self._worker: Worker | None = None
        # Limits how many jobs may be inside `Job.transaction` at once.
        self._transaction_slots = asyncio.Semaphore(concurrency)

    @overload
    def handler(self, function: Handler[P], /) -> Task[P]: ...

    @overload
    def handler(
        self, /, *, name: str | None = None, attempts: int = 3, backoff: float = 1, timeout: float = 3_600
    ) -> Callable[[Handler[P]], Task[P]]: ...

    def handler(
        self,
        function: Any = None,
        /,
        *,
        name: str | None = None,
        attempts: int = 3,
        backoff: float = 1,
        timeout: float = 3_600,
    ) -> Any:
        """Register a function that takes `(job, payload)` or `(job)`, and return its `Task`.

        The payload's annotation determines how it is validated and stored.
        """

        def decorate(function: Any) -> Task[Any]:
            task_name = name or getattr(function, "__name__", "")
            parameters = list(inspect.signature(function).parameters)
            if not _TASK_NAME.fullmatch(task_name) or task_name in self._tasks:
                raise ConfigurationError(
                    f"The job {task_name!r} needs a name= of its own, in letters, digits and _.-"
                )
            if len(parameters) not in (1, 2) or attempts < 1:
                raise ConfigurationError(
                    f"The job {task_name} must take (job) or (job, payload), and have an attempt"
                )
            hints = get_type_hints(function, include_extras=True)
            self._tasks[task_name] = Task(
                name=task_name,
                function=function,
                _jobs=self,
                _adapter=TypeAdapter(hints.get(parameters[1], Any)) if parameters[1:] else None,
                _attempts=attempts,
                _backoff=checked_seconds(task_name, backoff, "backoff"),
                _timeout=checked_seconds(task_name, timeout, "timeout"),
            )
            return self._tasks[task_name]

        return decorate if function is None else decorate(function)

    def cron(
        self, expression: str, *, timezone: str = "UTC"
    ) -> Callable[[Callable[[Job], Any] | Task[Any]], Task[Any]]:
        """Enqueue the decorated function or task at these times, once however many workers there are."""

        def decorate(function: Callable[[Job], Any] | Task[Any]) -> Task[Any]:
            task: Task[Any] = function if isinstance(function, Task) else self.handler(function)
            if task._adapter is not None or self._worker is not None:
                raise ConfigurationError(
                    f"The cron job {task.name} can take no payload, and must come before the start"
                )
            self._crons.append(Cron(task.name, expression, timezone))
            return task

        return decorate

    async def status(self, job_id: UUID) -> JobStatus | None:
        """Return a job's status, or None if the queue has no such job."""
        await self._get_host().prepared()
        return await self._queue._get(job_id)

    async def cancel(self, job_id: UUID) -> bool:
        """Cancel a job that is waiting to run. Return False if it is running or has ended."""
        await self._get_host().prepared()
        return await self._queue._cancel(job_id)

    async def dead_letters(self, limit: int = 100) -> list[JobStatus]:
        """Return the failed jobs that will not be retried, newest first."""
        await self._get_host().prepared()
        return (await self._queue._find(JobSearch({"status": "dead"}, 0, limit)))[0]

    async def retry(self, job_id: UUID) -> bool:
        """Enqueue a dead job again, with all its attempts. Return False if the job is not dead."""
        await self._get_host().prepared()
        return await self._queue._revive(job_id)

    def _install_shared(self, registration: Registration) -> None:
        host = registration.host
        if registration.feature_options.get(Jobs) is self:
            return
        if registration.feature_options.setdefault(Jobs, self) is not self or self._host is not None:
            host.problems.append("A Maniflex has one Jobs, and a Jobs has one Maniflex. Drop one")
            return
        self._host = host
        self._queue._install(registration)
        if self._bus is not None:
            self._bus._install_shared(registration)
        host.close_at_stop(self._queue)
        host.add_service(self._run)
        host.background_work.add("jobs")
        add_routes(host, self._queue, self._admin)

    def _get_host(self) -> RegistrationHost:
        if self._host is None:
            raise ConfigurationError("These jobs belong to no app. Pass them to mfx.use")
        return self._host

    async def _add(self, job: NewJob, ctx: Context | None = None) -> None:
        """Enqueue a job and wake the worker. With `ctx`, both depend on that transaction's commit."""
        if ctx is None:
            await self._get_host().prepared()
            await self._queue._add(job)
            await self._wake()
        else:
            await self._queue._add_in_transaction(internal(ctx), job)
            ctx.after_commit(self._wake)

    async def _add_scheduled(self, name: str, job_id: UUID, due_at: datetime) -> None:
        await self._add(self._tasks[name]._build_job(job_id, None, None, due_at, None))

    async def _wake(self) -> None:
        if self._worker is not None:
            self._worker.wakeup.set()

    async def _prune(self) -> None:
        while True:
            await self._queue._prune(utc_now() - self._keep)
            await asyncio.sleep(_PRUNE_SECONDS)

    async def _run(self) -> AsyncIterator[None]:
        """Run the worker, the pruning and the cron schedules for as long as the app runs.

        At shutdown, wait for the running jobs to finish.
        """
        if not self._has_worker:
            yield
            return
        database = self._get_host().app_registration.database
        if database.engine is not None:
            # One connection stays free of jobs, for renewing their leases.
            capacity = database.queues(sync_engine_of(database.engine)).capacity
            self._transaction_slots = asyncio.Semaphore(max(1, capacity - 1))
        worker = self._worker = Worker(
            queue=self._queue,
            tasks=self._tasks,
            concurrency=self._concurrency,
            lease=self._lease,
            result_bytes=self._get_host().limits.job_bytes,
            bus=self._bus,
        )
        worker_task = asyncio.create_task(worker.run())
        periodic_tasks = [asyncio.create_task(keep_running("The pruning of jobs", self._prune))]
        for cron in self._crons:
            cron.reset()
            periodic_tasks.append(
                asyncio.create_task(
                    keep_running(cron.name, cron.run, partial(self._add_scheduled, cron.name))
                )
            )
        try:
            yield
            worker.is_stopping = True
            worker.wakeup.set()
            await cancel_all(periodic_tasks)
            await asyncio.wait([worker_task])
        finally:
            self._worker = None
            await cancel_all([worker_task, *periodic_tasks])
