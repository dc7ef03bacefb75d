"""Events, and the buses that carry them."""

from fastapi_maniflex.events.bus import Bus
from fastapi_maniflex.events.emit import Emit
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.events.kafka import KafkaBus
from fastapi_maniflex.events.memory import MemoryBus
from fastapi_maniflex.events.nats import NatsBus
from fastapi_maniflex.events.outbox import DeadLetter, Outbox
from fastapi_maniflex.events.rabbit import RabbitBus
from fastapi_maniflex.events.redis import RedisBus

__all__ = [
    "Bus",
    "DeadLetter",
    "Emit",
    "Event",
    "KafkaBus",
    "MemoryBus",
    "NatsBus",
    "Outbox",
    "RabbitBus",
    "RedisBus",
]
