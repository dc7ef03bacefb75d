import pytest
from fastapi import Depends
from sqlalchemy import select
from sqlmodel import Field, Relationship

from fastapi_maniflex import Batch, MemoryStore, QueryCache, RedisStore, Step
from tests.support.harness import by_headers, column, data, error, new_base, recorded_statements
from tests.support.servers import free_port

Base = new_base()


class Team(Base, table=True):
    id: int = Field(primary_key=True)
    name: str = "red"


class Seat(Base, table=True):
    id: int = Field(primary_key=True)
    user: str
    team_id: int = Field(foreign_key="team.id")


class Note(Base, table=True):
    id: int = Field(primary_key=True)
    text: str = "old"
    author_id: int | None = Field(default=None, foreign_key="author.id", ondelete="CASCADE")
    team_id: int = Field(default=1, foreign_key="team.id")
    team: Team = Relationship()


class Author(Base, table=True):
    id: int = Field(primary_key=True)


def serve(site, cache, prepare=lambda notes: None):
    mfx = site.maniflex(Team, Seat, Author, auth=by_headers)
    notes = mfx.register(
        Note,
        optimistic_lock=True,
        scope=lambda ctx: Note.team_id.in_(select(Seat.team_id).where(Seat.user == ctx.principal.user_id)),
    ).use(cache, Batch())
    mfx.action("/own", name="own")(lambda ctx: ctx.repo(Note).update(1, {"text": "own"}))
    mfx.action("/raw", name="raw")(lambda ctx: ctx.execute("UPDATE note SET text = 'raw'"))
    prepare(notes)
    client = site.serve(mfx)
    site.add(
        Team(id=1),
        Author(id=1),
        Seat(id=1, user="ann", team_id=1),
        Note(id=1, author_id=1),
        Note(id=2, text="other"),
    )
    return client


def test_a_repeated_read_runs_no_statement(owned_site, store):
    client = serve(owned_site, QueryCache(store))
    urls = ["/notes", "/notes/1", "/notes/2", "/notes/1?select=id"]
    first = [client.get(url) for url in urls]
    with recorded_statements() as statements:
        second = [client.get(url) for url in urls]
    assert statements == [] and len({reply.content for reply in first}) == 4
    assert [(each.content, each.headers.get("ETag")) for each in first] == [
        (each.content, each.headers.get("ETag")) for each in second
    ]


@pytest.mark.parametrize("shared", [False, True])
def test_one_callers_reply_is_not_anothers(one_site, store, shared):
    client = serve(one_site, QueryCache(store, shared=shared))
    data(client.get("/notes/1"))
    error(client.get("/notes/1", headers={"X-User": "bob"}), 404)
    with recorded_statements() as statements:
        data(client.get("/notes/1", headers={"X-Role": "other"}))
    assert len(statements) == (not shared)


def test_a_write_to_anything_that_a_reply_read_ends_it(owned_site, store):
    cache = QueryCache(store)
    client, url = serve(owned_site, cache), "/notes?include=team"

    def after(method, path, body=None):
        client.get(url)
        assert client.request(method, path, json=body).is_success
        return data(client.get(url))

    assert after("PATCH", "/notes/1", {"text": "new"})[0]["text"] == "new"
    assert after("PATCH", "/notes/_batch", {"items": [{"id": 1, "text": "many"}]})[0]["text"] == "many"
    assert after("POST", "/own")[0]["text"] == "own"
    assert after("POST", "/raw")[0]["text"] == "raw"
    assert after("PATCH", "/teams/1", {"name": "blue"})[0]["team"]["name"] == "blue"
    assert len(after("DELETE", "/authors/1")) == 1
    owned_site.sql("UPDATE note SET text = 'outside'")
    assert column(client.get(url), "text") == ["raw"]
    client.portal.call(cache.invalidate, Note)
    assert column(client.get(url), "text") == ["outside"]
    assert after("DELETE", "/seats/1") == []


def test_a_read_that_overlaps_a_write_is_not_kept(one_site):
    def prepare(notes):
        @notes.after(Step.DB, operations=["read"])
        def overtake(ctx):
            if ctx.result.text == "old":
                client.patch("/notes/1", json={"text": "new"})

    client = serve(one_site, QueryCache(), prepare)
    assert [data(client.get("/notes/1"))["text"] for _ in range(2)] == ["old", "new"]


@pytest.mark.service
def test_reads_and_writes_go_on_while_the_store_is_down(one_site):
    client = serve(one_site, QueryCache(RedisStore(f"redis://127.0.0.1:{free_port()}")))
    assert data(client.patch("/notes/1", json={"text": "new"})) == data(client.get("/notes/1"))


def test_a_memory_store_forgets_the_oldest_past_its_size(one_site):
    client = serve(one_site, QueryCache(MemoryStore(max_bytes=5_000)))
    for limit in range(1, 20):
        client.get(f"/notes?limit={limit}")
    with recorded_statements() as statements:
        for limit in 19, 1:
            client.get(f"/notes?limit={limit}")
    assert len(statements) == 1


@pytest.mark.parametrize("site", ["sync"], indirect=True)
def test_a_write_through_the_apps_own_session_ends_a_reply(site):
    def prepare(notes):
        @notes.action("/edit")
        def edit(ctx, session=Depends(site.get_session)) -> None:
            session.get(Note, 1).text = "new"

    client = serve(site, QueryCache(), prepare)
    client.get("/notes/1")
    client.post("/notes/edit")
    assert data(client.get("/notes/1"))["text"] == "new"
