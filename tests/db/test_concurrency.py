"""Many requests at once, against a real server."""

import asyncio
import time
from collections import Counter
from typing import Annotated, Any

import httpx2
import pytest
from fastapi import Depends
from sqlalchemy import event, text

from fastapi_maniflex import Maniflex, Operation, Principal, Step
from tests.support.blog_models import MODELS, Post
from tests.support.harness import Site, running


def at_once(address, requests):
    async def send():
        limits = httpx2.Limits(max_connections=None, max_keepalive_connections=0)
        async with httpx2.AsyncClient(base_url=address, limits=limits, timeout=25, trust_env=False) as client:
            return await asyncio.gather(
                *(client.request(method, path, json=body) for method, path, body in requests)
            )

    return Counter(response.status_code for response in asyncio.run(send()))


def add_a_view(mfx):
    @mfx.before(Step.SERVICE, operations=[Operation.UPDATE])
    def increment(ctx):
        ctx.body["views"] = ctx.stored.views + 1


MIXED = [
    ("PATCH", "/posts/1", {}),
    ("POST", "/posts", {"title": "a"}),
    ("GET", "/posts?include=tags", None),
    ("POST", "/posts", {"title": "a", "author_id": 9}),
] * 50


@pytest.mark.slow
def test_two_hundred_requests_share_a_small_pool_and_lose_no_update(site):
    mfx = site.maniflex(*MODELS)
    add_a_view(mfx)
    with running(site.app(mfx)) as address:
        site.add(Post(title="counter"))
        assert at_once(address, MIXED) == {200: 100, 201: 50, 422: 50}
    assert site.sql("SELECT count(*), max(views) FROM post") == [(51, 50)]


def test_a_sync_login_that_takes_a_connection_first_does_not_deadlock(database_url):
    with Site(database_url, "sync") as site:

        def auth(session: Annotated[Any, Depends(site.get_session)]):
            return Principal(user_id=session.scalar(text("SELECT 1")))

        mfx = site.maniflex(*MODELS, auth=auth)
        add_a_view(mfx)
        with running(site.app(mfx)) as address:
            site.add(Post(title="counter"))
            assert at_once(address, MIXED) == {200: 100, 201: 50, 422: 50}
        assert site.sql("SELECT max(views) FROM post") == [(50,)]


def test_an_in_memory_database_takes_turns(one_site):
    mfx = Maniflex("sqlite://", auto_migrate=True)
    mfx.register(Post)
    with running(one_site.app(mfx)) as address:
        requests = [("POST", "/posts", {"title": "a"}), ("GET", "/posts", None)] * 50
        assert at_once(address, requests) == {200: 50, 201: 50}
        assert httpx2.get(f"{address}/posts", trust_env=False).json()["meta"]["total"] == 50


@pytest.mark.parametrize("mode", ["owned", "sync"])
def test_no_statement_runs_on_the_event_loop(database_url, mode):
    with Site(database_url, mode) as site:
        mfx, on_loop = site.maniflex(*MODELS), []

        def record(*_):
            try:
                on_loop.append(bool(asyncio.get_running_loop()))
            except RuntimeError:
                on_loop.append(False)

        for name in ("before_cursor_execute", "commit", "rollback"):
            event.listen(mfx.engine, name, record)
        client = site.serve(mfx)
        for method, path, body in [MIXED[1], *MIXED[:4], ("DELETE", "/posts/1", None)]:
            client.request(method, path, json=body)
        assert set(on_loop) == {False}


def test_a_cancelled_request_rolls_back_and_frees_its_connection(site):
    mfx = site.maniflex(*MODELS)
    app = site.app(mfx)

    @mfx.after(Step.DB, operations=[Operation.CREATE])
    async def dawdle(ctx):
        if ctx.body["title"] == "slow":
            ctx.request.app.state.reached.set()
            await ctx.run_sync(lambda session: time.sleep(0.02))
            await asyncio.sleep(60)

    async def cancel_many():
        async with httpx2.AsyncClient(transport=httpx2.ASGITransport(app), base_url="http://test") as client:
            for _ in range(12):
                app.state.reached = asyncio.Event()
                request = asyncio.create_task(client.post("/posts", json={"title": "slow"}))
                await app.state.reached.wait()
                request.cancel()
                await asyncio.gather(request, return_exceptions=True)

    client = site.serve(app)
    client.portal.call(cancel_many)
    assert client.post("/posts", json={"title": "quick"}).status_code == 201
    assert site.sql("SELECT title FROM post") == [("quick",)]
