"""A client that closes its connection during a read, on a real socket."""

import asyncio
import json
import socket
import threading
from urllib.parse import urlsplit

import httpx2
import pytest
from sqlalchemy import text, true

from fastapi_maniflex import Aggregate, Context, Export, Step
from fastapi_maniflex.resolvespec import resolvespec_router
from tests.support.blog_models import Tag
from tests.support.harness import column, data, running
from tests.support.servers import eventually

pytestmark = pytest.mark.slow

# Counts to a number, which for the largest takes longer than any test waits.
COUNTING = (
    "(WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {}) SELECT max(i) FROM n)"
)
SLEEPING = "pg_sleep({}) IS NOT NULL"
RUNNING = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"


class SlowApp:
    """An app whose reads take about as many seconds as the `X-Seconds` header says."""

    def __init__(self, site):
        self.site, self.started, self.outcomes = site, threading.Event(), []
        self.mfx = site.maniflex().use(Aggregate(), Export())
        self.tags = self.mfx.register(Tag, scope=self.scope)

    def scope(self, ctx):
        if seconds := float(ctx.request.headers.get("x-seconds", 0)):
            self.started.set()
            return text(COUNTING.format(seconds * 2e6) if self.site.is_sqlite else SLEEPING.format(seconds))
        return true()

    def serve(self, middleware=None):
        app = self.site.app(self.mfx)
        if middleware is not None:
            app.middleware("http")(middleware)
        app.include_router(resolvespec_router(self.mfx), prefix="/rs")

        async def recording(scope, receive, send):
            async def record(message):
                if message["type"] == "http.response.start":
                    self.outcomes.append(message["status"])
                await send(message)

            await app(scope, receive, record)

        address = self.site.enter_context(running(recording))
        self.site.add(Tag(label="a"))
        self.port = urlsplit(address).port
        return self.site.enter_context(httpx2.Client(base_url=address, trust_env=False, timeout=30))

    def abandon(self, request_line, seconds, body=None):
        """Send a request, disconnect once it has started, and return the status that it ends with."""
        self.started.clear()
        self.outcomes.clear()
        content = json.dumps(body) if body else ""
        headers = f"Host: a\r\nX-Seconds: {seconds}\r\nContent-Type: application/json"
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            request = (
                f"{request_line} HTTP/1.1\r\n{headers}\r\nContent-Length: {len(content)}\r\n\r\n{content}"
            )
            connection.sendall(request.encode())
            assert self.started.wait(30)
            if seconds > 1 and not self.site.is_sqlite:
                eventually(lambda: self.site.sql(RUNNING))
        return eventually(lambda: self.outcomes, 20)[0]


def test_a_read_is_cancelled_in_the_database(site):
    app = SlowApp(site)
    client = app.serve()
    requests = [
        ("GET /tags", None),
        ("GET /tags/1", None),
        ("GET /tags/export", None),
        ("GET /tags/aggregate", {"select": [{"op": "count"}]}),
        ("POST /rs/tags", {"operation": "read"}),
    ]
    for line, body in requests:
        assert app.abandon(line, 60, body) == 499, line
        assert site.is_sqlite or eventually(lambda: not site.sql(RUNNING), 10)
        assert column(client.get("/tags"), "label") == ["a"]


def test_a_disconnect_is_seen_through_the_apps_middleware(owned_site):
    async def pass_on(request, call_next):
        return await call_next(request)

    app = SlowApp(owned_site)
    client = app.serve(pass_on)
    assert len(data(client.get("/tags", headers={"X-Seconds": "0.3"}))) == 1
    assert app.abandon("GET /tags", 60) == 499


def test_a_request_that_writes_runs_to_its_end(owned_site):
    app = SlowApp(owned_site)

    @app.tags.before(Step.DB, operations=["read"])
    async def count_the_view(ctx: Context):
        await ctx.repo(Tag).unscoped().create({"label": "viewed"})

    client = app.serve()
    assert app.abandon("GET /tags/1", 0.4) == 200
    assert app.abandon("PATCH /tags/1", 0.3, {"label": "b"}) == 200
    assert column(client.get("/tags"), "label") == ["b", "viewed"]


def test_a_hook_still_gets_the_body_after_a_slow_read(owned_site):
    app = SlowApp(owned_site)

    @app.tags.after(Step.DB)
    async def echo(ctx: Context):
        ctx.meta["body"] = (await asyncio.wait_for(ctx.request.body(), 10)).decode()

    response = app.serve().request("GET", "/tags", content="hello", headers={"X-Seconds": "0.4"})
    assert len(data(response)) == 1
    assert response.json()["meta"]["body"] == "hello"
