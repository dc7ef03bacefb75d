"""One contract for every bus."""

import asyncio
import gc
from contextlib import nullcontext, suppress
from types import SimpleNamespace

import pytest
from fastapi import FastAPI
from redis.asyncio import Redis

from fastapi_maniflex import ConfigurationError, Maniflex
from fastapi_maniflex.events import Event, KafkaBus, MemoryBus, Outbox
from fastapi_maniflex.realtime.hub import Hub
from tests.support.brokers import KINDS, running_broker
from tests.support.servers import soon

pytestmark = [pytest.mark.anyio, pytest.mark.usefixtures("quick")]


@pytest.fixture(params=["memory", *KINDS])
def broker(request):
    if request.param == "memory":
        yield SimpleNamespace(bus=MemoryBus)
    else:
        with running_broker(request.param) as broker:
            yield broker


real = pytest.mark.parametrize("broker", KINDS, indirect=True)


def event(number, type="order.placed"):
    return Event(type=type, data=number, partitionkey="one")


def collector(bus, group="one", pattern="*"):
    got = []

    @bus.subscribe(pattern, group=group)
    async def collect(event):
        got.append(event.data)

    return got


async def test_each_group_gets_what_it_matches_in_order_and_a_failure_is_retried_and_then_buried(broker):
    bus, tries = broker.bus(), []
    orders, dead = collector(bus, "one", "order.*"), collector(bus, "dead", "maniflex.dead_letter")

    @bus.subscribe("*", group="two", attempts=2)
    def flaky(event):
        tries.append(event.data)
        if event.data == "bad" or tries == [0]:
            raise ValueError("secret")

    async with bus:
        sent = [event(0), event("bad", "user.left"), event({"é": None})]
        for each in sent:
            await bus.publish(each)
        await soon(lambda: len(orders) == 2 and len(tries) == 5 and dead)
    assert (orders, tries) == ([0, {"é": None}], [0, 0, "bad", "bad", {"é": None}])
    (letter,) = dead
    assert (letter["group"], letter["error"], Event(**letter["event"])) == ("two", "ValueError", sent[1])


@pytest.mark.parametrize("broker", ["redis"], indirect=True)
@pytest.mark.parametrize("command", ["eval", "xreadgroup"])
async def test_a_bus_stops_though_the_redis_client_drops_its_cancellation(broker, monkeypatch, command):
    usual, is_sending = getattr(Redis, command), asyncio.Event()

    async def deaf_once(*arguments, **options):
        if not is_sending.is_set():
            is_sending.set()
            with suppress(asyncio.CancelledError):
                await asyncio.Event().wait()
        return await usual(*arguments, **options)

    monkeypatch.setattr(Redis, command, deaf_once)
    bus = broker.bus()
    collector(bus)
    async with asyncio.timeout(10), bus:
        await is_sending.wait()


@real
async def test_a_group_shares_its_events_and_keeps_those_that_came_while_it_was_away(broker):
    first, second, sender = (broker.bus() for _ in range(3))
    shares = collector(first), collector(second)
    async with first:
        pass
    async with sender:
        for n in range(20):
            await sender.publish(event(n))
    # The mock of Kafka refuses a second member's SyncGroup if it comes after the leader's.
    async with nullcontext() if isinstance(first, KafkaBus) else first, second:
        await soon(lambda: sum(map(len, shares)) >= 20)
        await asyncio.sleep(0.3)
    assert sorted(shares[0] + shares[1]) == list(range(20)) and all(each == sorted(each) for each in shares)


@real
async def test_an_event_whose_handler_is_stopped_goes_to_another(broker):
    dying, heir, began = broker.bus(), broker.bus(), asyncio.Event()
    got = collector(heir)

    @dying.subscribe("*", group="one")
    async def hang(event):
        began.set()
        await asyncio.Future()

    with pytest.raises(TimeoutError):
        async with asyncio.timeout(30) as deadline, dying:
            await dying.publish(event(1))
            await began.wait()
            deadline.reschedule(asyncio.get_running_loop().time() + 0.1)
    async with heir:
        await soon(lambda: got == [1])


@real
# aiokafka leaves a connection that it was making to the garbage collector.
@pytest.mark.filterwarnings("ignore::ResourceWarning")
async def test_an_outbox_loses_nothing_while_the_broker_is_cut_off(broker, sqlite_url, caplog):
    bus = broker.bus()
    got, outbox = collector(bus), Outbox(bus, attempts=1)
    mfx = Maniflex(sqlite_url, auto_migrate=True).use(outbox)
    hub = Hub.of(mfx._runtime, bus)
    async with mfx.lifespan(FastAPI()):
        await outbox.publish(event(0))
        await soon(lambda: got == [0] and hub._items)
        with broker.cut():
            for n in range(1, 6):
                await outbox.publish(event(n))
            await soon(lambda: "The outbox events is held up" in caplog.text)
        await soon(lambda: 5 in got)
        assert list(dict.fromkeys(got)) == list(range(6))

        # Every process listens again too.
        while all(item.event.data != "again" for item in hub._items.values()):
            await outbox.publish(event("again"))
            await asyncio.sleep(0.3)
        assert await outbox.dead_letters() == []
    gc.collect()


@pytest.mark.parametrize("broker", ["nats", "kafka"], indirect=True)
async def test_an_event_that_the_broker_will_never_take_is_a_dead_letter(broker, sqlite_url):
    bus = broker.bus()
    got, outbox = collector(bus), Outbox(bus, attempts=1)
    async with Maniflex(sqlite_url, auto_migrate=True).use(outbox).lifespan(FastAPI()):
        for data in "x" * 1_100_000, 1:
            await outbox.publish(event(data))
        await soon(lambda: got == [1])
        assert [len(each.event.data) for each in await outbox.dead_letters()] == [1_100_000]


@pytest.mark.parametrize("broker", ["redis"], indirect=True)
async def test_a_message_that_is_no_event_is_buried_and_an_outage_raises(broker):
    bus = broker.bus()
    got, dead = collector(bus), collector(bus, "dead", "maniflex.dead_letter")
    async with bus:
        async with bus._connection() as client:
            await client.xadd(broker.name, {"event": b"\xff{"})
        await bus.publish(event(1))
        await soon(lambda: got == [1] and dead)
        with broker.cut(), pytest.raises(OSError):
            await bus.publish(event(2))
    assert dead[0]["error"] == "it is not an event"


async def test_a_bad_subscription_is_refused():
    bus = MemoryBus()
    collector(bus)
    for patterns, group in (["*"], "one"), ([], "x"), (["a b"], "x"), (["*"], None):
        with pytest.raises(ConfigurationError):
            bus.subscribe(*patterns, group=group)(lambda event: None)
