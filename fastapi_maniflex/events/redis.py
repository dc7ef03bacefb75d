"""A bus on a Redis stream."""

import asyncio
import secrets
from collections.abc import Awaitable
from contextlib import AsyncExitStack, suppress
from typing import Any

from fastapi_maniflex.errors import requires_extra
from fastapi_maniflex.events.broker import BrokerBus, Encoded
from fastapi_maniflex.events.bus import BATCH, TIMEOUT_SECONDS, Listener, Subscription
from fastapi_maniflex.stores.redis import raise_if_cancelled
from fastapi_maniflex.tasks import cancel_all

_LEASE_SECONDS = 10.0
# Takes or renews the lease, or with no time gives it up.
_LEAD = """
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
if ARGV[2] == '0' then redis.call('DEL', KEYS[1]) else redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]) end
return 1
"""


class RedisBus(BrokerBus):
    """The stream `name` keeps about the latest `max_events`. `options` go to `redis.asyncio.from_url`."""

    def __init__(
        self, url: str, *, name: str = "maniflex-events", max_events: int = 100_000, **options: Any
    ) -> None:
        with requires_extra("redis"):
            from redis import asyncio as redis
        super().__init__(name, options)
        self._redis: Any = redis
        self._url, self._max_events = url, max_events

    async def _connect(self, stack: AsyncExitStack) -> Any:
        usual = {"socket_timeout": TIMEOUT_SECONDS, "socket_connect_timeout": TIMEOUT_SECONDS, "protocol": 2}
        client = self._redis.from_url(self._url, **usual | self._options)
        stack.push_async_callback(client.aclose)
        await client.ping()
        for group in self._subscriptions:
            try:
                await client.xgroup_create(self._name, group, "$", mkstream=True)
            except self._redis.ResponseError as error:
                if "BUSYGROUP" not in str(error):
                    raise
        return client

    async def _write(self, client: Any, events: Encoded) -> None:
        pipeline = client.pipeline(transaction=False)
        for _, raw in events:
            pipeline.xadd(self._name, {"event": raw}, maxlen=self._max_events)
        await pipeline.execute()

    async def _consume(self, subscription: Subscription) -> None:
        """One process at a time reads for a group, which keeps the order."""
        key, token = f"{self._name}:leader:{subscription.group}", secrets.token_hex(16)
        async with self._connection() as client:

            async def lead(seconds: float = _LEASE_SECONDS) -> bool:
                return bool(await _reply(client.eval(_LEAD, 1, key, token, round(seconds * 1000))))

            while not await lead():
                await asyncio.sleep(_LEASE_SECONDS / 20)
            reading = asyncio.create_task(self._read(client, subscription))
            try:
                while not reading.done() and await lead():
                    await asyncio.wait([reading], timeout=_LEASE_SECONDS / 4)
                if reading.done():
                    reading.result()
            finally:
                await cancel_all([reading])
                with suppress(Exception):
                    await lead(0)

    async def _read(self, client: Any, subscription: Subscription) -> None:
        # Every leader has one name, so it begins with what the last one left unacknowledged.
        group, start = subscription.group, "0"
        while True:
            found = await _reply(client.xreadgroup(group, "leader", {self._name: start}, BATCH, block=1_000))
            entries = found[0][1] if found else []
            for position, fields in entries:
                async with subscription.busy:
                    # An entry that has been trimmed has no fields.
                    if fields:
                        await self._handle(subscription, fields.get(b"event", b""))
                    await client.xack(self._name, group, position)
            start = start if entries else ">"

    async def _listen(self, listener: Listener, backlog: int) -> None:
        async with self._connection() as client:
            entries = (await client.xrevrange(self._name, count=backlog))[::-1]
            listener.begin(
                [_positioned(each) for each in entries], is_all=len(entries) < min(backlog, self._max_events)
            )
            last = entries[-1][0] if entries else "0"
            while True:
                for _, entries in await _reply(client.xread({self._name: last}, BATCH, block=1_000)) or ():
                    for entry in entries:
                        listener.add(*_positioned(entry))
                    last = entries[-1][0]


async def _reply(command: Awaitable[Any]) -> Any:
    reply = await command
    raise_if_cancelled()
    return reply


def _positioned(entry: tuple[bytes, dict[bytes, bytes]]) -> tuple[str, bytes]:
    milliseconds, _, number = entry[0].partition(b"-")
    return f"{int(milliseconds):015}-{int(number):09}", entry[1].get(b"event", b"")
