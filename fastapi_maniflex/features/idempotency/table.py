"""Claims an idempotency key in the request's own transaction, so that it commits with the write."""

import time
from dataclasses import dataclass

from sqlalchemy import BigInteger, Column, Index, LargeBinary, MetaData, String, Table, delete, select, update

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.features.idempotency.claims import EarlierRequest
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

# Each new key removes up to this many expired ones, so expired keys cannot pile up.
_PURGE_ROWS = 10


@dataclass(frozen=True, slots=True)
class DatabaseClaim:
    """A claim that is a row of the `maniflex_idempotency` table."""

    ctx: OperationContext
    key: str
    fingerprint: str
    ttl: float

    async def acquire(self) -> EarlierRequest | None:
        return await self.ctx.unit.run(self._acquire, "write")

    async def save_response(self, response: bytes | None) -> None:
        expired = (
            select(KEYS.c.key)
            .where(KEYS.c.expires_at <= _now_ms())
            .limit(_PURGE_ROWS)
            .with_for_update(skip_locked=True)
        )

        def write(db: Executor) -> None:
            db.connection.execute(update(KEYS).where(KEYS.c.key == self.key).values(reply=response))
            if keys := db.connection.scalars(expired).all():
                db.connection.execute(delete(KEYS).where(KEYS.c.key.in_(keys)))

        await self.ctx.unit.run(write, "write")

    def _acquire(self, db: Executor) -> EarlierRequest | None:
        now = _now_ms()
        values = {"fingerprint": self.fingerprint, "reply": None, "expires_at": now + round(self.ttl * 1000)}
        # This locks an earlier row, so that it cannot be purged before it is read.
        if db.dialect.insert_or_replace(
            db.connection, KEYS, {"key": self.key, **values}, KEYS.c.expires_at <= now
        ):
            return None
        earlier = select(KEYS.c.fingerprint, KEYS.c.reply).where(KEYS.c.key == self.key)
        return EarlierRequest(*db.connection.execute(earlier).one())


def _now_ms() -> int:
    return time.time_ns() // 1_000_000
