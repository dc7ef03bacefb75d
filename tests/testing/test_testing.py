"""The pytest plugin: as a user runs it, and then each kind of app in this process."""

import asyncio
import hmac
import re
from contextlib import asynccontextmanager, contextmanager
from typing import Annotated

import pytest
from fastapi import Depends, FastAPI, Header, HTTPException, Request
from fastapi.testclient import TestClient
from sqlalchemy import ARRAY, Integer, create_engine, event, inspect, text
from sqlalchemy.ext.asyncio import create_async_engine
from sqlmodel import Field, Session
from sqlmodel.ext.asyncio.session import AsyncSession

from fastapi_maniflex import (
    ConfigurationError,
    Encrypted,
    Files,
    HasRole,
    History,
    Maniflex,
    MemoryStore,
    Principal,
    QueryCache,
    RedisStore,
    Searchable,
    Seed,
    Settings,
    Upload,
)
from fastapi_maniflex.encryption import EnvKeyProvider
from fastapi_maniflex.events import Emit, MemoryBus, Outbox, RedisBus
from fastapi_maniflex.integrations import WebhookReceiver
from fastapi_maniflex.jobs import Jobs, RedisQueue
from fastapi_maniflex.resolvespec import resolvespec_router
from fastapi_maniflex.testing.client import started
from fastapi_maniflex.testing.isolation import isolated
from tests.project.test_examples import PYTEST
from tests.support.harness import Site, column, created, data, error, new_base
from tests.support.projects import Project
from tests.support.servers import REDIS_URL, ROOT, eventually

Base = new_base()


