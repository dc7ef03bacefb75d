"""Seeds at start-up: declarations, databases, commands and several workers."""

import asyncio
import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient

from fastapi_maniflex import (
    ApiError,
    ConfigurationError,
    Isolation,
    Maniflex,
    Seed,
    Settings,
)
from tests.features.test_seeds import Genre, failure, ledger, one_genre, seeded, start
from tests.support.harness import Site, column
from tests.support.projects import Project
from tests.support.servers import free_port


async def nothing(ctx):
    pass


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


@pytest.mark.slow
def test_processes_that_start_together_seed_once(owned_site, tmp_path):
    (tmp_path / "rows.csv").write_text("name\n" + "".join(f"genre {number}\n" for number in range(1200)))
    project = Project(tmp_path, owned_site.url)
    project.write(SEEDED)
    with ThreadPoolExecutor(3) as pool:
        outputs = list(
            pool.map(lambda _: project.run("python", MEET + START, MFX_AUTO_MIGRATE="true"), range(3))
        )
    assert all("total 1200" in output for output in outputs)


@pytest.mark.slow
def test_alembic_makes_the_ledger_and_only_the_app_seeds(one_site, tmp_path):
    (tmp_path / "rows.csv").write_text("name\nCrime\n")
    project = Project(tmp_path, one_site.url)
    project.write(SEEDED)
    assert "the table maniflex_seeds is missing" in project.run("python", START, status=1)
    assert "maniflex_seeds" in project.migrate(SEEDED)
    for command in ("check", "routes", "sweep"):
        project.run("maniflex", command, "main:app")
    assert (one_site.count("genre"), ledger(one_site)) == (0, [])
    assert "total 1" in project.run("python", START)
