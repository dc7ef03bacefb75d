"""Requests a second for each contender and kind of work, in turns."""

import time
from contextlib import ExitStack

from benchmarks.databases import new_database
from benchmarks.load import serving
from benchmarks.workloads import WORK, check, request_for

CONTENDERS = {
    "maniflex": ("library", {}),
    "maniflex, sync session": ("library", {"SESSION": "sync"}),
    "maniflex, async session": ("library", {"SESSION": "async"}),
    "tutorial": ("tutorial", {}),
    "FastCRUD": ("fast_crud", {}),
    "limit": ("limit", {}),
}
PEERS = ("tutorial", "FastCRUD")


def measure(kind, rounds, seconds, works=WORK, names=tuple(CONTENDERS)):
    """Yields each kind of work with every contender's rate in each round."""
    names = [name for name in names if name != "limit" or kind == "PostgreSQL"]
    with new_database(kind) as database, ExitStack() as stack:
        servers = {
            name: stack.enter_context(serving(CONTENDERS[name][0], database.url, **CONTENDERS[name][1]))
            for name in names
        }
        for work in works:
            requests = {name: request_for(work, CONTENDERS[name][0], database.rows) for name in names}
            for name in names:
                check(work, servers[name], requests[name], database)
                servers[name].load(requests[name], 1)
                settle(work, servers[name], database)
            rates = {name: [] for name in names}
            for turn in range(rounds):
                # Each round begins with another contender.
                for name in names[turn:] + names[:turn]:
                    rates[name].append(servers[name].load(requests[name], seconds)[1])
                    settle(work, servers[name], database)
            yield work, rates
            if work == "update":
                database.fill()


def settle(work, server, database):
    """wrk leaves requests in flight, and they must end before the next contender starts."""
    if work in ("create", "update"):
        ticks = None
        while ticks != (ticks := server.cpu_ticks()):
            # Longer than SQLite's longest sleep between two tries for its lock.
            time.sleep(0.15)
    if work == "create":
        database.fill()
