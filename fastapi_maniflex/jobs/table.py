"""The jobs table and its statements. This is a stored format."""

import json
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from sqlalchemy import (
    Column,
    Index,
    Integer,
    MetaData,
    String,
    Table,
    Text,
    Uuid,
    bindparam,
    case,
    delete,
    exists,
    func,
    literal_column,
    or_,
    select,
    text,
    tuple_,
    update,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlmodel.sql.sqltypes import UTCDateTime

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.jobs.records import Claim, JobStatus, NewJob, Outcome, Search
from fastapi_maniflex.model.mixins import utc_now


def _partial(name: str, *columns: str, where: str, unique: bool = False) -> Index:
    return Index(name, *columns, unique=unique, postgresql_where=text(where), sqlite_where=text(where))


JOBS = Table(
    "maniflex_jobs",
    MetaData(),
    Column("id", Uuid, primary_key=True),
    Column("type", String, nullable=False),
    Column("status", String(16), nullable=False),
    Column("body", Text, nullable=False),
    Column("group_key", String),
    *(Column(name, Integer, nullable=False) for name in ("attempts", "token")),
    # When it may be claimed: its start, its retry or the end of its lease. Null once it has ended.
    Column("due_at", UTCDateTime),
    *(Column(name, Text) for name in ("result", "error")),
    *(Column(name, String) for name in ("actor_id", "tenant_id")),
    Column("created_at", UTCDateTime, nullable=False),
    Column("completed_at", UTCDateTime),
    _partial("ix_maniflex_jobs_due", "due_at", where="due_at IS NOT NULL"),
    _partial(
        "ix_maniflex_jobs_group", "group_key", "due_at", where="due_at IS NOT NULL AND group_key IS NOT NULL"
    ),
    _partial("uq_maniflex_jobs_running", "group_key", where="status = 'running'", unique=True),
    _partial("ix_maniflex_jobs_completed", "completed_at", where="completed_at IS NOT NULL"),
    Index("ix_maniflex_jobs_actor", "actor_id", "created_at"),
)

# Literal, or a prepared statement could not use the partial index.
_RUNNING: Any = literal_column("'running'")
_job, _other = JOBS.c, JOBS.alias().c
_PRUNED_AT_ONCE = 5_000

_is_held_up = or_(
    exists().where(_other.group_key == _job.group_key, _other.status == _RUNNING),
    exists().where(
        _other.group_key == _job.group_key,
        tuple_(_other.due_at, _other.id) < tuple_(_job.due_at, _job.id),
        _other.due_at.is_not(None),
    ),
)
_DUE = (
    select(_job.id)
    .where(
        _job.due_at <= bindparam("now"), or_(_job.group_key.is_(None), _job.status == _RUNNING, ~_is_held_up)
    )
    .order_by(_job.due_at)
    .limit(bindparam("most"))
)
_LOCK_DUE = _DUE.with_for_update(skip_locked=True, of=JOBS)
_TAKE = (
    update(JOBS)
    .where(_job.id.in_(bindparam("ids", expanding=True)))
    .values(status="running", attempts=_job.attempts + 1, token=_job.token + 1, due_at=bindparam("until"))
    .returning(_job.id, _job.type, _job.body, _job.attempts, _job.token, _job.actor_id, _job.tenant_id)
)
_FINISH = (
    update(JOBS)
    .where(_job.id == bindparam("job"), _job.token == bindparam("held"), _job.status == _RUNNING)
    .values(
        {
            name: bindparam(f"new_{name}")
            for name in ("status", "attempts", "due_at", "result", "error", "completed_at", "body")
        }
    )
    .returning(_job.id)
)
_NEW = (
    "id",
    "type",
    "status",
    "body",
    "group_key",
    "attempts",
    "token",
    "due_at",
    "actor_id",
    "tenant_id",
    "created_at",
)
_ADD: dict[str, Any] = {
    name: dialect.insert(JOBS)
    .values({each: bindparam(f"new_{each}") for each in _NEW})
    .on_conflict_do_nothing(index_elements=["id"])
    for name, dialect in (("postgresql", postgresql), ("sqlite", sqlite))
}
_SHOWN = select(*(_job[name] for name in JobStatus.model_fields))


def add(job: NewJob, db: Executor) -> None:
    values = dict(job.status) | {"body": job.body, "group_key": job.group, "token": 0, "due_at": job.due_at}
    db.run(_ADD[db.dialect.name], {f"new_{name}": values[name] for name in _NEW})


def has_due(db: Executor) -> bool:
    return bool(db.run(_DUE, {"now": utc_now(), "most": 1}))


def exchange(
    outcomes: Sequence[Outcome], wanted: int, lease: float, db: Executor
) -> tuple[set[UUID], list[Claim]]:
    now, counted = utc_now(), set()
    for each in outcomes:
        values = each._asdict() | {
            "completed_at": None if each.due_at else now,
            # It may hold personal data, and is of no more use.
            "body": "" if each.status == "succeeded" else each.claim.body,
        }
        parameters = {f"new_{name}": value for name, value in values.items() if name != "claim"}
        counted |= {
            row[0] for row in db.run(_FINISH, parameters | {"job": each.claim.id, "held": each.claim.token})
        }
    due = [row[0] for row in db.run(_LOCK_DUE, {"now": now, "most": wanted})] if wanted else []
    taken = db.run(_TAKE, {"ids": due, "until": now + timedelta(seconds=lease)}) if due else []
    return counted, sorted((Claim(*row) for row in taken), key=lambda claim: due.index(claim.id))


def renew(claims: Sequence[Claim], lease: float, db: Executor) -> set[UUID]:
    until = bindparam("until", utc_now() + timedelta(seconds=lease), type_=_job.due_at.type)
    held = tuple_(_job.id, _job.token).in_([(each.id, each.token) for each in claims])
    # Another worker's clock may be ahead.
    later = case((_job.due_at > until, _job.due_at), else_=until)
    statement = update(JOBS).where(held, _job.status == _RUNNING).values(due_at=later)
    return set(db.connection.execute(statement.returning(_job.id)).scalars())


def cancel(job_id: UUID, db: Executor) -> bool:
    waiting = update(JOBS).where(_job.id == job_id, _job.status.in_(("enqueued", "failed")))
    return bool(
        db.connection.execute(
            waiting.values(status="cancelled", due_at=None, completed_at=utc_now(), body="")
        ).rowcount
    )


def revive(job_id: UUID, db: Executor) -> bool:
    dead = update(JOBS).where(_job.id == job_id, _job.status == "dead")
    return bool(
        db.connection.execute(
            dead.values(status="enqueued", attempts=0, due_at=utc_now(), completed_at=None)
        ).rowcount
    )


def get(job_id: UUID, db: Executor) -> JobStatus | None:
    return next(map(_status, db.connection.execute(_SHOWN.where(_job.id == job_id))), None)


def find(search: Search, db: Executor) -> tuple[list[JobStatus], int]:
    same = [_job[name] == value for name, value in search.values.items()]
    page = (
        _SHOWN.where(*same)
        .order_by(_job.created_at.desc(), _job.id.desc())
        .offset(search.offset)
        .limit(search.limit)
    )
    total = db.connection.execute(select(func.count()).select_from(JOBS).where(*same)).scalar_one()
    return [_status(row) for row in db.connection.execute(page)], total


def prune(before: datetime, db: Executor) -> bool:
    """Whether there may be more."""
    old = select(_job.id).where(_job.completed_at < before, _job.status != "dead").limit(_PRUNED_AT_ONCE)
    ids = db.connection.execute(old.with_for_update(skip_locked=True)).scalars().all()
    db.connection.execute(delete(JOBS).where(_job.id.in_(ids)))
    return len(ids) == _PRUNED_AT_ONCE


def _status(row: Any) -> JobStatus:
    return JobStatus(**row._asdict() | {"result": row.result and json.loads(row.result)})
