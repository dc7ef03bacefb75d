"""The jobs table, and the statements that `SqlQueue` runs on it. The table is a stored format."""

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
    and_,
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

from fastapi_maniflex._compat.sqlmodel import UTCDateTime
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.dialects import DIALECTS
from fastapi_maniflex.db.sql.exact_text import exactly_equal
from fastapi_maniflex.db.write.returning import UpdateReturning
from fastapi_maniflex.jobs.records import ClaimedJob, JobSearch, JobStatus, NewJob, Outcome
from fastapi_maniflex.model.mixins import utc_now


def _partial_index(name: str, *columns: str, where: str, unique: bool = False) -> Index:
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
    # When the job may be claimed: its start, its retry or the end of its lease. Null once it has ended.
    Column("due_at", UTCDateTime),
    *(Column(name, Text) for name in ("result", "error")),
    *(Column(name, String) for name in ("actor_id", "tenant_id")),
    Column("created_at", UTCDateTime, nullable=False),
    Column("completed_at", UTCDateTime),
    _partial_index("ix_maniflex_jobs_due", "due_at", where="due_at IS NOT NULL"),
    _partial_index(
        "ix_maniflex_jobs_group", "group_key", "due_at", where="due_at IS NOT NULL AND group_key IS NOT NULL"
    ),
    _partial_index("uq_maniflex_jobs_running", "group_key", where="status = 'running'", unique=True),
    _partial_index("ix_maniflex_jobs_completed", "completed_at", where="completed_at IS NOT NULL"),
    Index("ix_maniflex_jobs_actor", "actor_id", "created_at"),
)

# A literal, because a prepared statement could not use the partial index with a bound parameter.
_RUNNING: Any = literal_column("'running'")
_job = JOBS.c
_other = JOBS.alias().c
_PRUNE_BATCH_SIZE = 5_000

# A job is blocked while another job of its group is running, or is due before it.
_is_blocked = or_(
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
        _job.due_at <= bindparam("now"), or_(_job.group_key.is_(None), _job.status == _RUNNING, ~_is_blocked)
    )
    .order_by(_job.due_at)
    .limit(bindparam("most"))
)
_LOCK_DUE = _DUE.with_for_update(skip_locked=True, of=JOBS)
_CLAIM = UpdateReturning(
    JOBS,
    _job.id.in_(bindparam("ids", expanding=True)),
    {
        "status": "running",
        "attempts": _job.attempts + 1,
        "token": _job.token + 1,
        "due_at": bindparam("until"),
    },
    (_job.id, _job.type, _job.body, _job.attempts, _job.token, _job.actor_id, _job.tenant_id),
)
_FINISH = UpdateReturning(
    JOBS,
    and_(_job.id == bindparam("job"), _job.token == bindparam("held"), _job.status == _RUNNING),
    {
        name: bindparam(f"new_{name}")
        for name in ("status", "attempts", "due_at", "result", "error", "completed_at", "body")
    },
    (_job.id,),
)
_INSERTED_COLUMNS = (
    *("id", "type", "status", "body", "group_key", "attempts", "token", "due_at"),
    *("actor_id", "tenant_id", "created_at"),
)
_ADD = {
    name: dialect.insert_if_absent(JOBS).values(
        {column: bindparam(f"new_{column}") for column in _INSERTED_COLUMNS}
    )
    for name, dialect in DIALECTS.items()
}
_SELECT_STATUS = select(*(_job[name] for name in JobStatus.model_fields))


def add(job: NewJob, db: Executor) -> None:
    values = dict(job.status) | {"body": job.body, "group_key": job.group, "token": 0, "due_at": job.due_at}
    db.run(_ADD[db.dialect.name], {f"new_{name}": values[name] for name in _INSERTED_COLUMNS})


def has_due(db: Executor) -> bool:
    return bool(db.run(_DUE, {"now": utc_now(), "most": 1}))


def exchange(
    outcomes: Sequence[Outcome], wanted: int, lease: float, db: Executor
) -> tuple[set[UUID], list[ClaimedJob]]:
    """Record outcomes and claim due jobs, as `Queue._exchange` describes."""
    now = utc_now()
    recorded: set[UUID] = set()
    for outcome in outcomes:
        values = outcome._asdict() | {
            "completed_at": None if outcome.due_at else now,
            # The body may hold personal data, and is of no use once the job has succeeded.
            "body": "" if outcome.status == "succeeded" else outcome.claim.body,
        }
        parameters = {f"new_{name}": value for name, value in values.items() if name != "claim"}
        parameters |= {"job": outcome.claim.id, "held": outcome.claim.token}
        recorded.update(row[0] for row in _FINISH.run(db, parameters))
    due = [row[0] for row in db.run(_LOCK_DUE, {"now": now, "most": wanted})] if wanted else []
    claimed = _CLAIM.run(db, {"ids": due, "until": now + timedelta(seconds=lease)}) if due else []
    return recorded, sorted((ClaimedJob(*row) for row in claimed), key=lambda claim: due.index(claim.id))


def renew(claims: Sequence[ClaimedJob], lease: float, db: Executor) -> set[UUID]:
    until = bindparam("until", utc_now() + timedelta(seconds=lease), type_=_job.due_at.type)
    is_claimed = tuple_(_job.id, _job.token).in_([(claim.id, claim.token) for claim in claims])
    # Never shorten a lease, since another worker's clock may be ahead.
    later = case((_job.due_at > until, _job.due_at), else_=until)
    renewal = UpdateReturning(JOBS, and_(is_claimed, _job.status == _RUNNING), {"due_at": later}, (_job.id,))
    return {record[0] for record in renewal.run(db, {})}


def cancel(job_id: UUID, db: Executor) -> bool:
    waiting = update(JOBS).where(_job.id == job_id, _job.status.in_(("enqueued", "failed")))
    statement = waiting.values(status="cancelled", due_at=None, completed_at=utc_now(), body="")
    return bool(db.connection.execute(statement).rowcount)


def revive(job_id: UUID, db: Executor) -> bool:
    dead = update(JOBS).where(_job.id == job_id, _job.status == "dead")
    statement = dead.values(status="enqueued", attempts=0, due_at=utc_now(), completed_at=None)
    return bool(db.connection.execute(statement).rowcount)


def get(job_id: UUID, db: Executor) -> JobStatus | None:
    return next(map(_to_status, db.connection.execute(_SELECT_STATUS.where(_job.id == job_id))), None)


def find(search: JobSearch, db: Executor) -> tuple[list[JobStatus], int]:
    conditions = [exactly_equal(_job[name], value) for name, value in search.values.items()]
    newest_first = _SELECT_STATUS.where(*conditions).order_by(_job.created_at.desc(), _job.id.desc())
    page = newest_first.offset(search.offset).limit(search.limit)
    total = db.connection.execute(select(func.count()).select_from(JOBS).where(*conditions)).scalar_one()
    return [_to_status(row) for row in db.connection.execute(page)], total


def prune(before: datetime, db: Executor) -> bool:
    """Delete one batch of old jobs, and return whether there may be more."""
    old = select(_job.id).where(_job.completed_at < before, _job.status != "dead").limit(_PRUNE_BATCH_SIZE)
    ids = db.connection.execute(old.with_for_update(skip_locked=True)).scalars().all()
    db.connection.execute(delete(JOBS).where(_job.id.in_(ids)))
    return len(ids) == _PRUNE_BATCH_SIZE


def _to_status(row: Any) -> JobStatus:
    return JobStatus(**row._asdict() | {"result": row.result and json.loads(row.result)})
