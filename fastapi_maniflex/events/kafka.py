"""A bus on a Kafka topic."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

from fastapi_maniflex.errors import requires_extra
from fastapi_maniflex.events.broker import CONTENT_TYPE, BrokerBus, Encoded
from fastapi_maniflex.events.bus import TIMEOUT_SECONDS, Listener, Subscription
from fastapi_maniflex.events.publisher import Undeliverable

_SESSION_SECONDS = 10.0


class KafkaBus(BrokerBus):
    """`name` is the topic, and a group's id is `name.group`. `options` go to each aiokafka client."""

    def __init__(self, servers: str, *, name: str = "maniflex-events", **options: Any) -> None:
        with requires_extra("kafka"):
            import aiokafka
            import aiokafka.errors
        super().__init__(name, {"bootstrap_servers": servers, **options})
        self._kafka: Any = aiokafka

    async def _connect(self, stack: AsyncExitStack) -> Any:
        usual = {"enable_idempotence": True, "request_timeout_ms": TIMEOUT_SECONDS * 1000}
        producer = self._kafka.AIOKafkaProducer(**usual | self._options)
        stack.push_async_callback(_stop, producer)
        await producer.start()
        partitions = await self._partitions(producer)
        for group in self._subscriptions:
            async with self._consumer(group) as consumer:
                # A new group begins now, rather than when it has joined or with all that the topic holds.
                consumer.assign(partitions)
                if new := [each for each in partitions if await consumer.committed(each) is None]:
                    # A group that has members takes no commit from outside, and needs none.
                    with suppress(self._kafka.errors.CommitFailedError):
                        await consumer.commit(await consumer.end_offsets(new))
        return producer

    async def _partitions(self, producer: Any) -> list[Any]:
        return [
            self._kafka.TopicPartition(self._name, each) for each in await producer.partitions_for(self._name)
        ]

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

    async def _write(self, client: Any, events: Encoded) -> None:
        headers, sent = [("content-type", CONTENT_TYPE.encode())], []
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
                    # After a rebalance, the partition's new owner handles it again.
                    with suppress(self._kafka.errors.CommitFailedError, self._kafka.errors.IllegalStateError):
                        await consumer.commit(
                            {self._kafka.TopicPartition(self._name, message.partition): message.offset + 1}
                        )

    async def _listen(self, listener: Listener, backlog: int) -> None:
        async with self._connection() as producer, self._consumer(None) as consumer:
            consumer.assign(partitions := await self._partitions(producer))
            for partition, offset in (await consumer.end_offsets(partitions)).items():
                consumer.seek(partition, offset)
            listener.begin(None)
            async for message in consumer:
                listener.add(None, message.value or b"")


async def _stop(producer: Any) -> None:
    """`stop` waits for what is unsent, and would deliver it late, after newer events."""
    with suppress(TimeoutError):
        async with asyncio.timeout(1):
            await producer.stop()
    if (sending := producer._sender.sender_task) is not None:
        sending.cancel()
    await producer.client.close()
