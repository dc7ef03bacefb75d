"""Concurrent requests never share a transaction, whatever the `session=` dependency returns."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from fastapi import Depends
from sqlalchemy import orm
from sqlmodel import Field

from fastapi_maniflex import ApiError, Maniflex, Operation, Step
from tests.support.harness import Site, column, created, error, new_base

Base = new_base()


class Charge(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    text: str


@pytest.fixture
def site(database_url):
    with Site(database_url, "sync") as site:
        Base.metadata.create_all(site.engine)
        yield site


def sessions(site, kind):
    factory = orm.sessionmaker(site.app_engine)
    if kind == "one session":
        return site.enter_context(factory())
    scoped = orm.scoped_session(factory, scopefunc=threading.get_ident if kind == "scopefunc" else None)
    if kind == "scopefunc":
        site.callback(lambda: [session.close() for session in scoped.registry.registry.values()])
    return scoped


def stored(site):
    return [text for (text,) in site.sql("SELECT text FROM charge ORDER BY text")]


@pytest.mark.parametrize("kind", ["thread-local", "scopefunc", "one session"])
def test_a_rejected_write_is_not_committed_by_a_concurrent_request(site, kind):
    shared = sessions(site, kind)
    written = threading.Event()
    mfx = Maniflex(session=lambda: shared)
    charges = mfx.register(Charge)

    @charges.after(Step.DB, operations=[Operation.CREATE])
    async def decline(ctx):
        if ctx.body["text"] == "declined":
            written.set()
            await asyncio.sleep(0.2)
            raise ApiError(402, "DECLINED", "the card was declined")

    client = site.serve(mfx)
    with ThreadPoolExecutor(1) as pool:
        declined = pool.submit(client.post, "/charges", json={"text": "declined"})
        assert written.wait(5)
        created(client.post("/charges", json={"text": "paid"}))
        error(declined.result(), 402)
    assert stored(site) == ["paid"]


def test_hooks_reach_the_requests_session_through_a_thread_local_scoped_session(site):
    scoped = sessions(site, "thread-local")

    def get_session():
        return scoped

    mfx = Maniflex(session=get_session)
    charges = mfx.register(Charge)

    @charges.before(Step.DB, operations=[Operation.CREATE])
    def from_a_thread(ctx, session=Depends(get_session)):
        session.add(Charge(text=f"{ctx.body['text']} fee"))

    @charges.after(Step.DB, operations=[Operation.CREATE])
    async def from_the_event_loop(ctx):
        scoped.add(Charge(text=f"{ctx.body['text']} tax"))
        if ctx.body["text"] == "bad":
            raise ApiError(402, "DECLINED", "the card was declined")

    outside = scoped()
    client = site.serve(mfx)
    error(client.post("/charges", json={"text": "bad"}), 402)
    created(client.post("/charges", json={"text": "good"}))
    assert sorted(column(client.get("/charges"), "text")) == stored(site) == ["good", "good fee", "good tax"]
    assert site.app_engine.pool.checkedout() == 0
    assert scoped() is outside


def test_a_hook_may_open_a_transaction_on_the_session_that_its_request_holds(site):
    shared = sessions(site, "one session")
    mfx = Maniflex(session=lambda: shared)

    @mfx.register(Charge).before(Step.DB, operations=[Operation.LIST])
    async def seed(ctx):
        async with mfx.transaction(system=True, session=shared) as inner:
            await inner.repo(Charge).create({"text": "made"})

    assert column(site.serve(mfx).get("/charges"), "text") == ["made"]
