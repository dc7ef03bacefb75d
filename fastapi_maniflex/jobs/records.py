"""The `Queue` interface, and the records that pass in and out of a queue."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple
from uuid import UUID

from pydantic import BaseModel, Field

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration

Status = Literal["enqueued", "running", "failed", "succeeded", "dead", "cancelled"]

# The version of the JSON in a job's body, which is a stored format.
BODY_FORMAT = 1


class JobStatus(BaseModel, frozen=True):
    """How far a job has come."""

    id: UUID
    type: str
    status: Status = Field(
        description="A job that has `failed` will be tried again, and a `dead` one will not."
    )
    attempts: int = 0
    result: Any = None
    error: str | None = None
    actor_id: str | None = None
    tenant_id: str | None = None
    created_at: datetime
    completed_at: datetime | None = None


class NewJob(NamedTuple):
    """A job that is about to be added to a queue."""

    status: JobStatus
    # JSON that holds the format version, the payload and who enqueued the job.
    body: str
    due_at: datetime
    group: str | None


@dataclass(frozen=True, slots=True)
class ClaimedJob:
    """A job that a worker has leased in order to run it."""

    id: UUID
    type: str
    body: str
    # The number of attempts so far, including this one.
    attempts: int
    # A fencing token. It rises with each claim, so a worker that has lost its lease can record nothing.
    token: int
    actor_id: str | None
    tenant_id: str | None
    # The tenant through whose session the job was claimed, and so whose table holds it.
    claimed_in: Any = None


class Outcome(NamedTuple):
    """How one attempt at a job ended."""

    claim: ClaimedJob
    status: Status
    attempts: int
    # When the job will run again, or None if it has ended.
    due_at: datetime | None = None
    # The handler's return value, as JSON.
    result: str | None = None
    error: str | None = None


class JobSearch(NamedTuple):
    """A request for one page of job statuses."""

    # The values that a `JobStatus` must have, by field name.
    values: dict[str, str | None]
    offset: int
    limit: int
    # With a caller, only the table that the caller's session sees is searched.
    caller: Principal | None = None


class Queue(ABC):
    """The base class of job queues, which store jobs and lease them to workers."""

    def _install(self, registration: Registration) -> None:  # noqa: B027
        """Add whatever the queue needs to the app, such as a table."""

    @abstractmethod
    async def _add(self, job: NewJob) -> None:
        """Add a job, unless one with the same id exists."""

    async def _add_in_transaction(self, ctx: OperationContext, job: NewJob) -> None:
        """Add a job only if the transaction of `ctx` commits."""
        ctx.after_commit(self._add, job)

    @abstractmethod
    async def _exchange(
        self, outcomes: Sequence[Outcome], wanted: int, lease: float
    ) -> tuple[set[UUID], list[ClaimedJob]]:
        """Record the outcomes of finished jobs, then claim up to `wanted` due jobs, at most one per group.

        Return the ids of the jobs whose outcome was recorded, and the new claims. An outcome is ignored if
        the job has been claimed again since.
        """

    @abstractmethod
    async def _renew(self, claims: Sequence[ClaimedJob], lease: float) -> set[UUID]:
        """Extend the leases of claimed jobs, and return the ids of those that are still held."""

    @abstractmethod
    async def _cancel(self, job_id: UUID) -> bool:
        """Cancel a job that is waiting to run, and return whether there was one."""

    @abstractmethod
    async def _revive(self, job_id: UUID) -> bool:
        """Enqueue a dead job again, and return whether there was one."""

    @abstractmethod
    async def _get(self, job_id: UUID, caller: Principal | None = None) -> JobStatus | None: ...

    @abstractmethod
    async def _find(self, search: JobSearch) -> tuple[list[JobStatus], int]:
        """Return a page of the matching jobs, newest first, and the total number of matches."""

    @abstractmethod
    async def _prune(self, before: datetime) -> None:
        """Delete the jobs that succeeded or were cancelled before the given time."""

    async def _close(self) -> None:  # noqa: B027
        """Close the queue's connections. The queue may be used again afterwards."""
