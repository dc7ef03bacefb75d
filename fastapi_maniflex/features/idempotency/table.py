"""Claims an idempotency key in the request's own transaction, so that it commits with the write."""

import time
from dataclasses import dataclass
from typing import Any

from sqlalchemy import BigInteger, Column, Index, LargeBinary, MetaData, String, Table, delete, select, update
from sqlalchemy.dialects import postgresql, sqlite

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.features.idempotency.claims import Earlier
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

KEYS = Table(
    "maniflex_idempotency",
    MetaData(),
    Column("key", String(64), primary_key=True),
    Column("fingerprint", String(64), nullable=False),
    Column("reply", LargeBinary),
    # In milliseconds since 1970.
    Column("expires_at", BigInteger, nullable=False),
    Index("ix_maniflex_idempotency_expires_at", "expires_at"),
)

# Each new key removes up to this many expired ones, so the table cannot outgrow what is live.
_SWEPT = 10


@dataclass(frozen=True, slots=True)
class DatabaseClaim:
    ctx: OperationContext
    key: str
    fingerprint: str
    ttl: float

    async def take(self) -> Earlier | None:
        return await self.ctx.unit.run(self._take, "write")

    async def keep(self, reply: bytes | None) -> None:
        expired = (
            select(KEYS.c.key)
            .where(KEYS.c.expires_at <= _now())
            .limit(_SWEPT)
            .with_for_update(skip_locked=True)
        )

        def write(db: Executor) -> None:
            db.connection.execute(update(KEYS).where(KEYS.c.key == self.key).values(reply=reply))
            db.connection.execute(delete(KEYS).where(KEYS.c.key.in_(expired)))

        await self.ctx.unit.run(write, "write")

    def _take(self, db: Executor) -> Earlier | None:
        now, dialect = _now(), postgresql if db.dialect.name == "postgresql" else sqlite
        values = {"fingerprint": self.fingerprint, "reply": None, "expires_at": now + round(self.ttl * 1000)}
        # It waits for a transaction that has the same key, and then locks that row, so it cannot be swept.
        claim: Any = dialect.insert(KEYS).values(key=self.key, **values)
        claim = claim.on_conflict_do_update(
            index_elements=[KEYS.c.key], set_=values, where=KEYS.c.expires_at <= now
        )
        if db.connection.execute(claim.returning(KEYS.c.key)).all():
            return None
        return Earlier(
            *db.connection.execute(
                select(KEYS.c.fingerprint, KEYS.c.reply).where(KEYS.c.key == self.key)
            ).one()
        )


def _now() -> int:
    return time.time_ns() // 1_000_000
