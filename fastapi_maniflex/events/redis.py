"""A bus on a Redis stream."""

import asyncio
import secrets
from collections.abc import Awaitable
from contextlib import AsyncExitStack, suppress
from typing import Any

from fastapi_maniflex.errors import requires_extra
from fastapi_maniflex.events.broker import BrokerBus, EncodedEvents
from fastapi_maniflex.events.bus import BATCH_SIZE, TIMEOUT_SECONDS, Listener, Subscription
from fastapi_maniflex.stores.redis import raise_if_cancelled
from fastapi_maniflex.tasks import cancel_all

_LEASE_SECONDS = 10.0
# Takes or renews the lease that makes a process its group's leader. A duration of 0 releases it.
_LEASE_SCRIPT = """
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
if ARGV[2] == '0' then redis.call('DEL', KEYS[1]) else redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]) end
return 1
"""


class RedisBus(BrokerBus):
    """A bus that uses the Redis stream `name`, which keeps roughly the latest `max_events` events.

    `options` are passed to `redis.asyncio.from_url`.
    """

    def __init__(
        self, url: str, *, name: str = "maniflex-events", max_events: int = 100_000, **options: Any
    ) -> None:
        with requires_extra("redis"):
            from redis import asyncio as redis
        super().__init__(name, options)
        self._redis: Any = redis
        self._url = url
        self._max_events = max_events

    async def _connect(self, stack: AsyncExitStack) -> Any:
        defaults = {
            "socket_timeout": TIMEOUT_SECONDS,
            "socket_connect_timeout": TIMEOUT_SECONDS,
            "protocol": 2,
        }
        client = self._redis.from_url(self._url, **defaults | self._options)
        stack.push_async_callback(client.aclose)
        await client.ping()
        for group in self._subscriptions:
            try:
                await client.xgroup_create(self._name, group, "$", mkstream=True)
            except self._redis.ResponseError as error:
                if "BUSYGROUP" not in str(error):
                    raise
        return client

    async def _write(self, client: Any, events: EncodedEvents) -> None:
        pipeline = client.pipeline(transaction=False)
        for _, raw in events:
            pipeline.xadd(self._name, {"event": raw}, maxlen=self._max_events)
        await pipeline.execute()

    async def _consume(self, subscription: Subscription) -> None:
        """Become the group's leader, and read its events for as long as the lease is held.

        Only one process at a time reads for a group, which keeps the order.
        """
        key = f"{self._name}:leader:{subscription.group}"
        token = secrets.token_hex(16)
        async with self._connection() as client:

            async def hold_lease(seconds: float = _LEASE_SECONDS) -> bool:
                return bool(await _execute(client.eval(_LEASE_SCRIPT, 1, key, token, round(seconds * 1000))))

            while not await hold_lease():
                await asyncio.sleep(_LEASE_SECONDS / 20)
            reading = asyncio.create_task(self._read(client, subscription))
            try:
                while not reading.done() and await hold_lease():
                    await asyncio.wait([reading], timeout=_LEASE_SECONDS / 4)
                if reading.done():
                    reading.result()
            finally:
                await cancel_all([reading])
                with suppress(Exception):
                    await hold_lease(0)

    async def _read(self, client: Any, subscription: Subscription) -> None:
        # All leaders share a consumer name, so a new one starts with what the last one left unacknowledged.
        group = subscription.group
        start = "0"
        while True:
            streams = await _execute(
                client.xreadgroup(group, "leader", {self._name: start}, BATCH_SIZE, block=1_000)
            )
            entries = streams[0][1] if streams else []
            for position, fields in entries:
                async with subscription.busy:
                    # An entry that has been trimmed has no fields.
                    if fields:
                        await self._handle(subscription, fields.get(b"event", b""))
                    await client.xack(self._name, group, position)
            if not entries:
                start = ">"

    async def _listen(self, listener: Listener, backlog: int) -> None:
        async with self._connection() as client:
            entries = (await client.xrevrange(self._name, count=backlog))[::-1]
            is_complete = len(entries) < min(backlog, self._max_events)
            listener.begin([_parse_entry(entry) for entry in entries], is_complete=is_complete)
            last = entries[-1][0] if entries else "0"
            while True:
                streams = await _execute(client.xread({self._name: last}, BATCH_SIZE, block=1_000))
                for _, entries in streams or ():
                    for entry in entries:
                        listener.add(*_parse_entry(entry))
                    last = entries[-1][0]


async def _execute(command: Awaitable[Any]) -> Any:
    """Await a Redis command, and raise any cancellation that the client swallowed meanwhile."""
    result = await command
    raise_if_cancelled()
    return result


def _parse_entry(entry: tuple[bytes, dict[bytes, bytes]]) -> tuple[str, bytes]:
    """Return a stream entry's position, padded so that it sorts as text, and its event's JSON."""
    milliseconds, _, number = entry[0].partition(b"-")
    return f"{int(milliseconds):015}-{int(number):09}", entry[1].get(b"event", b"")
