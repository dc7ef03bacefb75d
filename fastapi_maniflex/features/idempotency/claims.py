"""Claims an idempotency key in a store that is apart from the database."""

import asyncio
import os
import time
from contextlib import suppress
from typing import NamedTuple, Protocol

from fastapi_maniflex.db.connection.unit_of_work import TransactionOutcome
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.stores.base import Store, StoreUnavailable

# A claim outlives its process by this long at most.
LEASE_SECONDS = 30.0
WAIT_SECONDS = 10.0

# The first word of a value, which has its format's number.
_RUNNING, _DONE = b"running/1", b"done/1"


class Earlier(NamedTuple):
    fingerprint: str
    reply: bytes | None


class Claim(Protocol):
    async def take(self) -> Earlier | None:
        """None if this request is the first. It waits for one that is still running."""

    async def keep(self, reply: bytes | None) -> None:
        """The request has succeeded. This holds only if it also commits."""


class StoreClaim:
    def __init__(self, ctx: OperationContext, store: Store, key: str, fingerprint: str, ttl: float) -> None:
        self._ctx, self._store, self._key, self._fingerprint, self._ttl = (
            ctx,
            store,
            f"idempotency:{key}",
            fingerprint,
            ttl,
        )
        self._mine = self._value(_RUNNING, os.urandom(16))
        self._reply = b""
        self._renewing: asyncio.Task[None] | None = None

    async def take(self) -> Earlier | None:
        give_up, pause = time.monotonic() + WAIT_SECONDS, 0.01
        while (
            found := await self._store._compare_and_swap(self._key, None, self._mine, LEASE_SECONDS)
        ) not in (
            None,
            self._mine,
        ):
            state, fingerprint, rest = (found or b"").split(b" ", 2)
            if state != _RUNNING or fingerprint.decode() != self._fingerprint:
                return Earlier(fingerprint.decode(), rest if state == _DONE else None)
            if time.monotonic() > give_up:
                message = "the first request with this key is still running"
                raise ApiError(409, "IDEMPOTENCY_IN_PROGRESS", message, headers={"Retry-After": "1"})
            await asyncio.sleep(pause)
            pause = min(pause * 2, 0.25)
        self._renewing = asyncio.create_task(self._renew())
        self._ctx.shared.on_end.append(self._settle)
        return None

    async def keep(self, reply: bytes | None) -> None:
        self._reply = reply or b""

    async def _renew(self) -> None:
        while True:
            await asyncio.sleep(LEASE_SECONDS / 3)
            with suppress(StoreUnavailable):
                await self._store._compare_and_swap(self._key, self._mine, self._mine, LEASE_SECONDS)

    async def _settle(self, outcome: TransactionOutcome) -> None:
        if self._renewing is not None:
            self._renewing.cancel()
        if outcome is TransactionOutcome.ROLLED_BACK:
            await self._store._compare_and_swap(self._key, self._mine, None, LEASE_SECONDS)
        else:
            # Where it is not known, a retry must neither write again nor be told of a success.
            reply = self._reply if outcome is TransactionOutcome.COMMITTED else b""
            await self._store._put([self._key], self._value(_DONE, reply), self._ttl)

    def _value(self, state: bytes, rest: bytes) -> bytes:
        return b" ".join([state, self._fingerprint.encode(), rest])
