"""What follows a request depends on what the database did, not on whether the request heard of it."""

import asyncio

import httpx
import psycopg
import pytest
from sqlalchemy import Column, ForeignKey, event
from sqlalchemy.exc import ProgrammingError
from sqlmodel import Field, Session

from fastapi_maniflex import Idempotency, MemoryStore, QueryCache, Saga, Step
from tests.support.harness import Site, by_headers, column, error, new_base

Base = new_base()
KEY = {"Idempotency-Key": "k"}


class Payment(Base, table=True):
    id: int | None = Field(None, primary_key=True)


def paying(site, log):
    mfx = site.maniflex(auth=by_headers)
    payments = mfx.register(Payment).use(Idempotency(MemoryStore()), QueryCache())

    @payments.before(Step.SERVICE, operations=["create"])
    async def charge(ctx):
        ctx.after_commit(log.append, "receipt")
        async with Saga(ctx) as saga:
            await saga.step(asyncio.sleep(0, "refund"), undo=log.append)

    return mfx


def sync_engine(mfx):
    return getattr(mfx.engine, "sync_engine", mfx.engine)


def test_a_request_that_is_cancelled_during_its_commit_has_committed(site):
    log = []
    mfx = paying(site, log)
    client = site.serve(mfx)
    assert column(client.get("/payments"), "id") == []

    async def cancelled_post():
        loop = asyncio.get_running_loop()
        async with httpx.AsyncClient(transport=httpx.ASGITransport(client.app), base_url="http://t") as own:
            request = asyncio.create_task(own.post("/payments", json={}, headers=KEY))
            event.listen(
                sync_engine(mfx), "commit", lambda _: loop.call_soon_threadsafe(request.cancel), once=True
            )
            await asyncio.wait([request])
        return request.cancelled()

    assert client.portal.call(cancelled_post)
    assert log == ["receipt"]
    assert column(client.get("/payments"), "id") == [1]
    assert client.post("/payments", json={}, headers=KEY).headers["Idempotent-Replayed"] == "true"
    assert site.count("payment") == 1


def test_a_commit_with_no_answer_is_neither_undone_nor_repeated(postgres_url, caplog, monkeypatch):
    log = []
    with Site(postgres_url, "owned") as site:
        mfx = paying(site, log)
        client = site.serve(mfx)
        assert column(client.get("/payments"), "id") == []

        def commit_unheard(connection):
            connection.commit()
            raise psycopg.OperationalError("the connection is lost")

        with monkeypatch.context() as patch:
            patch.setattr(mfx.engine.dialect, "do_commit", commit_unheard)
            error(client.post("/payments", json={}, headers=KEY), 503)
        assert log == []
        assert "may have committed. Results: ['refund']" in caplog.text
        error(client.post("/payments", json={}, headers=KEY), 409, "IDEMPOTENCY_REPLY_LOST")
        assert column(client.get("/payments"), "id") == [1]


@pytest.mark.anyio
async def test_a_saga_that_is_cancelled_while_it_undoes_finishes_that():
    undone = []

    async def undo(name):
        if name == "b":
            trip.cancel()
        await asyncio.sleep(0.01)
        undone.append(name)

    async def book():
        async with Saga() as saga:
            for name in "ab":
                await saga.step(asyncio.sleep(0, name), undo=undo)
            raise OSError

    trip = asyncio.create_task(book())
    await asyncio.wait([trip])
    assert (trip.cancelled(), undone) == (True, ["b", "a"])


@pytest.mark.parametrize(
    ("moment", "rows", "log"), [("before_commit", 0, ["refund"]), ("after_commit", 1, [])]
)
@pytest.mark.parametrize("failure", [OSError(), ProgrammingError("INSERT", {}, Exception("no such table"))])
def test_a_listener_that_fails_after_the_commit_undoes_nothing(owned_site, moment, rows, log, failure):
    def fail(session):
        raise failure

    seen = []
    client = owned_site.serve(paying(owned_site, seen))
    event.listen(Session, moment, fail)
    owned_site.callback(event.remove, Session, moment, fail)
    error(client.post("/payments", json={}), 500)
    assert (owned_site.count("payment"), seen) == (rows, log)


def test_a_database_that_was_only_read_leaves_a_refusal_certain(one_site, postgres_url):
    class Refund(new_base(), table=True):
        id: int | None = Field(None, primary_key=True)
        follows: int = Field(sa_column=Column(ForeignKey("refund.id", deferrable=True, initially="DEFERRED")))

    log, mfx = [], one_site.maniflex(Payment)
    mfx.register(Refund, database=postgres_url)

    @mfx.action("/refund")
    async def refund(ctx) -> None:
        await ctx.repo(Payment).count()
        async with Saga(ctx) as saga:
            await saga.step(asyncio.sleep(0, "undone"), undo=log.append)
        await ctx.repo(Refund).create({"id": 1, "follows": 9})

    error(one_site.serve(mfx).post("/refund"), 422)
    assert log == ["undone"]
