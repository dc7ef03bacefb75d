"""Concurrent requests never share a transaction, whatever the `session=` dependency returns."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from fastapi import Depends, Header
from sqlalchemy import event, orm
from sqlmodel import Field

from fastapi_maniflex import ApiError, Maniflex, Operation, Step
from fastapi_maniflex.hooks.response import Envelope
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


@pytest.mark.parametrize("kind", ["close", "remove", "hidden close", "one session"])
def test_the_teardown_of_one_request_does_not_undo_the_write_of_another(site, kind):
    source = sessions(site, "one session" if kind == "one session" else "thread-local")
    hidden = SimpleNamespace(get=(lambda: source) if kind == "one session" else source)

    def named():
        session = source()
        yield session
        source.remove() if kind == "remove" else session.close()

    def unnamed():
        session = hidden.get()
        yield session
        session.close()

    mfx = Maniflex(session=named if kind in ("close", "remove") else unnamed)

    @mfx.register(Charge).after(Step.DB)
    async def pause(ctx):
        await asyncio.sleep(0.01)

    client = site.serve(mfx)
    texts = [f"{number:02}" for number in range(24)]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda text: created(client.post("/charges", json={"text": text})), texts))
    assert stored(site) == texts


@pytest.mark.parametrize("is_named", [True, False])
def test_what_a_dependency_does_on_a_scoped_session_applies_to_its_request(site, is_named):
    scoped = sessions(site, "thread-local")
    hidden = SimpleNamespace(scoped=scoped)
    site.sql("INSERT INTO charge (text) VALUES ('a'), ('b')")

    async def restrict(scoped, text):
        @event.listens_for(scoped(), "do_orm_execute")
        def only_own(state):
            state.statement = state.statement.options(orm.with_loader_criteria(Charge, Charge.text == text))

        await asyncio.sleep(0.02)

    async def named(text: str = Header()):
        await restrict(scoped, text)
        yield scoped
        scoped.remove()

    async def unnamed(text: str = Header()):
        await restrict(hidden.scoped, text)
        yield hidden.scoped
        hidden.scoped.remove()

    mfx = Maniflex(session=named if is_named else unnamed)
    mfx.register(Charge)
    client = site.serve(mfx)

    def seen(text):
        return column(client.get("/charges", headers={"text": text}), "text")

    assert seen("a") == ["a"]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(seen, "abab")) == [["a"], ["b"], ["a"], ["b"]]
    assert site.app_engine.pool.checkedout() == 0


def test_a_write_whose_session_was_closed_from_outside_is_not_reported_as_stored(site, caplog):
    shared = sessions(site, "one session")
    mfx = Maniflex(session=lambda: shared)

    def envelope(ctx, data, meta):
        shared.close()
        return data

    mfx.register(Charge).use(Envelope(envelope))
    error(site.serve(mfx).post("/charges", json={"text": "lost"}), 500)
    assert "Another request ended this one's transaction" in caplog.text
    assert stored(site) == []
