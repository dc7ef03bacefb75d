"""The outbox's table and its statements. This is a stored format."""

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
    Update,
    bindparam,
    delete,
    exists,
    insert,
    select,
    update,
)
from sqlmodel.sql.sqltypes import UTCDateTime

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.model.mixins import utc_now

OUTBOX = Table(
    "maniflex_outbox",
    MetaData(),
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("name", String(100), nullable=False),
    # A digest of the event's partition key. A row is written under its record's lock, so ids have its order.
    Column("lane", String(32), nullable=False),
    Column("event", Text, nullable=False),
    Column("attempts", Integer, nullable=False),
    # When it may next be tried. Null for a dead letter.
    Column("due_at", UTCDateTime),
    Column("error", Text),
    Index("ix_maniflex_outbox_due", "name", "due_at"),
    Index("ix_maniflex_outbox_lane", "name", "lane", "id"),
    # Or a relay that is late could remove a new row which had taken its row's id.
    sqlite_autoincrement=True,
)

_ADD = (
    insert(OUTBOX)
    .values({name: bindparam(f"new_{name}") for name in ("name", "lane", "event", "attempts", "due_at")})
    .inline()
)
_ROW = (OUTBOX.c.id, OUTBOX.c.lane, OUTBOX.c.event, OUTBOX.c.attempts)
_ahead = OUTBOX.alias()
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


def claim(name: str, most: int, lease: float, db: Executor) -> list[Any]:
    """The first row of each lane. If this process dies, they are due again when the lease ends."""
    now = utc_now()
    due = db.connection.execute(
        _DUE.with_for_update(skip_locked=True, of=OUTBOX), {"outbox": name, "now": now, "most": most}
    )
    return sorted(db.connection.execute(_leasing(due.scalars().all(), lease).returning(*_ROW)).all())


def renew(keys: Sequence[int], lease: float, db: Executor) -> None:
    db.connection.execute(_leasing(keys, lease))


def _leasing(keys: Sequence[int], lease: float) -> Update:
    return update(OUTBOX).where(OUTBOX.c.id.in_(keys)).values(due_at=utc_now() + timedelta(seconds=lease))


def behind(name: str, firsts: Sequence[Any], most: int, db: Executor) -> list[Any]:
    """The next rows of claimed lanes. Nobody else takes them while the first one stands."""
    rows = select(*_ROW).where(
        OUTBOX.c.name == name,
        OUTBOX.c.lane.in_([row.lane for row in firsts]),
        OUTBOX.c.id.not_in([row.id for row in firsts]),
        OUTBOX.c.due_at.is_not(None),
    )
    return list(db.connection.execute(rows.order_by(OUTBOX.c.lane, OUTBOX.c.id).limit(most)))


def conclude(
    sent: Sequence[int], failed: Sequence[tuple[int, int, datetime | None, str]], db: Executor
) -> None:
    db.connection.execute(delete(OUTBOX).where(OUTBOX.c.id.in_(sent)))
    for key, attempts, due_at, error in failed:
        db.connection.execute(
            update(OUTBOX).where(OUTBOX.c.id == key).values(attempts=attempts, due_at=due_at, error=error)
        )


def dead(name: str, most: int, db: Executor) -> list[Any]:
    rows = select(OUTBOX.c.event, OUTBOX.c.error).where(OUTBOX.c.name == name, OUTBOX.c.due_at.is_(None))
    return list(db.connection.execute(rows.order_by(OUTBOX.c.id).limit(most)))


def revive(name: str, db: Executor) -> int:
    rows = update(OUTBOX).where(OUTBOX.c.name == name, OUTBOX.c.due_at.is_(None))
    return db.connection.execute(rows.values(due_at=utc_now(), attempts=0)).rowcount
