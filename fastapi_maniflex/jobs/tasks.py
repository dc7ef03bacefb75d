"""`Task`, a registered handler that enqueues jobs, and `Job`, which the handler receives."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, Generic, Protocol, TypeVar
from uuid import UUID

from pydantic import TypeAdapter

from fastapi_maniflex._compat.pydantic_json import to_json
from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.jobs.records import BODY_FORMAT, ClaimedJob, JobStatus, NewJob
from fastapi_maniflex.model.mixins import utc_now, uuid7
from fastapi_maniflex.model.types.codec import in_utc
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.state.operation_context import internal
from fastapi_maniflex.routing.registration import RegistrationHost

P = TypeVar("P")

_MAX_GROUP_LENGTH = 255
_ID_FIELDS = ("user_id", "tenant_id")


class TaskOwner(Protocol):
    """What a `Task` and its jobs need from the `Jobs` object that the task is registered with."""

    _transaction_slots: asyncio.Semaphore

    def _get_host(self) -> RegistrationHost: ...
    async def _add(self, job: NewJob, ctx: Context | None = None) -> None: ...


class JobError(Exception):
    """Raise this in a handler to fail the job without a retry. The job's status shows the message."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Job:
    """The job that is being run, and the first argument of every handler."""

    id: UUID
    # The first attempt is 1.
    attempt: int
    # The caller who enqueued the job, as they were at that time, without their claims.
    principal: Principal | None
    request_id: str | None
    _jobs: TaskOwner = field(repr=False)

    @asynccontextmanager
    async def transaction(self, *, system: bool = False) -> AsyncIterator[Context]:
        """Open a transaction as the caller who enqueued the job, or as the system."""
        if self.principal is None and not system:
            raise TypeError("No known caller enqueued this job. Say transaction(system=True)")
        caller = None if system else self.principal
        host = self._jobs._get_host()
        # The system's work for a job stays in the session of the job's tenant.
        tenant = self.principal.tenant_id if system and self.principal and host.session_setup else None
        async with self._jobs._transaction_slots, host.transaction(caller, tenant=tenant) as ctx:
            yield ctx


@dataclass(frozen=True, eq=False, kw_only=True)
class Task(Generic[P]):
    """A function registered with `Jobs.handler`. Call `enqueue` to run it as a job."""

    name: str
    function: Callable[..., Any]
    _jobs: TaskOwner
    # Validates and serializes the payload. None if the function takes no payload.
    _adapter: TypeAdapter[Any] | None
    _attempts: int
    _backoff: float
    _timeout: float

    async def enqueue(
        self,
        payload: P | None = None,
        *,
        ctx: Context | None = None,
        delay: timedelta | None = None,
        at: datetime | None = None,
        group: str | None = None,
    ) -> UUID:
        """Add a job to the queue and return its id.

        With `ctx`, the job belongs to that caller, and exists only if the transaction commits.
        """
        start = in_utc(at, aware=True) if at else utc_now()
        job = self._build_job(uuid7(), payload, ctx, start + (delay or timedelta()), group)
        await self._jobs._add(job, ctx)
        return job.status.id

    def _build_job(
        self, job_id: UUID, payload: Any, ctx: Context | None, due_at: datetime, group: str | None
    ) -> NewJob:
        """Validate the payload and the group, and build the record that the queue stores."""
        principal = None if ctx is None else _enqueued_by(ctx)
        limits = self._jobs._get_host().limits
        if self._adapter is not None:
            payload = self._dump_payload(self._adapter, payload)
        elif payload is not None:
            raise TypeError(f"{self.name} takes no payload")
        if group is not None and not (0 < len(group) <= _MAX_GROUP_LENGTH and group.isprintable()):
            raise ApiError(
                422, "VALIDATION_FAILED", f"a job's group has 1 to {_MAX_GROUP_LENGTH} printable characters"
            )
        caller = principal and {
            **{name: getattr(principal, name) for name in _ID_FIELDS},
            **{name: list(getattr(principal, name)) for name in ("roles", "scopes", "permissions")},
            # JSON stores a UUID as text, so note which ids to convert back.
            "uuids": [name for name in _ID_FIELDS if isinstance(getattr(principal, name), UUID)],
        }
        body = to_json(
            {
                "format": BODY_FORMAT,
                "payload": payload,
                "principal": caller,
                "request_id": ctx and ctx.request_id,
            }
        )
        if len(body) > limits.job_bytes:
            raise ApiError(413, "BODY_TOO_LARGE", f"a job may have at most {limits.job_bytes} bytes")
        status = JobStatus(
            id=job_id, type=self.name, status="enqueued", created_at=utc_now(), **owner_ids(principal)
        )
        return NewJob(status, body.decode(), due_at, group)

    def _dump_payload(self, adapter: TypeAdapter[Any], payload: Any) -> Any:
        """Convert a payload to JSON values. Raise `TypeError` if it would not be read back unchanged."""
        validated = adapter.validate_python(payload)
        for by_alias in True, False:
            stored = adapter.dump_python(validated, mode="json", by_alias=by_alias, round_trip=True)
            with suppress(ValueError):
                restored = adapter.validate_json(json.dumps(stored))
                if adapter.dump_python(restored, warnings=False) == adapter.dump_python(validated):
                    return stored
        raise TypeError(
            f"{self.name} would not get this payload as it was given. Give it a type that JSON keeps: "
            "no secret, no table model, and no Any for a time or a UUID"
        )

    def _load_arguments(self, claim: ClaimedJob) -> list[Any]:
        """Decode a claimed job into the handler's arguments.

        Raise `JobError` if the job cannot be read, since a retry would not help.
        """
        try:
            body = json.loads(claim.body)
            if body["format"] != BODY_FORMAT:
                raise JobError("it was enqueued by a later release")
            principal = body["principal"] and _load_principal(**body["principal"])
            job = Job(
                id=claim.id,
                attempt=claim.attempts,
                principal=principal,
                request_id=body["request_id"],
                _jobs=self._jobs,
            )
            if self._adapter is None:
                return [job]
            return [job, self._adapter.validate_json(json.dumps(body["payload"]))]
        except (ValueError, LookupError, TypeError):
            raise JobError("its payload does not fit its handler") from None


def _enqueued_by(ctx: Context) -> Principal | None:
    """Return the caller of a context. The system counts as its tenant, if it works for one."""
    tenant = internal(ctx).shared.tenant
    return ctx.principal if tenant is None else Principal(tenant_id=tenant)


def _load_principal(uuids: Sequence[str] = (), **stored: Any) -> Principal:
    stored |= {name: UUID(stored[name]) for name in uuids}
    return Principal(**stored)


def owner_ids(principal: Principal | None) -> dict[str, Any]:
    """Return the `actor_id` and `tenant_id` that mark a job as this principal's."""
    ids = {"actor_id": principal and principal.user_id, "tenant_id": principal and principal.tenant_id}
    return {name: None if value is None else str(value) for name, value in ids.items()}
