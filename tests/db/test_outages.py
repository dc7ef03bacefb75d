"""Against PostgreSQL servers of the tests' own."""

import threading
from concurrent.futures import ThreadPoolExecutor

import httpx2
import pytest

from fastapi_maniflex import Settings, Step, health_router
from tests.support.blog_models import Tag
from tests.support.harness import Site, column, created, data, error, running
from tests.support.servers import eventually, own_postgres

pytestmark = pytest.mark.service


@pytest.fixture(scope="module")
def primary():
    with own_postgres() as server:
        yield server


@pytest.mark.parametrize("mode", ["owned", "sync", "async"])
def test_a_restart_under_load_gives_clean_errors_and_then_recovery(primary, mode):
    replies, stop = [], threading.Event()

    def load(number):
        with httpx2.Client(base_url=address, timeout=60, trust_env=False) as client:
            while not stop.is_set():
                replies.append(
                    client.post("/tags", json={"label": mode}) if number % 2 else client.get("/tags")
                )

    def the_last_are(successful):
        seen = len(replies)
        eventually(
            lambda: len(replies) > seen + 30 and all(r.is_success == successful for r in replies[-20:])
        )

    with Site(primary.url, mode) as site:
        mfx = site.maniflex(Tag)
        app = site.app(mfx)
        app.include_router(health_router(mfx))
        with running(app) as address, ThreadPoolExecutor(6) as threads:

            def health():
                paths = ("/health", "/health/ready", "/health/live")
                return [httpx2.get(address + path, trust_env=False).status_code for path in paths]

            workers = [threads.submit(load, number) for number in range(6)]
            try:
                the_last_are(True)
                primary.stop()
                the_last_are(False)
                assert health() == [503, 503, 200]
                primary.start()
                the_last_are(True)
                assert health() == [200, 200, 200]
            finally:
                stop.set()
            for worker in workers:
                worker.result()
        failures = [reply for reply in replies if not reply.is_success]
        assert {error(reply, 503, "DATABASE_UNAVAILABLE")["message"] for reply in failures} == {
            "the database is unavailable"
        }
        acknowledged = {(data(reply, 201)["id"],) for reply in replies if reply.status_code == 201}
        assert acknowledged <= set(site.sql("SELECT id FROM tag"))


def test_reads_go_to_the_replica_and_everything_in_a_write_to_the_primary(primary):
    with (
        own_postgres(primary) as standby,
        Site(primary.url, "owned") as site,
        Site(standby.url, "owned") as replica,
    ):
        mfx = site.maniflex(Tag, settings=Settings(replica_url=standby.url))

        @mfx.before(Step.SERVICE, operations=["update"])
        async def read_inside(ctx):
            ctx.meta["seen"] = (await ctx.repo(Tag).read(ctx.key)).label

        client = site.serve(mfx)
        url = f"/tags/{created(client.post('/tags', json={'label': 'first'}))['id']}"
        eventually(lambda: client.get(url).is_success)

        replica.sql("SELECT pg_wal_replay_pause()")
        eventually(lambda: replica.sql("SELECT pg_get_wal_replay_pause_state()") == [("paused",)])
        assert data(client.patch(url, json={"label": "second"}))["label"] == "second"
        assert client.patch(url, json={}).json()["meta"] == {"seen": "second"}
        assert data(client.get(url))["label"] == "first"
        assert column(client.get("/tags?filter=label:eq:second"), "label") == []
        replica.sql("SELECT pg_wal_replay_resume()")
        eventually(lambda: data(client.get(url))["label"] == "second")
