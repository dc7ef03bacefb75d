from typing import Annotated

import pytest
from sqlalchemy import CheckConstraint, Column, ForeignKey, Index, Integer, UniqueConstraint, func, text
from sqlmodel import Field, Relationship

from fastapi_maniflex import Hidden, Step
from tests.support.harness import bad_fields, created, data, error, new_base

Base = new_base()


class Team(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    heroes: list["Hero"] = Relationship(sa_relationship_kwargs={"foreign_keys": "Hero.team_id"})
    flags: list["Flag"] = Relationship()
    fans: list["Fan"] = Relationship()
    debts: list["Debt"] = Relationship()
    seats: list["Seat"] = Relationship()
    songs: list["Song"] = Relationship(cascade_delete=True)


class Hero(Base, table=True):
    __table_args__ = (
        UniqueConstraint("first", "last", "realm"),
        CheckConstraint("age < 200"),
        Index("hero_nick", func.lower(text("nick")), unique=True),
    )
    id: int | None = Field(default=None, primary_key=True)
    email: str | None = Field(default=None, unique=True)
    first: str | None = None
    last: str | None = None
    realm: Annotated[str, Hidden] = "earth"
    nick: str | None = None
    age: int = 0
    team_id: int = Field(foreign_key="team.id")
    rival_id: int | None = Field(
        default=None, sa_column=Column(Integer, ForeignKey("team.id", deferrable=True, initially="DEFERRED"))
    )


class Flag(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    team_id: int = Field(foreign_key="team.id", ondelete="CASCADE")


class Fan(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    team_id: int | None = Field(default=None, foreign_key="team.id", ondelete="SET NULL")


class Debt(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    team_id: int | None = Field(default=None, foreign_key="team.id", ondelete="RESTRICT")


class Seat(Base, table=True):
    team_id: int = Field(foreign_key="team.id", primary_key=True)
    number: int = Field(primary_key=True)


class Song(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    team_id: int = Field(foreign_key="team.id")


@pytest.fixture
def mfx(site):
    return site.maniflex(Team, Hero)


@pytest.fixture
def client(site, mfx):
    client = site.serve(mfx)
    site.add(Team())
    return client


def test_a_duplicate_names_its_fields_and_no_sql(client):
    created(
        client.post("/heroes", json={"team_id": 1, "email": "a", "first": "b", "last": "c", "nick": "Zed"})
    )
    created(client.post("/heroes", json={"team_id": 1}))
    for body in ({"email": "a"}, {"first": "b", "last": "c"}, {"nick": "zED"}):
        for response in (
            client.post("/heroes", json=body | {"team_id": 1}),
            client.patch("/heroes/2", json=body),
        ):
            error(response, 409, "CONFLICT")
            assert bad_fields(response, 409) == list(body)
            assert not any(word in response.text.lower() for word in ("constraint", "hero", "realm", "earth"))


def test_a_foreign_key_to_a_missing_row_is_named(client):
    assert bad_fields(client.post("/heroes", json={"team_id": 9})) == ["team_id"]
    created(client.post("/heroes", json={"team_id": 1}))
    assert bad_fields(client.patch("/heroes/1", json={"team_id": 9, "age": 3})) == ["team_id"]
    assert data(client.get("/heroes/1"))["age"] == 0


def test_a_deferred_constraint_fails_the_request_that_broke_it(client, site):
    error(client.post("/heroes", json={"team_id": 1, "rival_id": 9}), 422)
    assert site.count("hero") == 0
    created(client.post("/heroes", json={"team_id": 1}))
    assert site.count("hero") == 1


def test_a_check_constraint_is_a_conflict(client):
    assert (
        "200"
        not in error(client.post("/heroes", json={"team_id": 1, "age": 300}), 409, "CONFLICT")["message"]
    )


def test_a_required_value_that_a_hook_removes_is_named(site, mfx):
    @mfx.before(Step.SERVICE, models=[Hero])
    async def forget(ctx):
        del ctx.body["team_id"]

    assert bad_fields(site.serve(mfx).post("/heroes", json={"team_id": 1})) == ["team_id"]


def test_delete_follows_declared_cascades(client, site):
    site.add(Flag(team_id=1), Fan(team_id=1), Song(team_id=1))
    assert client.delete("/teams/1").status_code == 204
    assert (site.count("flag"), site.count("song"), site.sql("SELECT team_id FROM fan")) == (0, 0, [(None,)])


@pytest.mark.parametrize("child", [Hero, Debt, Seat])
def test_a_row_still_needed_is_not_deleted(client, site, child):
    site.add(Song(team_id=1), child(team_id=1, number=1))
    error(client.delete("/teams/1"), 409, "CONFLICT")
    assert (site.count("team"), site.count("song")) == (1, 1)
    assert site.sql(f"SELECT team_id FROM {child.__tablename__}") == [(1,)]
