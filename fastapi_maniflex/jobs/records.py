"""What a queue keeps of a job, and what it must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple
from uuid import UUID

from pydantic import BaseModel, Field

from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration

Status = Literal["enqueued", "running", "failed", "succeeded", "dead", "cancelled"]

FORMAT = 1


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
    status: JobStatus
    # JSON, with the format, the payload and who enqueued it.
    body: str
    due_at: datetime
    group: str | None


@dataclass(frozen=True, slots=True)
class Claim:
    id: UUID
    type: str
    body: str
    # This one included.
    attempts: int
    # It rises with each claim, so a worker that has lost its lease can record nothing.
    token: int
    actor_id: str | None
    tenant_id: str | None


class Outcome(NamedTuple):
    claim: Claim
    status: Status
    attempts: int
    # For a job that will run again.
    due_at: datetime | None = None
    # JSON.
    result: str | None = None
    error: str | None = None


class Search(NamedTuple):
    """`values` are those that a status's fields must have."""

    values: dict[str, str | None]
    offset: int
    limit: int


class Queue(ABC):
    def _install(self, registration: Registration) -> None:  # noqa: B027
        """Add what it needs to the app."""

    @abstractmethod
    async def _add(self, job: NewJob) -> None:
        """Unless there is one with that id."""

    async def _add_with(self, ctx: OperationContext, job: NewJob) -> None:
        """Only if the transaction commits."""
        ctx.after_commit(self._add, job)

    @abstractmethod
    async def _exchange(
        self, outcomes: Sequence[Outcome], wanted: int, lease: float
    ) -> tuple[set[UUID], list[Claim]]:
        """Record outcomes and take due jobs, one of a group at most. Gives the outcomes that counted, too."""

    @abstractmethod
    async def _renew(self, claims: Sequence[Claim], lease: float) -> set[UUID]:
        """Gives those that are still held."""

    @abstractmethod
    async def _cancel(self, job_id: UUID) -> bool: ...

    @abstractmethod
    async def _revive(self, job_id: UUID) -> bool: ...

    @abstractmethod
    async def _get(self, job_id: UUID) -> JobStatus | None: ...

    @abstractmethod
    async def _find(self, search: Search) -> tuple[list[JobStatus], int]:
        """Newest first, and their total."""

    @abstractmethod
    async def _prune(self, before: datetime) -> None:
        """Forget the jobs that succeeded or were cancelled before that time."""

    async def _close(self) -> None:  # noqa: B027
        """It may be used again."""
