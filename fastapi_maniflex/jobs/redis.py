"""A queue in Redis.

SAQ, taskiq and arq have no group keys there, and let a worker that has lost a job record its outcome.
"""

import json
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from fastapi_maniflex.jobs.records import Claim, JobStatus, NewJob, Outcome, Queue, Search
from fastapi_maniflex.jobs.redis_script import SCRIPT
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.stores.redis import RedisStore

_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_LISTED = 1_000


class RedisQueue(Queue):
    """Jobs under keys that begin with `prefix`, enqueued once the request has committed."""

    def __init__(self, url: str, *, prefix: str = "maniflex:jobs:") -> None:
        self._store, self._prefix = RedisStore(url), prefix

    async def _step(self, name: str, **given: Any) -> Any:
        with self._store._connected() as client:
            script = client.register_script(SCRIPT)
            return await script([self._prefix], [name, json.dumps(given | {"now": _stamp(utc_now())})])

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
        whose = {"tenant_id": status.tenant_id, "actor_id": status.actor_id}
        await self._step(
            "add",
            id=str(status.id),
            fields=[each for pair in fields.items() for each in pair],
            due_at=_stamp(job.due_at),
            lists=[_list_of(whose), _list_of({"tenant_id": status.tenant_id}), _list_of({})],
            listed=_LISTED,
        )

    async def _exchange(
        self, outcomes: Sequence[Outcome], wanted: int, lease: float
    ) -> tuple[set[UUID], list[Claim]]:
        told = [
            _held(each.claim)
            | {"status": each.status, "attempts": each.attempts, "due_at": _stamp(each.due_at)}
            | {"result": each.result or "", "error": each.error or ""}
            for each in outcomes
        ]
        counted, taken = await self._step("exchange", outcomes=told, wanted=wanted, lease_end=_end_of(lease))
        hashes = [
            each if isinstance(each, dict) else dict(zip(each[::2], each[1::2], strict=True))
            for each in taken
        ]
        return {UUID(each.decode()) for each in counted}, [_claim(each) for each in hashes]

    async def _renew(self, claims: Sequence[Claim], lease: float) -> set[UUID]:
        held = await self._step("renew", claims=[_held(each) for each in claims], lease_end=_end_of(lease))
        return {UUID(each.decode()) for each in held}

    async def _cancel(self, job_id: UUID) -> bool:
        return bool(await self._step("cancel", id=str(job_id)))

    async def _revive(self, job_id: UUID) -> bool:
        return bool(await self._step("revive", id=str(job_id)))

    async def _get(self, job_id: UUID) -> JobStatus | None:
        return next(iter(await self._statuses([str(job_id)])), None)

    async def _find(self, search: Search) -> tuple[list[JobStatus], int]:
        name = "dead" if search.values == {"status": "dead"} else f"list:{_list_of(search.values)}"
        with self._store._connected() as client:
            ids = [each.decode() for each in await client.zrevrange(self._prefix + name, 0, _LISTED - 1)]
        found = [
            each
            for each in await self._statuses(ids)
            if all(getattr(each, field) == value for field, value in search.values.items())
        ]
        return found[search.offset : search.offset + search.limit], len(found)

    async def _statuses(self, ids: Sequence[str]) -> list[JobStatus]:
        names = (b"head", b"status", b"attempts", b"result", b"error", b"completed_at")
        with self._store._connected() as client:
            pipeline = client.pipeline(transaction=False)
            for each in ids:
                pipeline.hmget(f"{self._prefix}job:{each}", names)
            return [
                _status(dict(zip(names, each, strict=True))) for each in await pipeline.execute() if each[0]
            ]

    async def _prune(self, before: datetime) -> None:
        while await self._step("prune", before=_stamp(before)):
            pass

    async def _close(self) -> None:
        await self._store._close()


def _stamp(time: datetime | None) -> str:
    """As text, since Lua would round the number."""
    return "" if time is None else str((time - _EPOCH) // _MICROSECOND)


def _end_of(lease: float) -> str:
    return _stamp(utc_now() + timedelta(seconds=lease))


def _held(claim: Claim) -> dict[str, Any]:
    return {"id": str(claim.id), "token": str(claim.token)}


def _list_of(values: dict[str, str | None]) -> str:
    return json.dumps([values[name] for name in ("tenant_id", "actor_id") if name in values])


def _claim(fields: dict[bytes, bytes]) -> Claim:
    head = _status(fields)
    body, token = fields[b"body"].decode(errors="replace"), int(fields[b"token"])
    return Claim(head.id, head.type, body, head.attempts, token, head.actor_id, head.tenant_id)


def _status(fields: dict[bytes, Any]) -> JobStatus:
    result, error, completed = (fields.get(name) for name in (b"result", b"error", b"completed_at"))
    return JobStatus(
        **json.loads(fields[b"head"]),
        status=fields[b"status"].decode(),
        attempts=int(fields[b"attempts"]),
        result=json.loads(result) if result else None,
        error=error.decode() if error else None,
        completed_at=_EPOCH + int(completed) * _MICROSECOND if completed else None,
    )
