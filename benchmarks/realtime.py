"""Many clients at once, and one that does not read."""

import asyncio
import json
import resource
import socket
import time
from contextlib import AsyncExitStack

from websockets.asyncio.client import connect

from benchmarks.databases import new_database
from benchmarks.load import Request, serving
from benchmarks.models import SECRET
from fastapi_maniflex import Principal
from fastapi_maniflex.auth import JWTAuth

CLIENTS, EVENTS = 1_000, 50
TOKEN = JWTAuth(SECRET).issue(Principal(user_id="1", tenant_id="org1"))


async def _subscribed(stack, server):
    address = f"ws{server.address.removeprefix('http')}/ws?access_token={TOKEN}"
    client = await stack.enter_async_context(connect(address, proxy=None, open_timeout=60))
    await client.send('{"op": "subscribe", "patterns": ["hero.*"]}')
    await client.recv()
    return client


async def _seconds_for_each(server, clients, events, padding=""):
    """From a write until the last client has its event."""
    times = []
    for number in range(events):
        name, started = f"Event {number}{padding}", time.perf_counter()
        write = Request("POST", "/heroes?select=id", body={"name": name, "secret_name": ""})
        write.headers["Authorization"] = f"Bearer {TOKEN}"
        await asyncio.to_thread(server.send, write)
        for client in clients:
            assert json.loads(await client.recv())["data"]["data"]["name"] == name
        times.append(time.perf_counter() - started)
    return times


async def _many(server):
    async with AsyncExitStack() as stack:
        clients = [await _subscribed(stack, server) for _ in range(CLIENTS)]
        await _seconds_for_each(server, clients, EVENTS)
        return server.megabytes("VmHWM")


async def _stalled(server, rounds):
    ratios, padding = [], "x" * 100_000
    async with AsyncExitStack() as stack:
        clients = [await _subscribed(stack, server) for _ in range(10)]
        for _ in range(rounds):
            usual = await _seconds_for_each(server, clients, 100, padding)
            # Ten megabytes are more than the buffers between the two ends hold.
            with socket.create_connection(("127.0.0.1", int(server.address.rpartition(":")[2]))) as idle:
                idle.sendall(f"GET /sse?access_token={TOKEN} HTTP/1.1\r\nHost: local\r\n\r\n".encode())
                assert idle.recv(12).endswith(b"200")
                beside = await _seconds_for_each(server, clients, 100, padding)
            ratios.append(sum(beside) / sum(usual))
    return ratios


def clients(rounds, seconds):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with new_database("PostgreSQL") as database, serving("live", database.url) as server:
        yield (
            "The server's megabytes in all, with 1,000 sockets that each get 50 events",
            [asyncio.run(_many(server))],
        )
        yield (
            "Time to reach ten clients beside one that does not read, against without it",
            asyncio.run(_stalled(server, min(rounds, 3))),
        )
