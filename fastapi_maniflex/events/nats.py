"""A bus on a NATS JetStream stream."""

import asyncio
import logging
from contextlib import AsyncExitStack, suppress
from typing import Any

from fastapi_maniflex.errors import requires_extra
from fastapi_maniflex.events.broker import CONTENT_TYPE, BrokerBus, EncodedEvents
from fastapi_maniflex.events.bus import Listener, Subscription
from fastapi_maniflex.events.publisher import Undeliverable
from fastapi_maniflex.tasks import cancel_all

logger = logging.getLogger("fastapi_maniflex")

_ACK_SECONDS = 10.0
# The server counts headers towards its limit, and hangs up on a client that passes it.
_HEADER_BYTES = 512


class NatsBus(BrokerBus):
    """A bus that uses the JetStream stream `name`, whose subject is also `name`.

    A stream that the bus creates keeps `max_events` events. `options` are passed to `nats.connect`.
    """

    def __init__(
        self, url: str, *, name: str = "maniflex-events", max_events: int = 100_000, **options: Any
    ) -> None:
        with requires_extra("nats"):
            import nats
            import nats.js.api
            import nats.js.errors
        super().__init__(name, options)
        self._nats: Any = nats
        self._url = url
        self._max_events = max_events

    async def _connect(self, stack: AsyncExitStack) -> Any:
        api = self._nats.js.api
        defaults = {
            "allow_reconnect": False,
            "max_reconnect_attempts": 1,
            "reconnect_time_wait": 0,
            "error_cb": _log_error,
        }
        # A handshake that fails leaves its socket open until the client is closed.
        client = self._nats.NATS()
        stack.push_async_callback(client.close)
        await client.connect(self._url, **defaults | self._options)
        jetstream = client.jetstream()
        try:
            await jetstream.stream_info(self._name)
        except self._nats.js.errors.NotFoundError:
            await jetstream.add_stream(name=self._name, subjects=[self._name], max_msgs=self._max_events)
        for group in self._subscriptions:
            # Only one event is unacknowledged at a time, which keeps the order with any number of workers.
            config = api.ConsumerConfig(
                durable_name=group,
                deliver_policy=api.DeliverPolicy.NEW,
                ack_policy=api.AckPolicy.EXPLICIT,
                ack_wait=_ACK_SECONDS,
                max_ack_pending=1,
            )
            try:
                await jetstream.consumer_info(self._name, group)
            except self._nats.js.errors.NotFoundError:
                await jetstream.add_consumer(self._name, config)
        return client

    async def _write(self, client: Any, events: EncodedEvents) -> None:
        if any(len(raw) + _HEADER_BYTES > client.max_payload for _, raw in events):
            raise Undeliverable(f"NATS takes at most {client.max_payload} bytes")
        jetstream = client.jetstream()
        for event, raw in events:
            # JetStream drops a repeat of an id within its window.
            await jetstream.publish(
                self._name, raw, headers={"Nats-Msg-Id": event.id, "Content-Type": CONTENT_TYPE}
            )

    async def _consume(self, subscription: Subscription) -> None:
        async with self._connection() as client:
            source = await client.jetstream().pull_subscribe_bind(subscription.group, self._name)
            while True:
                try:
                    messages = await source.fetch(1, timeout=1)
                except TimeoutError:
                    continue
                for message in messages:
                    async with subscription.busy:
                        extending = asyncio.create_task(_extend_deadline(message))
                        try:
                            await self._handle(subscription, message.data)
                        finally:
                            await cancel_all([extending])
                        await message.ack_sync()

    async def _listen(self, listener: Listener, backlog: int) -> None:
        async with self._connection() as client:
            source = await client.subscribe(self._name)
            await client.flush()
            listener.begin(None)
            while True:
                with suppress(TimeoutError):
                    listener.add(None, (await source.next_msg(timeout=1)).data)


async def _extend_deadline(message: Any) -> None:
    """Keep extending a message's acknowledgement deadline, until cancelled."""
    while True:
        await asyncio.sleep(_ACK_SECONDS / 3)
        await message.in_progress()


async def _log_error(error: Exception) -> None:
    logger.debug("NATS: %r", error)
