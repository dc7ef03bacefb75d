"""A bus on a Kafka topic."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

from fastapi_maniflex.errors import requires_extra
from fastapi_maniflex.events.broker import CONTENT_TYPE, BrokerBus, EncodedEvents
from fastapi_maniflex.events.bus import TIMEOUT_SECONDS, Listener, Subscription
from fastapi_maniflex.events.publisher import Undeliverable

_SESSION_SECONDS = 10.0


class KafkaBus(BrokerBus):
    """A bus that uses the Kafka topic `name`.

    A group's id in Kafka is `name.group`. `options` are passed to each aiokafka client.
    """

    def __init__(self, servers: str, *, name: str = "maniflex-events", **options: Any) -> None:
        with requires_extra("kafka"):
            import aiokafka
            import aiokafka.errors
        super().__init__(name, {"bootstrap_servers": servers, **options})
        self._kafka: Any = aiokafka

    async def _connect(self, stack: AsyncExitStack) -> Any:
        defaults = {"enable_idempotence": True, "request_timeout_ms": TIMEOUT_SECONDS * 1000}
        producer = self._kafka.AIOKafkaProducer(**defaults | self._options)
        stack.push_async_callback(_stop_producer, producer)
        await producer.start()
        partitions = await self._partitions(producer)
        for group in self._subscriptions:
            async with self._consumer(group) as consumer:
                # Start a new group at the current end, not at its first join or at the topic's beginning.
                consumer.assign(partitions)
                new = [partition for partition in partitions if await consumer.committed(partition) is None]
                if new:
                    # A group that has members rejects a commit from outside, and needs none.
                    with suppress(self._kafka.errors.CommitFailedError):
                        await consumer.commit(await consumer.end_offsets(new))
        return producer

    async def _partitions(self, producer: Any) -> list[Any]:
        numbers = await producer.partitions_for(self._name)
        return [self._kafka.TopicPartition(self._name, number) for number in numbers]

    @asynccontextmanager
    async def _consumer(self, group: str | None, *topics: str) -> AsyncIterator[Any]:
        consumer = self._kafka.AIOKafkaConsumer(
            *topics,
            group_id=group and f"{self._name}.{group}",
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            session_timeout_ms=round(_SESSION_SECONDS * 1000),
            heartbeat_interval_ms=round(_SESSION_SECONDS * 100),
            **self._options,
        )
        try:
            await consumer.start()
            yield consumer
        finally:
            await consumer.stop()

    async def _write(self, client: Any, events: EncodedEvents) -> None:
        headers = [("content-type", CONTENT_TYPE.encode())]
        sent = []
        try:
            try:
                for event, raw in events:
                    key = (event.partitionkey or event.type).encode()
                    sent.append(await client.send(self._name, raw, key, headers=headers))
            finally:
                await asyncio.gather(*sent)
        except self._kafka.errors.MessageSizeTooLargeError:
            raise Undeliverable("it is larger than Kafka takes") from None

    async def _consume(self, subscription: Subscription) -> None:
        async with self._connection(), self._consumer(subscription.group, self._name) as consumer:
            async for message in consumer:
                async with subscription.busy:
                    await self._handle(subscription, message.value or b"")
                    # After a rebalance, the partition's new owner handles the event again.
                    with suppress(self._kafka.errors.CommitFailedError, self._kafka.errors.IllegalStateError):
                        partition = self._kafka.TopicPartition(self._name, message.partition)
                        await consumer.commit({partition: message.offset + 1})

    async def _listen(self, listener: Listener, backlog: int) -> None:
        async with self._connection() as producer, self._consumer(None) as consumer:
            partitions = await self._partitions(producer)
            consumer.assign(partitions)
            for partition, offset in (await consumer.end_offsets(partitions)).items():
                consumer.seek(partition, offset)
            listener.begin(None)
            async for message in consumer:
                listener.add(None, message.value or b"")


async def _stop_producer(producer: Any) -> None:
    """Stop a producer, and drop what it has not sent within a second.

    `producer.stop()` alone waits for unsent events, and would deliver them late, after newer ones.
    """
    with suppress(TimeoutError):
        async with asyncio.timeout(1):
            await producer.stop()
    if (sending := producer._sender.sender_task) is not None:
        sending.cancel()
    await producer.client.close()