class Note(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    text: Annotated[str, Searchable] = ""


class Memo(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)


class Scan(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    file: Annotated[str | None, Upload()] = None


@pytest.fixture
def server(request):
    """What `mfx_postgres_url` gives."""
    return request.getfixturevalue("postgres_url") if getattr(request, "param", "") == "postgres" else None


@pytest.fixture
def a_test(tmp_path, server):
    """Does what the plugin's fixtures do around one test."""
    (folder := tmp_path / "temporary").mkdir()

    @contextmanager
    def a_test(app):
        own = folder / str(len(list(folder.iterdir())))
        own.mkdir()
        with isolated(app, own, folder, server), started(app) as client:
            yield client

    return a_test


def serving(mfx, *models, **options):
    for model in models:
        mfx.register(model)
    app = FastAPI(**options)
    app.include_router(mfx.router)
    return app


async def add_note(mfx):
    async with mfx.transaction(system=True) as ctx:
        await ctx.repo(Note).create({"text": "direct"})


def sessions_of(engine):
    def get_session():
        with Session(engine) as session:
            session.exec(text("SELECT 1"))
            yield session

    async def get_async_session():
        async with AsyncSession(engine) as session:
            yield session

    return get_async_session if engine.dialect.is_async else get_session


NO_CLIENT = """
import asyncio
import hmac

import pytest
from main import Note, mfx


@pytest.fixture
def count():
    async def add():
        async with mfx.transaction(system=True) as ctx:
            await ctx.repo(Note).create({"owner": "ann", "text": ""})
            return await ctx.repo(Note).count()

    return asyncio.run(add())


@pytest.mark.parametrize("turn", [1, 2])
def test_a_fixture_that_asks_for_nothing_is_isolated(count, turn):
    assert (count, mfx.engine.name) == (1, %r)
"""


@pytest.mark.parametrize("server", ["sqlite", "postgres"], indirect=True)
def test_the_page_of_the_docs_passes_under_pytest(server, tmp_path):
    page = (ROOT / "docs/testing.md").read_text()
    for name, source in re.findall(r"^```py\w*\n# (\w+\.py).*?\n(.*?)^```$", page, re.DOTALL | re.MULTILINE):
        with (tmp_path / name).open("a") as file:
            file.write(source)
    (tmp_path / "test_more.py").write_text(NO_CLIENT % ("postgresql" if server else "sqlite"))
    output = Project(tmp_path, "").run(*PYTEST, TEST_POSTGRES_URL=server or "")
    assert "4 passed" in output and not (tmp_path / "notes.db").exists()


APPS = {
    "url": lambda url: Maniflex(url),
    "engine": lambda url: Maniflex(create_engine(url)),
    "async engine": lambda url: Maniflex(create_async_engine(url)),
    "session": lambda url: Maniflex(session=sessions_of(create_engine(url))),
    "async session": lambda url: Maniflex(session=sessions_of(create_async_engine(url))),
    "url and session": lambda url: Maniflex(url, session=sessions_of(create_engine(url))),
    "engine with options": lambda url: Maniflex(
        session=sessions_of(create_engine(url).execution_options(logging_token="app"))
    ),
}


@pytest.mark.parametrize(
    ("kind", "database_url", "server"),
    [
        *((kind, "postgres", "sqlite") for kind in APPS),
        *((kind, "sqlite", "sqlite") for kind in ("url", "session")),
        ("url", "sqlite", "postgres"),
        ("async session", "postgres", "postgres"),
    ],
    indirect=["database_url", "server"],
)
def test_each_test_starts_empty_and_the_real_database_is_not_touched(kind, database_url, a_test):
    mfx = APPS[kind](database_url.replace("postgresql:", "postgresql+psycopg:"))
    mfx.register(Note).use(History(), QueryCache(MemoryStore()))
    app = serving(mfx)
    for _ in range(2):
        with a_test(app) as client:
            assert data(client.get("/notes")) == []
            asyncio.run(add_note(mfx))
            created(client.post("/notes", json={"text": "sent"}))
            assert column(client.get("/notes"), "text") == ["direct", "sent"]
            assert column(client.get("/notes?q=direct"), "id") == [1]
            assert column(client.get("/notes/2/history"), "version") == [1]
    with Site(database_url, "owned") as real:
        assert inspect(real.engine).get_table_names() == []


@pytest.mark.parametrize("server", ["postgres"], indirect=True)
def test_a_postgres_database_has_the_apps_schema_and_is_dropped(server, a_test):
    mfx = Maniflex(server, settings=Settings(replica_url=server, database_schema="shop"))
    with a_test(serving(mfx, Note)) as client:
        created(client.post("/notes", json={}))
        assert column(client.get("/notes"), "id") == [1]
        name = mfx.engine.url.database
        assert "note" in inspect(mfx.engine).get_table_names("shop")
    with Site(server, "owned") as real:
        assert real.sql("SELECT 1 FROM pg_database WHERE datname = :name", name=name) == []
        assert not inspect(real.engine).has_schema("shop")


def test_the_real_rows_are_hidden_and_then_back(sqlite_url, a_test):
    app = serving(Maniflex(sqlite_url, auto_migrate=True), Note)
    with TestClient(app) as client:
        created(client.post("/notes", json={"text": "real"}))
    with a_test(app) as client:
        assert created(client.post("/notes", json={"text": "test"}))["id"] == 1
    with TestClient(app) as client:
        assert column(client.get("/notes"), "text") == ["real"]


def test_a_model_with_its_own_database_gets_another_and_unregistered_tables_exist(tmp_path, a_test):
    mfx, other = Maniflex(f"sqlite:///{tmp_path}/a.db"), create_engine(f"sqlite:///{tmp_path}/b.db")
    event.listen(other, "connect", lambda connection, _: connection.create_function("answer", 0, lambda: 42))
    mfx.register(Memo, database=other)
    with a_test(serving(mfx, Note)) as client, other.connect() as connection:
        created(client.post("/memos", json={}))
        assert connection.execute(text("SELECT id, answer() FROM memo")).all() == [(1, 42)]
        assert {"note", "scan", "memo"} & set(inspect(mfx.engine).get_table_names()) == {"note", "scan"}
    assert list(tmp_path.glob("*.db")) == []


def test_an_engine_that_the_lifespan_makes_is_diverted_or_refused(sqlite_url, tmp_path, a_test):
    @asynccontextmanager
    async def lifespan(app):
        app.state.engine = create_engine(sqlite_url)
        yield

    def get_session(request: Request):
        with Session(request.app.state.engine) as session:
            yield session

    with a_test(serving(Maniflex(sqlite_url, session=get_session), Note, lifespan=lifespan)) as client:
        created(client.post("/notes", json={}))
    with (
        pytest.raises(ConfigurationError, match="Pass its engine or its URL too"),
        a_test(serving(Maniflex(session=get_session), Note, lifespan=lifespan)),
    ):
        pass
    assert list(tmp_path.glob("*.db")) == []


def test_another_database_fails_the_test_even_if_the_error_is_caught(sqlite_url, tmp_path, a_test):
    warehouse = create_engine(f"sqlite:///{tmp_path}/warehouse.db")
    with (
        pytest.raises(ConfigurationError, match=r"warehouse\.db, which is not isolated"),
        a_test(serving(Maniflex(sqlite_url), Note)),
    ):
        for connect in warehouse.connect, warehouse.raw_connection:
            with pytest.raises(ConfigurationError):
                connect()
    assert list(tmp_path.glob("*.db")) == []


def test_uploads_go_to_a_folder_of_the_tests_own(sqlite_url, shelf, a_test):
    storage, names = shelf
    app = serving(Maniflex(sqlite_url, storage=storage, auto_migrate=True).use(Files()), Scan)
    with a_test(app) as client:
        created(client.post("/scans", files={"file": ("test.txt", b"ink")}))
        assert (client.get("/scans/1/file").content, names()) == (b"ink", [])
    with TestClient(app) as client:
        created(client.post("/scans", files={"file": ("real.txt", b"ink")}))
    assert names() == ["real.txt"]


def test_the_services_of_a_mounted_app_run_in_each_test(sqlite_url, a_test, caplog):
    mfx, bus, seen = Maniflex(sqlite_url).use(Jobs()), MemoryBus(), []
    mfx.register(Note).use(Emit(Outbox(bus)))
    bus.subscribe("note.*", group="all")(lambda event: seen.append(event.subject))
    inner, app = FastAPI(), FastAPI()
    inner.include_router(resolvespec_router(mfx))
    app.mount("/inner", inner)
    for _ in range(2):
        seen.clear()
        with a_test(app) as client:
            client.portal.call(add_note, mfx)
            client.post("/inner/notes", json={"operation": "create", "data": {"text": "sent"}})
            eventually(lambda: seen == ["1", "2"])
    assert caplog.messages == []


class Patient(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: Annotated[str, Encrypted()]


@pytest.mark.anyio
async def test_an_async_test_meets_seeds_and_encrypted_fields(sqlite_url, keys, a_test):
    async def first_patient(ctx):
        await ctx.repo(Patient).create({"name": "seeded"})

    mfx = Maniflex(sqlite_url.replace("sqlite:", "sqlite+aiosqlite:"), key_provider=EnvKeyProvider())
    mfx.register(Patient).use(Seed(first_patient))
    app = serving(mfx)
    for _ in range(2):
        with a_test(app) as client:
            async with mfx.transaction(system=True) as ctx:
                await ctx.repo(Patient).create({"name": "added"})
            assert column(client.get("/patients"), "name") == ["seeded", "added"]


def test_acting_as_someone_holds_for_every_login_and_then_ends(sqlite_url, a_test):
    def usual(x_user: Annotated[str, Header()] = ""):
        return Principal(user_id=x_user) if x_user else None

    def own():
        raise HTTPException(401, "no key")

    mfx = Maniflex(sqlite_url, auth=usual)
    notes = mfx.register(Note)
    mfx.register(Memo, auth=own, access=HasRole("clerk"))
    app = serving(mfx)
    app.get("/me")(lambda who=Depends(usual): who and who.user_id)

    def statuses():
        return [client.get(path, headers={"X-User": "real"}).status_code for path in ("/notes", "/memos")]

    with a_test(app) as client:
        with client.acting_as(Principal(user_id="ann", roles=["clerk"])):
            with client.acting_as(None):
                assert statuses() == [401, 401]
            with client.acting_as(Principal(user_id="bob")):
                assert statuses() == [200, 403]
            assert (statuses(), client.get("/me").json()) == ([200, 200], "ann")
        assert (statuses(), app.dependency_overrides) == ([200, 401], {})

        app.dependency_overrides[notes.steps.auth] = lambda: Principal(user_id="fixed")
        with client.acting_as(None):
            error(client.get("/notes"), 401)
        data(client.get("/notes"))
        with pytest.raises(TypeError, match="not a str"), client.acting_as("ann"):
            pass


class Grid(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)
    cells: list[int] = Field(sa_type=ARRAY(Integer))


class Ledger(new_base(), table=True):
    __table_args__ = {"schema": "books"}
    id: int | None = Field(default=None, primary_key=True)


def receiving(url, store=None):
    app, receiver = serving(Maniflex(url), Note), WebhookReceiver("s" * 16, scheme="github", store=store)
    app.post("/in", dependencies=[Depends(receiver)])(lambda: None)
    return app


def test_a_webhook_receiver_forgets_the_last_test(sqlite_url, a_test):
    app, headers = receiving(sqlite_url), {"x-hub-signature-256": hmac.digest(b"s" * 16, b"", "sha256").hex()}
    for _ in range(2):
        with a_test(app) as client:
            assert [client.post("/in", headers=headers).status_code for _ in range(2)] == [200, 409]


REFUSED = {
    "A RedisStore is shared": lambda url: receiving(url, RedisStore(REDIS_URL)),
    "Return the FastAPI app": Maniflex,
    "includes no generated router": lambda url: FastAPI(),
    "Use MemoryStore": lambda url: serving(Maniflex(url).use(QueryCache(RedisStore(REDIS_URL))), Note),
    "Use SqlQueue": lambda url: serving(Maniflex(url).use(Jobs(RedisQueue(REDIS_URL)))),
    "Use MemoryBus": lambda url: serving(Maniflex(url).use(Emit(Outbox(RedisBus(REDIS_URL)))), Note),
    "cannot hold your tables.*mfx_postgres_url": lambda url: serving(Maniflex(url), Grid),
    "no schema such as books.*mfx_postgres_url": lambda url: serving(Maniflex(url), Ledger),
    "leads to another database": lambda url: serving(
        Maniflex(url, session=sessions_of(create_engine(f"{url}2"))), Note
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_isolated_is_refused(message, sqlite_url, tmp_path, a_test):
    with pytest.raises(ConfigurationError, match=message), a_test(REFUSED[message](sqlite_url)):
        pass
    assert list(tmp_path.glob("*.db*")) == []


def test_an_app_that_is_running_already_is_refused(sqlite_url, a_test):
    app = serving(Maniflex(sqlite_url), Note)
    with TestClient(app), pytest.raises(ConfigurationError, match="already been started"), a_test(app):
        pass
