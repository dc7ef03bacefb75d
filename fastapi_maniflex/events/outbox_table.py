"""The outbox table, and the statements that `Outbox` runs on it. The table is a stored format.

A lane is the rows that share a partition key. They are delivered in the order of their ids.
"""

import hashlib
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import (
    BigInteger,
    Column,
    Index,
    Integer,
    MetaData,
    String,
    Table,
    Text,
    bindparam,
    delete,
    exists,
    insert,
    select,
    update,
)

from fastapi_maniflex._compat.sqlmodel import UTCDateTime
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.model.mixins import utc_now

OUTBOX = Table(
    "maniflex_outbox",
    MetaData(),
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("name", String(100), nullable=False),
    # A digest of the event's partition key. An event is stored while the row that it is about is locked,
    # so the ids in a lane follow the order of the writes.
    Column("lane", String(32), nullable=False),
    Column("event", Text, nullable=False),
    Column("attempts", Integer, nullable=False),
    # When the event may next be tried. Null for a dead letter.
    Column("due_at", UTCDateTime),
    Column("error", Text),
    Index("ix_maniflex_outbox_due", "name", "due_at"),
    Index("ix_maniflex_outbox_lane", "name", "lane", "id"),
    # Never reuse an id, or a relay that is late could delete a new row that has its old row's id.
    sqlite_autoincrement=True,
)

_ADD = (
    insert(OUTBOX)
    .values({name: bindparam(f"new_{name}") for name in ("name", "lane", "event", "attempts", "due_at")})
    .inline()
)
_ROW_COLUMNS = (OUTBOX.c.id, OUTBOX.c.lane, OUTBOX.c.event, OUTBOX.c.attempts)
_ahead = OUTBOX.alias()
# The rows that are due and first in their lane. A dead letter does not block its lane.
_DUE = (
    select(OUTBOX.c.id)
    .where(OUTBOX.c.name == bindparam("outbox"), OUTBOX.c.due_at <= bindparam("now"))
    .where(
        ~exists().where(
            _ahead.c.name == OUTBOX.c.name,
            _ahead.c.lane == OUTBOX.c.lane,
            _ahead.c.id < OUTBOX.c.id,
            _ahead.c.due_at.is_not(None),
        )
    )
    .order_by(OUTBOX.c.due_at)
    .limit(bindparam("most"))
)


def add(name: str, event: Event, db: Executor) -> None:
    lane = hashlib.sha256((event.partitionkey or event.id).encode()).hexdigest()[:32]
    values = {
        "name": name,
        "lane": lane,
        "event": event.to_json().decode(),
        "attempts": 0,
        "due_at": utc_now(),
    }
    db.run(_ADD, {f"new_{column}": value for column, value in values.items()})


def has_due(name: str, db: Executor) -> bool:
    return bool(db.connection.execute(_DUE, {"outbox": name, "now": utc_now(), "most": 1}).all())


def claim(name: str, limit: int, lease: float, db: Executor) -> list[Any]:
    """Lease and return the first row of up to `limit` lanes.

    If this process dies, the rows are due again when the lease ends.
    """
    parameters = {"outbox": name, "now": utc_now(), "most": limit}
    due = db.connection.execute(_DUE.with_for_update(skip_locked=True, of=OUTBOX), parameters)
    ids = due.scalars().all()
    renew(ids, lease, db)
    return sorted(db.connection.execute(select(*_ROW_COLUMNS).where(OUTBOX.c.id.in_(ids))).all())


def renew(ids: Sequence[int], lease: float, db: Executor) -> None:
    until = utc_now() + timedelta(seconds=lease)
    db.connection.execute(update(OUTBOX).where(OUTBOX.c.id.in_(ids)).values(due_at=until))


def rows_behind(name: str, claimed: Sequence[Any], limit: int, db: Executor) -> list[Any]:
    """Return the rows that follow the claimed ones in their lanes.

    They need no lease, since no other relay takes them while the first row of their lane exists.
    """
    rows = select(*_ROW_COLUMNS).where(
        OUTBOX.c.name == name,
        OUTBOX.c.lane.in_([row.lane for row in claimed]),
        OUTBOX.c.id.not_in([row.id for row in claimed]),
        OUTBOX.c.due_at.is_not(None),
    )
    return list(db.connection.execute(rows.order_by(OUTBOX.c.lane, OUTBOX.c.id).limit(limit)))


def record_results(
    sent: Sequence[int], failed: Sequence[tuple[int, int, datetime | None, str]], db: Executor
) -> None:
    """Delete the rows that were sent, and record the attempt on those that failed."""
    db.connection.execute(delete(OUTBOX).where(OUTBOX.c.id.in_(sent)))
    for row_id, attempts, due_at, error in failed:
        db.connection.execute(
            update(OUTBOX).where(OUTBOX.c.id == row_id).values(attempts=attempts, due_at=due_at, error=error)
        )


def dead_letters(name: str, limit: int, db: Executor) -> list[Any]:
    rows = select(OUTBOX.c.event, OUTBOX.c.error).where(OUTBOX.c.name == name, OUTBOX.c.due_at.is_(None))
    return list(db.connection.execute(rows.order_by(OUTBOX.c.id).limit(limit)))


def revive(name: str, db: Executor) -> int:
    """Make every dead letter due again, and return how many there were."""
    rows = update(OUTBOX).where(OUTBOX.c.name == name, OUTBOX.c.due_at.is_(None))
    return db.connection.execute(rows.values(due_at=utc_now(), attempts=0)).rowcount
