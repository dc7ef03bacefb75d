"""A handler, the jobs that are made for it, and what it is given."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, Generic, Protocol, TypeVar
from uuid import UUID

from pydantic import TypeAdapter
from pydantic_core import to_json

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.jobs.records import FORMAT, Claim, JobStatus, NewJob
from fastapi_maniflex.model.mixins import utc_now, uuid7
from fastapi_maniflex.model.types.codec import in_utc
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import RegistrationHost

P = TypeVar("P")

_MAX_GROUP_LENGTH = 255
_IDS = ("user_id", "tenant_id")


class TaskOwner(Protocol):
    """What a `Task` and its jobs need from the `Jobs` object that the task is registered with."""

    _seats: asyncio.Semaphore

    def _installed(self) -> RegistrationHost: ...
    async def _add(self, job: NewJob, ctx: OperationContext | None = None) -> None: ...


class JobError(Exception):
    """Ends a job with no retry. Its message is shown in the job's status."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Job:
    """The first argument of a handler."""

    id: UUID
    # From 1.
    attempt: int
    # Who enqueued it, as they were then, without their claims.
    principal: Principal | None
    request_id: str | None
    _jobs: TaskOwner = field(repr=False)

    @asynccontextmanager
    async def transaction(self, *, system: bool = False) -> AsyncIterator[OperationContext]:
        """As the caller who enqueued it, or as the system."""
        if self.principal is None and not system:
            raise TypeError("No known caller enqueued this job. Say transaction(system=True)")
        caller = None if system else self.principal
        async with self._jobs._seats, self._jobs._installed().transaction(caller) as ctx:
            yield ctx


@dataclass(frozen=True, eq=False, kw_only=True)
class Task(Generic[P]):
    """What `Jobs.handler` makes of a function."""

    name: str
    function: Callable[..., Any]
    _jobs: TaskOwner
    # None if the function takes no payload.
    _adapter: TypeAdapter[Any] | None
    _attempts: int
    _backoff: float
    _timeout: float

    async def enqueue(
        self,
        payload: P | None = None,
        *,
        ctx: OperationContext | None = None,
        delay: timedelta | None = None,
        at: datetime | None = None,
        group: str | None = None,
    ) -> UUID:
        """With `ctx` it is that caller's, and exists only if the transaction commits."""
        start = in_utc(at, aware=True) if at else utc_now()
        job = self._new(uuid7(), payload, ctx, start + (delay or timedelta()), group)
        await self._jobs._add(job, ctx)
        return job.status.id

    def _new(
        self, job_id: UUID, payload: Any, ctx: OperationContext | None, due_at: datetime, group: str | None
    ) -> NewJob:
        principal, limits = ctx.principal if ctx else None, self._jobs._installed().limits
        if self._adapter is not None:
            payload = self._stored(self._adapter, payload)
        elif payload is not None:
            raise TypeError(f"{self.name} takes no payload")
        if group is not None and not (0 < len(group) <= _MAX_GROUP_LENGTH and group.isprintable()):
            raise ApiError(
                422, "VALIDATION_FAILED", f"a job's group has 1 to {_MAX_GROUP_LENGTH} printable characters"
            )
        caller = principal and {
            **{name: getattr(principal, name) for name in _IDS},
            **{name: list(getattr(principal, name)) for name in ("roles", "scopes", "permissions")},
            # JSON has them as text.
            "uuids": [name for name in _IDS if isinstance(getattr(principal, name), UUID)],
        }
        body = to_json(
            {"format": FORMAT, "payload": payload, "principal": caller, "request_id": ctx and ctx.request_id}
        )
        if len(body) > limits.job_bytes:
            raise ApiError(413, "BODY_TOO_LARGE", f"a job may have at most {limits.job_bytes} bytes")
        status = JobStatus(
            id=job_id, type=self.name, status="enqueued", created_at=utc_now(), **whose(principal)
        )
        return NewJob(status, body.decode(), due_at, group)

    def _stored(self, adapter: TypeAdapter[Any], payload: Any) -> Any:
        checked = adapter.validate_python(payload)
        for by_alias in True, False:
            stored = adapter.dump_python(checked, mode="json", by_alias=by_alias, round_trip=True)
            with suppress(ValueError):
                read = adapter.validate_json(json.dumps(stored))
                if adapter.dump_python(read, warnings=False) == adapter.dump_python(checked):
                    return stored
        raise TypeError(
            f"{self.name} would not get this payload as it was given. Give it a type that JSON keeps: "
            "no secret, no table model, and no Any for a time or a UUID"
        )

    def _arguments(self, claim: Claim) -> list[Any]:
        """Raises `JobError` for a job that no retry could read."""
        try:
            body = json.loads(claim.body)
            if body["format"] != FORMAT:
                raise JobError("it was enqueued by a later release")
            principal = body["principal"] and _principal(**body["principal"])
            job = Job(
                id=claim.id,
                attempt=claim.attempts,
                principal=principal,
                request_id=body["request_id"],
                _jobs=self._jobs,
            )
            return (
                [job]
                if self._adapter is None
                else [job, self._adapter.validate_json(json.dumps(body["payload"]))]
            )
        except (ValueError, LookupError, TypeError):
            raise JobError("its payload does not fit its handler") from None


def _principal(uuids: Sequence[str] = (), **stored: Any) -> Principal:
    stored |= {name: UUID(stored[name]) for name in uuids}
    return Principal(**stored)


def whose(principal: Principal | None) -> dict[str, Any]:
    ids = {"actor_id": principal and principal.user_id, "tenant_id": principal and principal.tenant_id}
    return {name: None if value is None else str(value) for name, value in ids.items()}
