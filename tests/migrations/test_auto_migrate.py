import enum
import secrets
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta

import pytest
from fastapi.testclient import TestClient
from sqlalchemy import inspect
from sqlmodel import Field

from fastapi_maniflex import ConfigurationError, Maniflex
from tests.migrations.test_alembic import FEATURE, FIRST, SECOND, fill
from tests.support.harness import Site, bad_fields, created, data, new_base
from tests.support.projects import Project


def old_models():
    base = new_base()

    class Team(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        name: str = Field(index=True)
        size: str = "1"
        dropped: str | None = None
        level: enum.Enum("Level", ["LOW"]) = "LOW"

    class Hero(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        team_id: int = Field(foreign_key="team.id", ondelete="CASCADE")

    return Team, Hero


def new_models(**name_options):
    base, levels = new_base(), enum.Enum("Level", {"HIGH": "high", "LOW": "low"})

    class City(base, table=True):
        id: int | None = Field(default=None, primary_key=True)

    class Team(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        name: str = Field(**name_options or {"index": True})
        size: int = 1
        level: levels = levels.LOW
        peak: levels = levels.HIGH
        wins: int = Field(default=3, index=True)
        key: str = Field(default_factory=secrets.token_hex, unique=True)
        since: datetime = Field(default_factory=lambda: datetime.now(UTC))
        motto: str
        city_id: int | None = Field(default=None, foreign_key="city.id")

    return Team, City


@pytest.fixture
def filled(site):
    with Site(site.url, "owned") as before:
        client = before.serve(before.maniflex(*old_models()))
        for _ in range(2):
            client.post("/teams", json={"name": "same", "dropped": "kept", "level": 1})
        created(client.post("/heroes", json={"team_id": 1}))
    return site


def test_it_adds_to_a_filled_database_and_only_warns_about_the_rest(filled, caplog):
    client = filled.serve(filled.maniflex(*new_models()))
    first, second = data(client.get("/teams"))
    assert [first[name] for name in ("level", "peak", "wins", "motto")] == ["low", "high", 3, None]
    assert first["key"] != second["key"] and first["since"]
    assert (filled.sql("SELECT dropped, size FROM team WHERE id = 1"), filled.count("hero")) == (
        [("kept", "1")],
        1,
    )
    assert bad_fields(client.patch("/teams/2", json={"key": first["key"]}), 409) == ["key"]
    assert data(client.patch("/teams/1", json={"level": "high"}))["level"] == "high"
    inspector = inspect(filled.engine)
    assert "ix_team_wins" in [index["name"] for index in inspector.get_indexes("team")]
    assert [key["referred_table"] for key in inspector.get_foreign_keys("team")] == ["city"]
    drift = [message for message in caplog.messages if "drift" in message]
    assert [sum(word in line for line in drift) for word in ("dropped", "size", "motto")] == [
        1,
        1,
        1,
    ] and len(drift) == 3

    # Foreign keys are in force again on the connection that migrated.
    assert (client.delete("/teams/1").status_code, filled.count("hero")) == (204, 0)


@pytest.mark.parametrize("site", ["owned"], indirect=True)
@pytest.mark.parametrize("options", [{"unique": True}, {"unique": True, "index": True}])
def test_a_unique_constraint_that_cannot_be_had_stops_start_up_and_changes_nothing(filled, options):
    with pytest.raises(ConfigurationError, match="team"):
        filled.serve(filled.maniflex(*new_models(**options)))
    assert "wins" not in [column["name"] for column in inspect(filled.engine).get_columns("team")]
    assert sorted(inspect(filled.engine).get_table_names()) == ["hero", "team"]


def test_workers_that_start_together_all_start(tmp_path, owned_site):
    project = Project(tmp_path, owned_site.url)
    start = (
        "import time, main; from fastapi.testclient import TestClient\n"
        "time.sleep(1 - time.time() % 1)\n"
        "with TestClient(main.app) as client: assert client.get('/api/heroes').status_code == 200"
    )
    for source in FIRST, SECOND.replace("mfx.register(Team)\n", FEATURE):
        project.write(source)
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(lambda _: project.run("python", start, MFX_AUTO_MIGRATE="1"), range(4)))
        if source is FIRST:
            fill(owned_site)
    assert owned_site.sql("SELECT count(DISTINCT token), min(word) FROM hero, team_words") == [(2, "a%:1")]


def test_it_is_off_unless_asked_for(one_site):
    mfx = Maniflex(one_site.url)
    mfx.register(old_models()[0])
    with TestClient(one_site.app(mfx)):
        assert inspect(one_site.engine).get_table_names() == []


def test_rows_that_exist_get_the_time_that_a_function_gives(one_site):
    class Team(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        ends_at: datetime = Field(default_factory=lambda: datetime.now(UTC) + timedelta(days=30))
        until: date = Field(default_factory=lambda: date(2099, 1, 1))

    one_site.sql("CREATE TABLE team (id INTEGER NOT NULL PRIMARY KEY)")
    one_site.sql("INSERT INTO team VALUES (1)")
    row = data(one_site.serve(one_site.maniflex(Team)).get("/teams/1"))
    assert row["ends_at"] > str(date.today() + timedelta(days=28)) and row["until"] == "2099-01-01"
