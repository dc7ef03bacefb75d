"""A job queue in Redis.

SAQ, taskiq and arq are not used because they have no group keys on Redis, and they let a worker that has lost
a job record its outcome.
"""

import json
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.jobs.records import ClaimedJob, JobSearch, JobStatus, NewJob, Outcome, Queue
from fastapi_maniflex.jobs.redis_script import SCRIPT
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.stores.redis import RedisStore

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# How many of the newest jobs can be listed for a caller, for a tenant, or overall.
_MAX_LISTED = 1_000


class RedisQueue(Queue):
    """Keeps jobs in Redis, under keys that begin with `prefix`.

    A job that is enqueued during a request is added once that request has committed.
    """

    def __init__(self, url: str, *, prefix: str = "maniflex:jobs:") -> None:
        self._store = RedisStore(url)
        self._prefix = prefix

    async def _run_step(self, name: str, **arguments: Any) -> Any:
        """Run one step of the Lua script. The keywords become the keys of its JSON argument."""
        with self._store._connected() as client:
            script = client.register_script(SCRIPT)
            return await script(
                [self._prefix], [name, json.dumps(arguments | {"now": _timestamp(utc_now())})]
            )

    async def _add(self, job: NewJob) -> None:
        status = job.status
        fields = {
            "head": status.model_dump_json(include={"id", "type", "actor_id", "tenant_id", "created_at"}),
            "status": status.status,
            "body": job.body,
            "group": job.group or "",
            "attempts": "0",
            "token": "0",
        }
        owner = {"tenant_id": status.tenant_id, "actor_id": status.actor_id}
        await self._run_step(
            "add",
            id=str(status.id),
            fields=[item for pair in fields.items() for item in pair],
            due_at=_timestamp(job.due_at),
            lists=[_list_name(owner), _list_name({"tenant_id": status.tenant_id}), _list_name({})],
            listed=_MAX_LISTED,
        )

    async def _exchange(
        self, outcomes: Sequence[Outcome], wanted: int, lease: float
    ) -> tuple[set[UUID], list[ClaimedJob]]:
        encoded = [
            _claim_fields(outcome.claim)
            | {"status": outcome.status, "attempts": outcome.attempts, "due_at": _timestamp(outcome.due_at)}
            | {"result": outcome.result or "", "error": outcome.error or ""}
            for outcome in outcomes
        ]
        recorded, jobs = await self._run_step(
            "exchange", outcomes=encoded, wanted=wanted, lease_end=_lease_end(lease)
        )
        return {UUID(job_id.decode()) for job_id in recorded}, [_parse_claim(job) for job in jobs]

    async def _renew(self, claims: Sequence[ClaimedJob], lease: float) -> set[UUID]:
        ids = await self._run_step(
            "renew", claims=list(map(_claim_fields, claims)), lease_end=_lease_end(lease)
        )
        return {UUID(job_id.decode()) for job_id in ids}

    async def _cancel(self, job_id: UUID) -> bool:
        return bool(await self._run_step("cancel", id=str(job_id)))

    async def _revive(self, job_id: UUID) -> bool:
        return bool(await self._run_step("revive", id=str(job_id)))

    async def _get(self, job_id: UUID, caller: Principal | None = None) -> JobStatus | None:
        return next(iter(await self._statuses([str(job_id)])), None)

    async def _find(self, search: JobSearch) -> tuple[list[JobStatus], int]:
        name = "dead" if search.values == {"status": "dead"} else f"list:{_list_name(search.values)}"
        with self._store._connected() as client:
            ids = [
                job_id.decode() for job_id in await client.zrevrange(self._prefix + name, 0, _MAX_LISTED - 1)
            ]
        matches = [
            status
            for status in await self._statuses(ids)
            if all(getattr(status, field) == value for field, value in search.values.items())
        ]
        return matches[search.offset : search.offset + search.limit], len(matches)

    async def _statuses(self, ids: Sequence[str]) -> list[JobStatus]:
        """Return the statuses of these jobs, skipping any that do not exist."""
        names = (b"head", b"status", b"attempts", b"result", b"error", b"completed_at")
        with self._store._connected() as client:
            pipeline = client.pipeline(transaction=False)
            for job_id in ids:
                pipeline.hmget(f"{self._prefix}job:{job_id}", names)
            rows = await pipeline.execute()
            return [_parse_status(dict(zip(names, row, strict=True))) for row in rows if row[0]]

    async def _prune(self, before: datetime) -> None:
        while await self._run_step("prune", before=_timestamp(before)):
            pass

    async def _close(self) -> None:
        await self._store._close()


def _timestamp(time: datetime | None) -> str:
    """Format a time as microseconds since the epoch. It is text because Lua would round the number."""
    return "" if time is None else str((time - _EPOCH) // _MICROSECOND)


def _lease_end(lease: float) -> str:
    return _timestamp(utc_now() + timedelta(seconds=lease))


def _claim_fields(claim: ClaimedJob) -> dict[str, Any]:
    return {"id": str(claim.id), "token": str(claim.token)}


def _list_name(values: dict[str, str | None]) -> str:
    """Return the name of the list that holds the jobs of a caller, of a tenant, or of everyone."""
    return json.dumps([values[name] for name in ("tenant_id", "actor_id") if name in values])


def _parse_claim(job: dict[bytes, bytes] | list[bytes]) -> ClaimedJob:
    """Build a claim from a job's hash, which arrives as a dict or as a flat list of names and values."""
    fields = job if isinstance(job, dict) else dict(zip(job[::2], job[1::2], strict=True))
    head = _parse_status(fields)
    body = fields[b"body"].decode(errors="replace")
    token = int(fields[b"token"])
    return ClaimedJob(head.id, head.type, body, head.attempts, token, head.actor_id, head.tenant_id)


def _parse_status(fields: dict[bytes, Any]) -> JobStatus:
    result, error, completed = (fields.get(name) for name in (b"result", b"error", b"completed_at"))
    return JobStatus(
        **json.loads(fields[b"head"]),
        status=fields[b"status"].decode(),
        attempts=int(fields[b"attempts"]),
        result=json.loads(result) if result else None,
        error=error.decode() if error else None,
        completed_at=_EPOCH + int(completed) * _MICROSECOND if completed else None,
    )
