"""The brokers of the bus tests. Each gives a function that makes a bus, and a way to cut it off."""

import asyncio
import os
import signal
import socket
import subprocess
import threading
import uuid
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from urllib.parse import urlsplit

import aio_pika
import nats
import redis

from fastapi_maniflex.events import KafkaBus, NatsBus, RabbitBus, RedisBus
from tests.support.servers import REDIS_URL, is_listening, process, require_service

NATS_URL = os.environ.get("TEST_NATS_URL", "nats://127.0.0.1:4222")
RABBIT_URL = os.environ.get("TEST_RABBITMQ_URL", "amqp://guest:guest@127.0.0.1:5672/")
GROUPS = ("one", "two", "dead")

_MOCK_KAFKA = """
import confluent_kafka, sys
producer = confluent_kafka.Producer({"test.mock.num.brokers": 1, "log_level": 3})
(broker,) = producer.list_topics(timeout=10).brokers.values()
print(f"{broker.host}:{broker.port}", flush=True)
sys.stdin.read()
"""


class Cable:
    """Passes connections on to a local port, unless it is cut."""

    def __init__(self, url):
        parts = urlsplit(url)
        if not is_listening(parts.port):
            require_service(f"Nothing listens at {parts.scheme}://{parts.hostname}:{parts.port}: start it")
        self._target, self._ends, self._is_cut = (parts.hostname, parts.port), [], False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = url.replace(
            f"{parts.hostname}:{parts.port}", f"127.0.0.1:{self._listener.getsockname()[1]}"
        )
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                if self._is_cut:
                    near.close()
                    continue
                far = socket.create_connection(self._target)
                self._ends += [near, far]
                for pair in (near, far), (far, near):
                    pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=pair, daemon=True).start()

    def _carry(self, source, target):
        with suppress(OSError):
            while piece := source.recv(65536):
                target.sendall(piece)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def _drop(self, ends):
        for end in ends:
            with suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def cut(self):
        self._is_cut = True
        self._drop(self._ends)
        yield
        self._is_cut = False

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._drop([self._listener, *self._ends])


async def _forget_redis(name):
    with redis.Redis.from_url(REDIS_URL) as client:
        client.delete(name, *client.scan_iter(f"{name}:*"))


async def _forget_nats(name):
    client = await nats.connect(NATS_URL)
    with suppress(nats.js.errors.NotFoundError):
        await client.jetstream().delete_stream(name)
    await client.close()


async def _forget_rabbit(name):
    async with await aio_pika.connect(RABBIT_URL) as connection:
        channel = await connection.channel()
        for group in GROUPS:
            await channel.queue_delete(f"{name}.{group}")
        await channel.exchange_delete(name)


_SERVICES = {
    "redis": (RedisBus, REDIS_URL, _forget_redis),
    "nats": (NatsBus, NATS_URL, _forget_nats),
    "rabbit": (RabbitBus, RABBIT_URL, _forget_rabbit),
}
KINDS = (*_SERVICES, "kafka")


@contextmanager
def running_broker(kind):
    name = f"maniflex-test-{uuid.uuid4().hex}"
    if kind != "kafka":
        cls, url, forget = _SERVICES[kind]
        with Cable(url) as cable:
            try:
                yield SimpleNamespace(
                    bus=lambda: cls(cable.url, name=name), cut=cable.cut, url=cable.url, name=name
                )
            finally:
                asyncio.run(forget(name))
        return
    # librdkafka's own mock cluster, which speaks Kafka's protocol.
    with process("-c", _MOCK_KAFKA, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as cluster:
        address = cluster.stdout.readline().strip()

        @contextmanager
        def freeze():
            cluster.send_signal(signal.SIGSTOP)
            try:
                yield
            finally:
                cluster.send_signal(signal.SIGCONT)

        yield SimpleNamespace(bus=lambda: KafkaBus(address, name=name), cut=freeze)
