"""A real server is killed while it writes. `TEST_KILL_ROUNDS` says how often."""

import json
import os
import random
import signal
import socket
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from uuid import uuid4

import httpx2
import pytest

from tests.support.apps.kills import serve
from tests.support.harness import Site, created, data
from tests.support.projects import FORKS
from tests.support.servers import eventually, is_listening

pytestmark = pytest.mark.slow

ROUNDS = int(os.environ.get("TEST_KILL_ROUNDS", "3"))
WRITERS, LINES, ENTRIES = 6, 3, 5


@contextmanager
def server(url, gate=None):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        process = FORKS.Process(target=serve, args=(listener, url, gate))
        process.start()
    try:
        with httpx2.Client(base_url=address, timeout=60, trust_env=False) as client:
            yield process, client
    finally:
        process.kill()
        process.join()


def new_basket(client):
    return created(client.post("/baskets", json={"token": uuid4().hex, "lines": [{}] * LINES}))


class Acknowledged:
    """Writes of several rows each, and what the server has said of them."""

    def __init__(self):
        self.revisions, self.batches, self.deleting, self.deleted = {}, set(), set(), set()

    def nested(self, client):
        basket = new_basket(client)
        self.revisions[basket["token"]] = 0
        for revision in 1, 2:
            lines = [{"id": line["id"], "revision": revision} for line in basket["lines"]]
            change = {"revision": revision, "lines": [*lines, {"revision": revision}]}
            basket = data(client.patch(f"/baskets/{basket['id']}", json=change))
            self.revisions[basket["token"]] = revision

    def batched(self, client):
        token = uuid4().hex
        ids = [f"{token}-{number}" for number in range(ENTRIES)]
        created(client.post("/entries/_batch", json={"items": [{"id": id, "token": token} for id in ids]}))
        self.batches.add(token)
        if len(self.batches) % 2:
            self.deleting.add(token)
            assert client.request("DELETE", "/entries/_batch", json={"ids": ids}).status_code == 204
            self.deleted.add(token)

    def __len__(self):
        return sum(self.revisions.values()) + len(self.revisions) + len(self.batches) + len(self.deleted)


def until_cut_off(write, client):
    with suppress(httpx2.NetworkError, httpx2.RemoteProtocolError):
        while True:
            write(client)


def kill_while_writing(url, acknowledged):
    with ThreadPoolExecutor(WRITERS) as threads, server(url) as (process, client):
        enough = len(acknowledged) + 2 * WRITERS
        writes = [acknowledged.nested, acknowledged.batched] * (WRITERS // 2)
        writers = [threads.submit(until_cut_off, write, client) for write in writes]
        eventually(lambda: len(acknowledged) >= enough or any(each.done() for each in writers), 60)
        time.sleep(random.uniform(0, 0.1))
        ended_early = any(each.done() for each in writers)
        process.kill()
        for each in writers:
            each.result()
    assert not ended_early


def checked_against_history(site, table, *columns):
    """The table's rows, which must be just what replaying its history gives."""
    replayed, versions = {}, Counter()
    for key, version, operation, snapshot in site.sql(
        f"SELECT record_id, version, operation, snapshot FROM {table}_history ORDER BY version"
    ):
        versions[key] += 1
        assert (version, operation == "create") == (versions[key], key not in replayed)
        snapshot = json.loads(snapshot) if isinstance(snapshot, str) else snapshot
        replayed[key] = tuple(snapshot[name] for name in columns)
        if operation == "delete":
            del replayed[key]
    rows = site.sql(f"SELECT {', '.join(columns)} FROM {table}")
    assert sorted(rows) == sorted(replayed.values())
    return rows, versions


def whole_baskets(site):
    """The revision of each, by its token."""
    baskets, versions = checked_against_history(site, "basket", "id", "token", "revision")
    lines = defaultdict(list)
    for _, basket_id, revision in checked_against_history(site, "line", "id", "basket_id", "revision")[0]:
        lines[basket_id].append(revision)
    assert lines == {id: [revision] * (LINES + revision) for id, _, revision in baskets}
    assert versions == {str(id): revision + 1 for id, _, revision in baskets}
    return {token: revision for _, token, revision in baskets}


def test_every_acknowledged_write_outlives_sigkill_with_its_history_and_none_is_partial(database_url):
    acknowledged = Acknowledged()
    for _ in range(ROUNDS):
        kill_while_writing(database_url, acknowledged)
    # The last one is killed at rest, so that no commit is on its way while the tables are read.
    with server(database_url) as (_, client):
        acknowledged.nested(client)
        acknowledged.batched(client)

    with Site(database_url, "owned") as site:
        revisions = whole_baskets(site)
        entries, versions = checked_against_history(site, "entry", "id", "token")
    # A write may have been committed and its reply lost, but only a writer's last one.
    assert {revisions.get(token, -9) - seen for token, seen in acknowledged.revisions.items()} <= {0, 1}
    batches = Counter(token for _, token in entries)
    assert set(batches.values()) == {ENTRIES}
    assert acknowledged.batches - acknowledged.deleting <= batches.keys()
    assert acknowledged.deleted.isdisjoint(batches)
    assert {versions[f"{token}-{n}"] for token in acknowledged.deleted for n in range(ENTRIES)} == {2}
    print(f"{len(acknowledged)} acknowledged writes and {ROUNDS} kills")


def test_sigterm_finishes_the_writes_in_flight_and_their_background_work(database_url, tmp_path):
    with ThreadPoolExecutor(WRITERS) as threads, server(database_url, tmp_path) as (process, client):
        replies = [threads.submit(new_basket, client) for _ in range(WRITERS)]
        eventually(lambda: len(list(tmp_path.glob("arrived-*"))) == WRITERS, 60)
        process.terminate()
        eventually(lambda: not is_listening(client.base_url.port))
        assert not any(reply.done() for reply in replies)
        (tmp_path / "open").touch()
        tokens = {reply.result()["token"] for reply in replies}
        process.join(60)
        # uvicorn raises the signal again once it has shut down.
        assert process.exitcode == -signal.SIGTERM
    assert {path.name.removeprefix("followed-") for path in tmp_path.glob("followed-*")} == tokens
    with Site(database_url, "owned") as site:
        assert whole_baskets(site) == dict.fromkeys(tokens, 0)
