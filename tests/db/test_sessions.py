"""The ways to give the library a database, and the ORM features that must survive them."""

from typing import Annotated

import pytest
from fastapi import Depends, FastAPI
from fastapi.testclient import TestClient
from sqlalchemy import Column, Integer, StaticPool, create_engine, event, orm, text
from sqlalchemy.ext.asyncio import create_async_engine
from sqlmodel import Field, Session

from fastapi_maniflex import ConfigurationError, Maniflex, Principal, Step
from tests.support.blog_models import MODELS, Author, Base, Post, PostTag, Tag
from tests.support.harness import Site, column, created, data, error, new_base


def serve(mfx, *models):
    for model in models or MODELS:
        mfx.register(model)
    app = FastAPI()
    app.include_router(mfx.router)
    return TestClient(app)


def round_trip(client):
    created(client.post("/authors", json={"name": "Ångström"}))
    assert column(client.get("/authors?filter=name:contains:åNG"), "id") == [1]
    error(client.post("/authors", json={"name": "Ångström"}), 409)


@pytest.mark.parametrize("url", ["sqlite://", "sqlite:///:memory:", ":memory:", "sqlite+aiosqlite://"])
def test_in_memory_sqlite(url):
    with serve(Maniflex(url, auto_migrate=True)) as client:
        round_trip(client)


@pytest.mark.parametrize(
    "scheme", ["postgres", "postgresql+psycopg", "postgresql+psycopg_async", "postgresql+asyncpg"]
)
def test_postgresql_urls(postgres_url, scheme):
    with serve(Maniflex(postgres_url.replace("postgresql", scheme, 1), auto_migrate=True)) as client:
        round_trip(client)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_the_apps_engine(database_url, mode):
    with Site(database_url, mode) as site:
        mfx = Maniflex(site.app_engine, auto_migrate=True)
        mfx.register(Author)
        round_trip(site.serve(mfx))


def test_an_owned_sqlite_engine_is_set_up_for_a_server(one_site):
    mfx = one_site.maniflex(Post)
    one_site.serve(mfx)
    with mfx.engine.connect() as connection:
        settings = [
            connection.scalar(text(f"PRAGMA {name}"))
            for name in ("journal_mode", "foreign_keys", "busy_timeout")
        ]
    assert settings == ["wal", 1, 5000]


def test_the_apps_sqlite_engine_is_left_alone_with_a_warning(sqlite_url, caplog):
    engine = create_engine(sqlite_url)
    with serve(Maniflex(engine, auto_migrate=True)) as client:
        assert "does not enforce foreign keys" in caplog.text
        error(client.post("/posts", json={"title": "a", "author_id": 7}), 422)
    with engine.connect() as connection:
        assert connection.scalar(text("PRAGMA journal_mode")) == "delete"
    engine.dispose()


def test_tables_are_made_only_on_request_and_only_those_needed(one_site):
    with serve(Maniflex(one_site.url), Tag) as client:
        assert "tag" not in error(client.get("/tags"), 500, "DATABASE_ERROR")["message"]
    one_site.serve(one_site.maniflex(Tag))
    tables = {name for (name,) in one_site.sql("SELECT name FROM sqlite_master WHERE type = 'table'")}
    assert tables == {"tag", "posttag", "post", "author"}


@pytest.mark.parametrize(
    ("database", "advice"),
    [
        ("blog.db", "sqlite:///app.db"),
        ("oracle://user:secret@127.0.0.1/db", "not supported"),
        ("postgresql+pg8000://127.0.0.1/db", "pip install pg8000"),
        (create_engine("sqlite://"), "StaticPool"),
        (lambda: None, "session="),
    ],
)
def test_a_database_that_cannot_work_is_refused(database, advice):
    with pytest.raises(ConfigurationError, match=advice):
        Maniflex(database)


def test_an_unreachable_database_is_a_503_without_its_address(tmp_path):
    with serve(Maniflex(f"postgresql://nobody@/none?host={tmp_path}")) as client:
        response = client.get("/posts")
    assert str(tmp_path) not in str(error(response, 503, "DATABASE_UNAVAILABLE"))


