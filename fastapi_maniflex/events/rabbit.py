"""A bus on a RabbitMQ exchange."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, aclosing
from typing import Any

from fastapi_maniflex.errors import requires_extra
from fastapi_maniflex.events.broker import CONTENT_TYPE, BrokerBus, EncodedEvents
from fastapi_maniflex.events.bus import BATCH_SIZE, Listener, Subscription
from fastapi_maniflex.events.publisher import Undeliverable

# The default size limit of RabbitMQ 4, which closes the channel when a message is larger.
_MAX_BYTES = 16 * 1024 * 1024


class RabbitBus(BrokerBus):
    """A bus that uses the RabbitMQ topic exchange `name`.

    A group's queue is `name.group`. `options` are passed to `aio_pika.connect`.
    """

    def __init__(self, url: str, *, name: str = "maniflex-events", **options: Any) -> None:
        with requires_extra("rabbitmq"):
            import aio_pika
        super().__init__(name, options)
        self._pika: Any = aio_pika
        self._url = url

    async def _connect(self, stack: AsyncExitStack) -> Any:
        connection = await self._pika.connect(self._url, **self._options)
        stack.push_async_callback(connection.close)
        channel = await connection.channel(publisher_confirms=True)
        exchange = await channel.declare_exchange(self._name, "topic", durable=True)
        for group in self._subscriptions:
            # A single active consumer keeps the order.
            # A glob cannot be expressed as a binding key, so each queue receives every event.
            arguments = {"x-single-active-consumer": True}
            queue = await channel.declare_queue(f"{self._name}.{group}", durable=True, arguments=arguments)
            await queue.bind(exchange, "#")
        return connection, exchange

    async def _write(self, client: Any, events: EncodedEvents) -> None:
        if any(len(raw) > _MAX_BYTES for _, raw in events):
            raise Undeliverable(f"RabbitMQ takes at most {_MAX_BYTES} bytes")
        _, exchange = client
        for event, raw in events:
            message = self._pika.Message(raw, content_type=CONTENT_TYPE, message_id=event.id, delivery_mode=2)
            routing_key = event.type.encode()[:255].decode(errors="ignore")
            await exchange.publish(message, routing_key, mandatory=False)

    async def _consume(self, subscription: Subscription) -> None:
        async with self._connection() as (connection, _), connection.channel() as channel:
            await channel.set_qos(prefetch_count=1)
            queue = await channel.get_queue(f"{self._name}.{subscription.group}")
            async with aclosing(_messages(channel, queue)) as messages:
                async for message in messages:
                    async with subscription.busy:
                        await self._handle(subscription, message.body)
                        await message.ack()

    async def _listen(self, listener: Listener, backlog: int) -> None:
        async with self._connection() as (connection, _), connection.channel() as channel:
            await channel.set_qos(prefetch_count=BATCH_SIZE)
            queue = await channel.declare_queue(exclusive=True, auto_delete=True)
            await queue.bind(self._name, "#")
            listener.begin(None)
            async with aclosing(_messages(channel, queue)) as messages:
                async for message in messages:
                    listener.add(None, message.body)
                    await message.ack()


async def _messages(channel: Any, queue: Any) -> AsyncGenerator[Any]:
    """Yield a queue's messages. Raise when the channel closes or the broker cancels the consumer."""
    arrived: asyncio.Queue[Any] = asyncio.Queue()
    tag = await queue.consume(arrived.put)
    consumers = (await channel.get_underlay_channel()).consumers
    while not channel.is_closed and tag in consumers:
        try:
            async with asyncio.timeout(1):
                message = await arrived.get()
        except TimeoutError:
            continue
        yield message
    raise ConnectionError("the channel has closed")
