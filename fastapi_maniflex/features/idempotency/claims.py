"""The interface for claiming an idempotency key, and its implementation on a `Store`."""

import asyncio
import os
import time
from contextlib import suppress
from typing import NamedTuple, Protocol

from fastapi_maniflex.db.connection.commits import TransactionOutcome
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.stores.base import Store, StoreUnavailable

# If a process dies, its claims expire after at most this long.
LEASE_SECONDS = 30.0
# How long a retry waits for the first request to finish.
WAIT_SECONDS = 10.0

# A stored value is a state, a fingerprint and a payload. The state includes the format's version.
_RUNNING = b"running/1"
_DONE = b"done/1"


class EarlierRequest(NamedTuple):
    """What is stored about the request that first used a key."""

    fingerprint: str
    response: bytes | None


class IdempotencyClaim(Protocol):
    """One request's exclusive use of an idempotency key."""

    async def acquire(self) -> EarlierRequest | None:
        """Claim the key and return None, or return the request that used it first.

        If that request is still running, wait for it.
        """

    async def save_response(self, response: bytes | None) -> None:
        """Save a successful response. It is kept only if the request also commits."""


class StoreClaim:
    """A claim in a `Store`: a lease that is renewed until the request's transaction ends."""

    def __init__(self, ctx: OperationContext, store: Store, key: str, fingerprint: str, ttl: float) -> None:
        self._ctx = ctx
        self._store = store
        self._key = f"idempotency:{key}"
        self._fingerprint = fingerprint
        self._ttl = ttl
        self._lease = self._encode(_RUNNING, os.urandom(16))
        self._response = b""
        self._renewal_task: asyncio.Task[None] | None = None

    async def acquire(self) -> EarlierRequest | None:
        deadline = time.monotonic() + WAIT_SECONDS
        pause = 0.01
        while True:
            stored = await self._store._compare_and_swap(self._key, None, self._lease, LEASE_SECONDS)
            if stored is None or stored == self._lease:
                break
            state, fingerprint, payload = stored.split(b" ", 2)
            if state != _RUNNING or fingerprint.decode() != self._fingerprint:
                return EarlierRequest(fingerprint.decode(), payload if state == _DONE else None)
            if time.monotonic() > deadline:
                message = "the first request with this key is still running"
                raise ApiError(409, "IDEMPOTENCY_IN_PROGRESS", message, headers={"Retry-After": "1"})
            await asyncio.sleep(pause)
            pause = min(pause * 2, 0.25)
        self._renewal_task = asyncio.create_task(self._renew())
        self._ctx.shared.on_end.append(self._finish)
        return None

    async def save_response(self, response: bytes | None) -> None:
        self._response = response or b""

    async def _renew(self) -> None:
        while True:
            await asyncio.sleep(LEASE_SECONDS / 3)
            with suppress(StoreUnavailable):
                await self._store._compare_and_swap(self._key, self._lease, self._lease, LEASE_SECONDS)

    async def _finish(self, outcome: TransactionOutcome) -> None:
        """Release the key after a rollback, and otherwise mark it as done."""
        if self._renewal_task is not None:
            self._renewal_task.cancel()
        if outcome is TransactionOutcome.ROLLED_BACK:
            await self._store._compare_and_swap(self._key, self._lease, None, LEASE_SECONDS)
        else:
            # If the outcome is unknown, store no response: a retry must neither write nor report success.
            response = self._response if outcome is TransactionOutcome.COMMITTED else b""
            await self._store._put([self._key], self._encode(_DONE, response), self._ttl)

    def _encode(self, state: bytes, payload: bytes) -> bytes:
        return b" ".join([state, self._fingerprint.encode(), payload])
