import asyncio
import json
import logging
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from typing import Annotated

import pytest
from fastapi import BackgroundTasks, Depends, FastAPI
from fastapi.testclient import TestClient
from sqlalchemy import JSON
from sqlmodel import Field, Session, select

from fastapi_maniflex import (
    ApiError,
    AuditLog,
    ConfigurationError,
    ForbiddenValues,
    HasRole,
    Isolation,
    Limits,
    LocaleString,
    Maniflex,
    ReadOnly,
    Seed,
    SetField,
    Settings,
    Slugify,
    Step,
    WritableBy,
    WriteOnly,
)
from fastapi_maniflex.auth import HashField, Passwords
from tests.harness import Site, by_headers, column, created, new_base
from tests.projects import Project
from tests.servers import free_port

Base = new_base()


class Genre(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = Field(unique=True, max_length=10)
    parent_id: int | None = Field(default=None, foreign_key="genre.id")
    since: date | None = None


class Book(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    title: str
    genre_id: int = Field(foreign_key="genre.id")


class Account(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str
    owner: str
    name: str
    slug: str = ""
    password: Annotated[str, WriteOnly]
    role: Annotated[str, WritableBy(HasRole("root"))] = "member"
    credit: Annotated[int, ReadOnly] = 0
    source: str = ""


class Country(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: Annotated[LocaleString, ReadOnly] = Field(default={}, sa_type=JSON)


class Team(Base, table=True):
    id: int = Field(primary_key=True)
    captain_id: int | None = Field(default=None, foreign_key="player.id")


class Player(Base, table=True):
    id: int = Field(primary_key=True)
    team_id: int = Field(foreign_key="team.id")


@pytest.fixture
def file(tmp_path):
    def write(content, name="rows.csv"):
        path = tmp_path / (name if isinstance(content, str | bytes) else "rows.json")
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


def seeded(site, *seeds, model=Genre, **options):
    mfx = site.maniflex(**options)
    mfx.register(model).use(*seeds)
    return mfx


def start(site, mfx):
    with TestClient(site.app(mfx)):
        pass


def failure(site, mfx):
    with pytest.raises(ConfigurationError) as caught:
        start(site, mfx)
    return str(caught.value)


def ledger(site):
    return site.sql("SELECT table_name, name FROM maniflex_seeds ORDER BY 1, 2")


async def nothing(ctx):
    pass


async def one_genre(ctx):
    await ctx.repo(Genre).create({"id": 7, "name": "Crime"})


def test_parents_come_first_and_chosen_keys_are_kept(site, file):
    mfx = seeded(site, Seed(file([{"title": "Emma", "genre_id": 2}])), model=Book)
    genres = file("ID;Name;Parent Id\n;Essays;\n9;Noir;2\n2;Crime;1\n1;Fiction;\n")
    mfx.register(Genre).use(Seed(str(genres)))
    client = site.serve(mfx)
    rows = site.sql("SELECT id, name, parent_id FROM genre ORDER BY id")
    assert rows == [(1, "Fiction", None), (2, "Crime", 1), (9, "Noir", 2), (10, "Essays", None)]
    assert column(client.get("/books"), "title") == ["Emma"]
    assert created(client.post("/genres", json={"name": "Poetry"}))["id"] == 11
    assert ledger(site) == [("book", "default"), ("genre", "default")]


def test_a_seed_runs_once_and_its_file_may_then_go(owned_site, file, caplog):
    caplog.set_level(logging.INFO, "fastapi_maniflex")
    path = file("name\nCrime\n")
    start(owned_site, seeded(owned_site, Seed(path)))
    path.unlink()
    start(owned_site, seeded(owned_site, Seed(path), Seed(file([{"name": "Noir"}]), name="more")))
    assert owned_site.sql("SELECT id, name FROM genre ORDER BY id") == [(1, "Crime"), (2, "Noir")]
    assert [line for line in caplog.messages if line.startswith("The seed")] == [
        "The seed 'default' of Genre (rows.csv) starts",
        "The seed 'default' of Genre (rows.csv) is done",
        "The seed 'default' of Genre (rows.csv) is skipped: it has run before",
        "The seed 'more' of Genre (rows.json) starts",
        "The seed 'more' of Genre (rows.json) is done",
    ]


def test_a_function_runs_before_services_and_its_keys_move_sequences(owned_site):
    async def both(ctx):
        await one_genre(ctx)
        await ctx.execute("INSERT INTO book (id, title, genre_id) VALUES (40, 'Emma', 7)")

    mfx, seen = seeded(owned_site, Seed(both), model=Book), []
    mfx.register(Genre)

    @mfx.service
    async def look():
        seen.append(owned_site.count("book"))
        yield

    client = owned_site.serve(mfx)
    assert seen == [1]
    assert created(client.post("/genres", json={"name": "Noir"}))["id"] == 8
    assert created(client.post("/books", json={"title": "Kim", "genre_id": 8}))["id"] == 41


def test_a_sequence_does_not_go_back(postgres_url, file):
    with Site(postgres_url, "owned") as site:
        start(site, site.maniflex(Genre))
        site.sql("ALTER SEQUENCE genre_id_seq RESTART 500")
        client = site.serve(seeded(site, Seed(file("id,name\n3,Crime\n"))))
        assert created(client.post("/genres", json={"name": "Noir"}))["id"] >= 500


def test_in_a_cycle_of_models_the_nullable_key_gives_way(one_site, file):
    mfx = seeded(one_site, Seed(file("id,team_id\n1,5\n")), model=Player)
    mfx.register(Team).use(Seed(file([{"id": 5}])))
    start(one_site, mfx)
    assert one_site.sql("SELECT id, team_id FROM player") == [(1, 5)]


@pytest.mark.parametrize("operations", [[], ["list"]])
def test_the_system_sets_protected_fields_and_hooks_apply(owned_site, file, operations):
    passwords = Passwords("bcrypt", rounds=4)
    path = file("org,owner,name,password,role,credit,source\nb,bob,Bob,secret,admin,5,file\n")
    mfx = owned_site.maniflex(auth=by_headers)
    accounts = mfx.register(
        Account, operations=operations, tenant_field="org", owner_field="owner", access=HasRole("root")
    ).use(
        Seed(path),
        HashField("password", passwords),
        Slugify("name"),
        SetField("source", "api"),
        ForbiddenValues("role", "admin"),
        AuditLog("table"),
    )

    @accounts.before(Step.SERVICE, operations=["create"])
    def shout(ctx):
        ctx.body["name"] = ctx.body["name"].upper()

    @mfx.before(Step.AUTH)
    @mfx.after(Step.RESPONSE)
    def refuse(ctx):
        raise ApiError(403, "FORBIDDEN", "no")

    start(owned_site, mfx)
    ((password, *rest),) = owned_site.sql(
        "SELECT password, org, owner, name, slug, role, credit, source FROM account"
    )
    assert rest == ["b", "bob", "BOB", "bob", "admin", 5, "file"]
    assert asyncio.run(passwords.verify("secret", password))
    assert owned_site.count("maniflex_audit") == 1


def test_a_protected_field_keeps_all_its_translations(one_site, file):
    row = {"name_i18n": {"en": "Spain", "fr": "Espagne"}, "name": "Spain"}
    client = one_site.serve(seeded(one_site, Seed(file([row])), model=Country))
    assert column(client.get("/countries"), "name_i18n") == [row["name_i18n"]]


def test_a_hook_gets_its_dependencies_and_the_seeds_own_session(database_url, file):
    with Site(database_url, "sync") as site:
        mfx, counts, told = seeded(site, Seed(file("name\nCrime\nNoir\n"))), [], []

        @mfx.after(Step.DB)
        def count(ctx, tasks: BackgroundTasks, session: Annotated[Session, Depends(site.get_session)]):
            counts.append(len(session.exec(select(Genre)).all()))
            tasks.add_task(lambda: told.append(site.count("genre")))

        start(site, mfx)
        assert (counts, told) == ([1, 2], [2, 2])


def test_every_fault_is_named_and_nothing_is_kept(owned_site, file):
    path = file("name,Parent ID,since\nCrime,,\nCrime,,\nNoir,77,\nEssays,,soon\n")
    lines = failure(owned_site, seeded(owned_site, Seed(path))).splitlines()[1:]
    places = [line.removeprefix("- The seed 'default' of Genre (rows.csv) failed: ") for line in lines]
    assert [each.partition(":")[0] for each in places] == [
        "row 3, 'name'",
        "row 4, 'Parent ID'",
        "row 5, 'since'",
    ]
    assert (owned_site.count("genre"), ledger(owned_site)) == (0, [])


def test_a_failed_function_is_undone_and_earlier_seeds_stay(owned_site, file):
    async def broken(ctx):
        await one_genre(ctx)
        raise KeyError("oops")

    first = Seed(file("name\nNoir\n"))
    message = failure(owned_site, seeded(owned_site, first, Seed(broken, name="more")))
    assert message == "The seed 'more' of Genre failed: KeyError: 'oops'"
    assert (owned_site.count("genre"), ledger(owned_site)) == (1, [("genre", "default")])
    start(owned_site, seeded(owned_site, first, Seed(one_genre, name="more")))
    assert owned_site.count("genre") == 2


def test_a_bug_in_a_hook_names_its_row(one_site, file):
    mfx = seeded(one_site, Seed(file("name\nCrime\n")))
    mfx.before(Step.SERVICE)(lambda ctx: ctx.principal.user_id)
    assert failure(one_site, mfx).endswith("'user_id'. It came from row 2")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("name,colour\nCrime,red\n", "row 1, 'colour': There is no such field"),
        ("name,since\nCrime,03/04/2030\n", "dates=dmy"),
        ("id,name,parent_id\n1,Crime,2\n2,Noir,1\n", "row 2, 'parent_id'"),
        ("name\n", "has no rows"),
        ([], "has no rows"),
        ({"name": "Crime"}, "should be a JSON array"),
        ([{"name": "Crime"}, 3], "row 2: This should be a JSON object"),
        ([{"nmae": "Crime"}], "row 1, 'nmae': There is no such field; did you mean 'name'?"),
        ([{"name": "Crime"}, {"name": "Far too long a name"}], "row 2, 'name'"),
        ([{"id": [1], "name": "Crime", "parent_id": {}}], "row 1, 'id'"),
    ],
)
def test_a_bad_file_stops_start_up(one_site, file, content, expected):
    assert expected in failure(one_site, seeded(one_site, Seed(file(content))))
    assert (one_site.count("genre"), ledger(one_site)) == (0, [])


def test_a_file_that_is_missing_or_not_json_is_named(one_site, file):
    assert "gone.csv cannot be read" in failure(one_site, seeded(one_site, Seed("gone.csv")))
    message = failure(one_site, seeded(one_site, Seed(file('[\n{"name": }]', "a.json"))))
    assert "(a.json) failed: the file is not JSON" in message and "line 2" in message


def test_a_zipped_file_is_read_with_an_imports_options_and_without_its_limit(one_site, tmp_path):
    with zipfile.ZipFile(tmp_path / "app.zip", "w") as archive:
        archive.writestr("a.csv", "id,name,since,note\n4,Łódź,03/04/2030,x\n6,Noir,,\n".encode("cp1250"))
    with zipfile.ZipFile(tmp_path / "app.zip") as archive:
        seed = Seed(zipfile.Path(archive, "a.csv"), dates="dmy", encoding="cp1250", ignore="note")
        start(one_site, seeded(one_site, seed, limits=Limits(import_rows=1)))
    assert one_site.sql("SELECT id, name, since FROM genre") == [(4, "Łódź", "2030-04-03"), (6, "Noir", None)]


def test_a_second_database_has_a_ledger_of_its_own(one_site, postgres_url):
    async def raw(ctx):
        await ctx.execute("INSERT INTO genre (name) VALUES ('Crime')")

    with Site(postgres_url, "owned") as other:
        mfx = one_site.maniflex()
        mfx.register(Genre, database=postgres_url).use(Seed(raw))
        start(one_site, mfx)
        assert (other.count("genre"), ledger(other)) == (1, [("genre", "default")])
    assert one_site.sql("SELECT name FROM sqlite_master") == []


@pytest.mark.parametrize(
    ("source", "options", "expected"),
    [
        (lambda ctx: None, {}, "async def"),
        ("a.csv", {"name": ""}, "name='' is not usable"),
        ("a.csv", {"date": "dmy"}, "did you mean 'dates'"),
        ("a.csv", {"dates": "dym"}, "dates cannot be 'dym'"),
        (one_genre, {"dates": "dmy"}, "is for a file"),
    ],
)
def test_bad_arguments_are_refused(source, options, expected):
    with pytest.raises(ConfigurationError, match=expected):
        Seed(source, **options)


def test_bad_declarations_are_reported_together(one_site):
    mfx = Maniflex(session=lambda: None).use(Seed("a.csv"))
    mfx.register(Genre).use(Seed("a.csv"), Seed("b.csv"))
    message = failure(one_site, mfx)
    assert "belongs to one model" in message and "two seeds are named 'default'" in message
    assert "Genre: a seed has no request to take a session from" in message


def test_with_the_database_down_the_app_does_not_start():
    mfx, app = Maniflex(f"postgresql://nobody@127.0.0.1:{free_port()}/none"), FastAPI()
    mfx.register(Genre).use(Seed(one_genre))
    app.include_router(mfx.router)
    with pytest.raises(ApiError, match="The seed 'default' of Genre could not be checked"), TestClient(app):
        pass
    # With no lifespan, each request tries again.
    assert TestClient(app).get("/genres").status_code == 503


@pytest.mark.parametrize("first_fails", [False, True])
def test_workers_outwait_their_timeouts_for_a_slow_seed(owned_site, caplog, first_fails):
    caplog.set_level(logging.INFO, "fastapi_maniflex")
    runs, began = [], threading.Event()

    async def slow(ctx):
        runs.append(ctx)
        await one_genre(ctx)
        if len(runs) == 1:
            began.set()
            async with asyncio.timeout(30):
                while sum("waits for another worker" in line for line in caplog.messages) < 2:
                    await asyncio.sleep(0.01)
            if first_fails:
                raise ValueError("gave up")

    def work():
        mfx = Maniflex(owned_site.url, settings=Settings(lock_timeout=0.1))
        mfx.register(Genre).use(Seed(slow), Isolation("REPEATABLE READ"))
        with TestClient(owned_site.app(mfx)) as client:
            return column(client.get("/genres"), "name")

    start(owned_site, seeded(owned_site, Seed(nothing, name="tables")))
    with ThreadPoolExecutor(3) as pool:
        first = pool.submit(work)
        assert began.wait(30)
        others = [pool.submit(work) for _ in range(2)]
        assert [each.result() for each in others] == [["Crime"], ["Crime"]]
        assert (first.exception() is not None) == first_fails
    assert len(runs) == 1 + first_fails


def test_postgresql_does_not_time_a_seed_out(postgres_url):
    async def slow(ctx):
        await ctx.execute("SELECT pg_sleep(0.4)")
        await asyncio.sleep(0.4)
        await one_genre(ctx)

    with Site(postgres_url, "owned") as site:
        settings = Settings(statement_timeout=0.3, idle_transaction_timeout=0.3)
        start(site, seeded(site, Seed(slow), settings=settings))
        assert site.count("genre") == 1


SEEDED = """
class Genre(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str

mfx.register(Genre).use(Seed("rows.csv"))
"""
START = """
import main
from fastapi.testclient import TestClient
with TestClient(main.app) as client:
    print("total", client.get("/api/genres").json()["meta"]["total"])
"""
MEET = """
import glob, os, time, main
open(f"{os.getpid()}.ready", "w").close()
while len(glob.glob("*.ready")) < 3:
    time.sleep(0.005)
"""


def test_processes_that_start_together_seed_once(owned_site, tmp_path, file):
    file("name\n" + "".join(f"genre {number}\n" for number in range(1200)))
    project = Project(tmp_path, owned_site.url)
    project.write(SEEDED)
    with ThreadPoolExecutor(3) as pool:
        outputs = list(
            pool.map(lambda _: project.run("python", MEET + START, MFX_AUTO_MIGRATE="true"), range(3))
        )
    assert all("total 1200" in output for output in outputs)


def test_alembic_makes_the_ledger_and_only_the_app_seeds(one_site, tmp_path, file):
    file("name\nCrime\n")
    project = Project(tmp_path, one_site.url)
    project.write(SEEDED)
    assert "the table maniflex_seeds is missing" in project.run("python", START, status=1)
    assert "maniflex_seeds" in project.migrate(SEEDED)
    for command in ("check", "routes", "sweep"):
        project.run("maniflex", command, "main:app")
    assert (one_site.count("genre"), ledger(one_site)) == (0, [])
    assert "total 1" in project.run("python", START)