def test_the_session_dependency_can_be_overridden():
    def get_session():
        raise AssertionError("the real database")

    engine = create_engine("sqlite://", poolclass=StaticPool, connect_args={"check_same_thread": False})
    Base.metadata.create_all(engine)
    with orm.Session(engine) as session, serve(Maniflex(session=get_session)) as client:
        client.app.dependency_overrides[get_session] = lambda: session
        round_trip(client)
        assert session.get(Author, 1).name == "Ångström"
    engine.dispose()


def test_the_apps_dependencies_share_the_requests_session(sqlite_url):
    with Site(sqlite_url, "sync") as site:
        sessions = []

        def auth(session: Annotated[Session, Depends(site.get_session)]):
            sessions.append(session)
            return Principal()

        mfx = site.maniflex(Post, auth=auth)
        mfx.before(Step.SERVICE)(lambda ctx: sessions.append(ctx.session))
        data(site.serve(mfx).get("/posts"))
        assert sessions[0] is sessions[1]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_loader_criteria_on_the_apps_session_apply_everywhere(database_url, mode):
    def hide(state):
        if state.is_select:
            state.statement = state.statement.options(
                orm.with_loader_criteria(Author, Author.name != "secret"),
                orm.with_loader_criteria(PostTag, PostTag.tag_id != 1),
            )

    with Site(database_url, mode) as site:
        client = site.serve(site.maniflex(*MODELS))
        site.add(Author(name="secret"), Author(name="open", mentor_id=1), Post(title="a", author_id=1))
        site.add(Tag(label="x"), PostTag(post_id=1, tag_id=1))
        event.listen(Session, "do_orm_execute", hide)
        site.callback(event.remove, Session, "do_orm_execute", hide)

        reply = client.get("/authors?include=mentor").json()
        assert (reply["meta"]["total"], [row["mentor"] for row in reply["data"]]) == (1, [None])
        for response in (
            client.get("/authors/1"),
            client.patch("/authors/1", json={}),
            client.delete("/authors/1"),
        ):
            error(response, 404)
        post = data(client.get("/posts/1?include=author,tags"))
        assert (post["author"], post["tags"]) == (None, [])
        for url in (
            "/posts?filter=author.name:eq:secret",
            "/posts?filter=tags.label:eq:x",
            "/authors?filter=mentor.id:eq:1",
        ):
            assert data(client.get(url)) == [], url
        error(client.post("/posts", json={"title": "b", "author_id": 1}), 422)


def test_orm_listeners_validators_and_version_counters_run(site):
    version = Column("version", Integer, nullable=False)

    class Draft(new_base(), table=True):
        __mapper_args__ = {"version_id_col": version}
        id: int | None = Field(default=None, primary_key=True)
        text: str
        length: int = 0
        revision: int | None = Field(default=None, sa_column=version)

    deleted = []

    @event.listens_for(Draft, "before_insert")
    @event.listens_for(Draft, "before_update")
    def measure(mapper, connection, draft):
        draft.length = len(draft.text)

    event.listen(Draft, "after_delete", lambda mapper, connection, draft: deleted.append(draft.id))
    client = site.serve(site.maniflex(Draft))
    assert created(client.post("/drafts", json={"text": "ab"})) == {
        "id": 1,
        "text": "ab",
        "length": 2,
        "revision": 1,
    }
    changed = data(client.patch("/drafts/1", json={"text": "abc", "revision": 9}))
    assert (changed["length"], changed["revision"]) == (3, 2)
    client.delete("/drafts/1")
    assert deleted == [1]


def test_the_apps_async_engine_is_not_disposed(sqlite_url):
    engine = create_async_engine(sqlite_url.replace("sqlite", "sqlite+aiosqlite", 1))
    pool = engine.pool
    client = serve(Maniflex(engine, auto_migrate=True))
    with client:
        round_trip(client)
    assert engine.pool is pool
    with client:
        client.portal.call(engine.dispose)
