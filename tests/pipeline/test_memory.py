"""A plain request leaves no reference cycle. Those make the garbage collector stop a busy server."""

import gc

from sqlmodel import Field, Relationship

from fastapi_maniflex import Context
from tests.support.harness import created, data, new_base

Base = new_base()


class Team(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)


class Hero(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str
    team_id: int | None = Field(default=None, foreign_key="team.id")
    team: Team | None = Relationship()


def live_contexts():
    return sum(issubclass(type(each), Context) for each in gc.get_objects())


def test_a_requests_context_is_freed_when_it_ends(one_site):
    client = one_site.serve(one_site.maniflex(Team, Hero))
    gc.collect()
    gc.disable()
    one_site.callback(gc.enable)
    before = live_contexts()
    for number in range(10):
        created(client.post("/heroes", json={"name": "a"}))
        data(client.patch("/heroes/1", json={"name": str(number)}))
        data(client.get("/heroes?include=team"))
    # A database thread may still hold its last call.
    assert live_contexts() - before < 5
