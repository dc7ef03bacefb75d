"""Query timeouts, lock timeouts and isolation levels."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import text

from fastapi_maniflex import Isolation, Settings, Step
from tests.support.blog_models import Tag
from tests.support.harness import Site, created, data, error
from tests.support.servers import eventually

# Neither ends by itself, so a reply shows that it was cancelled.
ENDLESS = "(WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n) > 0"
SLEEPING = "pg_sleep(1000) IS NULL"
RUNNING = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"


@pytest.mark.parametrize("way", ["repository", "session"])
@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.slow
@pytest.mark.not_mysql
def test_the_query_timeout_cancels_the_statement_and_undoes_the_write(site, way, method):
    mfx = site.maniflex(Tag, settings=Settings(query_timeout=0.5))
    condition = text(ENDLESS if site.is_sqlite else SLEEPING)

    @mfx.after(Step.DB)
    async def dawdle(ctx, slow: bool = False):
        statement = text(f"SELECT {condition}")
        if slow and way == "repository":
            await ctx.repo(Tag).count(condition)
        elif slow and site.mode == "async":
            await ctx.session.exec(statement)
        elif slow:
            await asyncio.to_thread(ctx.session.exec, statement)

    client = site.serve(mfx)
    site.add(Tag(label="a"))
    error(client.request(method, "/tags?slow=1", json={"label": "b"}), 504, "TIMEOUT")
    assert site.is_sqlite or eventually(lambda: not site.sql(RUNNING))
    assert site.count("tag") == 1
    created(client.post("/tags", json={"label": "c"}))


def test_a_shorter_statement_timeout_still_counts_on_asyncpg(postgres_url):
    url, settings = (
        postgres_url.replace(":", "+asyncpg:", 1),
        Settings(statement_timeout=0.2, query_timeout=900),
    )
    with Site(url, "owned", settings=settings) as site:
        mfx = site.maniflex(Tag)

        @mfx.after(Step.DB)
        async def dawdle(ctx):
            await ctx.repo(Tag).count(text("pg_sleep(2) IS NULL"))

        error(site.serve(mfx).post("/tags", json={"label": "a"}), 504)


def test_the_servers_own_limits_become_clear_errors(postgres_url):
    settings = Settings(statement_timeout=0.5, lock_timeout=0.1, idle_transaction_timeout=0.3)
    with Site(postgres_url, "owned", settings=settings) as site:
        mfx = site.maniflex(Tag)

        @mfx.after(Step.DB)
        async def dawdle(ctx, way: str = ""):
            if way == "statement":
                await ctx.repo(Tag).count(text(SLEEPING))
            elif way == "idle":
                await asyncio.sleep(0.8)

        client = site.serve(mfx)
        site.add(Tag(label="a"))
        error(client.get("/tags?way=statement"), 504, "TIMEOUT")
        error(client.patch("/tags/1?way=idle", json={"label": "b"}), 503)
        with site.engine.begin() as connection:
            connection.exec_driver_sql("SELECT * FROM tag FOR UPDATE")
            error(client.patch("/tags/1", json={"label": "b"}), 503)
        assert data(client.get("/tags/1"))["label"] == "a"


@pytest.mark.parametrize("mode", ["owned", "sync", "async"])
@pytest.mark.parametrize(
    ("level", "statuses"), [("read committed", [201, 201]), ("serializable", [201, 409])]
)
def test_a_serialisation_failure_is_409(postgres_url, mode, level, statuses):
    both_have_read = threading.Barrier(2, timeout=30)
    with Site(postgres_url, mode) as site:
        mfx = site.maniflex(Tag).use(Isolation(level))

        @mfx.before(Step.SERVICE)
        async def number(ctx):
            ctx.body["label"] = str(await ctx.repo(Tag).count())
            await asyncio.to_thread(both_have_read.wait)

        client = site.serve(mfx)
        with ThreadPoolExecutor(2) as threads:
            replies = list(threads.map(lambda _: client.post("/tags", json={"label": ""}), range(2)))
        assert sorted(reply.status_code for reply in replies) == statuses
        assert site.count("tag") == statuses.count(201)
