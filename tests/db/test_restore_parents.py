"""A restore never leaves a live row that refers to a deleted one."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import ForeignKeyConstraint
from sqlmodel import Field

from fastapi_maniflex import Restore, SoftDelete, SoftDeleteFlag, Step
from tests.support.harness import Site, bad_fields, column, data, new_base

Base = new_base()


class Keyed(Base):
    id: int = Field(primary_key=True)


class Person(Keyed, SoftDeleteFlag, table=True):
    pass


class Room(Base, SoftDelete, table=True):
    floor: int = Field(primary_key=True)
    number: int = Field(primary_key=True)


class Board(Keyed, SoftDelete, table=True):
    pass


class Lane(Keyed, SoftDelete, table=True):
    board_id: int = Field(foreign_key="board.id", ondelete="CASCADE")
    keeper_id: int | None = Field(default=None, foreign_key="person.id", ondelete="RESTRICT")


class Card(Keyed, SoftDelete, table=True):
    __table_args__ = (ForeignKeyConstraint(["floor", "number"], ["room.floor", "room.number"]),)
    board_id: int | None = Field(default=None, foreign_key="board.id", ondelete="CASCADE")
    lane_id: int | None = Field(default=None, foreign_key="lane.id")
    blocker_id: int | None = Field(default=None, foreign_key="card.id")
    owner_id: int | None = Field(default=None, foreign_key="person.id", ondelete="CASCADE")
    payer_id: int | None = Field(default=None, foreign_key="person.id", ondelete="RESTRICT")
    helper_id: int | None = Field(default=None, foreign_key="person.id", ondelete="SET NULL")
    author_id: int | None = Field(default=None, foreign_key="person.id")
    floor: int | None = None
    number: int | None = None


class Memo(Keyed, SoftDelete, table=True):
    """Its only foreign key has no `ondelete`, and nothing refers to it."""

    author_id: int = Field(foreign_key="person.id")


def build(site):
    mfx = site.maniflex(Board, Lane, Card, Room, Memo).use(Restore())
    mfx.register(Person, path="/people")
    return mfx


def test_a_row_with_a_deleted_parent_is_not_restored_whatever_the_rule(site):
    client = site.serve(build(site))
    names = ["owner_id", "payer_id", "helper_id", "author_id"]
    site.add(
        Person(id=1), Memo(id=1, author_id=1), *(Card(id=n, **{name: 1}) for n, name in enumerate(names))
    )
    rows = {f"/cards/{n}": name for n, name in enumerate(names)} | {"/memos/1": "author_id"}
    for url in (*rows, "/people/1"):
        assert client.delete(url).status_code == 204
    for url, name in rows.items():
        assert bad_fields(client.post(f"{url}/restore"), 409) == [name]
    assert data(client.get("/cards")) == []
    data(client.post("/people/1/restore"))
    for url, name in rows.items():
        assert data(client.post(f"{url}/restore"))[name] == 1


def test_a_composite_foreign_key_is_checked_as_a_whole(owned_site):
    client = owned_site.serve(build(owned_site))
    owned_site.add(Room(floor=1, number=1), Room(floor=1, number=2))
    owned_site.add(Card(id=1, floor=1, number=1), Card(id=2, floor=1, number=2))
    for url in "/cards/1", "/cards/2", "/rooms/1/1":
        assert client.delete(url).status_code == 204
    assert bad_fields(client.post("/cards/1/restore"), 409) == ["floor", "number"]
    data(client.post("/cards/2/restore"))


def test_children_that_would_refer_to_a_row_that_stays_deleted_stay_deleted(owned_site):
    client = owned_site.serve(build(owned_site))
    owned_site.add(Person(id=1), Board(id=1), Lane(id=1, board_id=1, keeper_id=1), Lane(id=2, board_id=1))
    owned_site.add(Card(id=1, board_id=1, lane_id=1), Card(id=2, board_id=1, blocker_id=1))
    owned_site.add(Card(id=3, board_id=1, lane_id=2), Card(id=4, board_id=1, blocker_id=3))
    owned_site.sql("UPDATE card SET blocker_id = 4 WHERE id = 3")
    for url in "/boards/1", "/people/1":
        assert client.delete(url).status_code == 204
    data(client.post("/boards/1/restore"))
    assert (column(client.get("/lanes"), "id"), column(client.get("/cards"), "id")) == ([2], [3, 4])
    for url in "/people/1", "/lanes/1", "/cards/1", "/cards/2":
        data(client.post(f"{url}/restore"))


def race(site, first, second):
    """Hold the first request just before its commit, until the second waits for it or has ended."""
    mfx = build(site)
    holding = threading.Event()
    release = threading.Event()

    @mfx.after(Step.DB)
    def hold(ctx):
        if "hold" in ctx.request.headers:
            holding.set()
            assert release.wait(30)

    client = site.serve(mfx)
    site.add(Person(id=1), Board(id=1), Card(id=1, board_id=1, payer_id=1))
    assert client.delete("/boards/1").status_code == 204
    waiting = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
    with ThreadPoolExecutor() as pool:
        held = pool.submit(client.request, *first, headers={"hold": "1"})
        assert holding.wait(30)
        other = pool.submit(client.request, *second)
        while not (other.done() or site.sql(waiting)):
            time.sleep(0.01)
        release.set()
        return held.result().status_code, other.result().status_code, column(client.get("/cards"), "id")


@pytest.mark.parametrize("restore_first", [True, False])
def test_a_restore_and_a_delete_of_a_parent_take_turns(postgres_url, restore_first):
    restore = ("POST", "/boards/1/restore")
    delete = ("DELETE", "/people/1")
    with Site(postgres_url, "owned") as site:
        if restore_first:
            assert race(site, restore, delete) == (200, 409, [1])
        else:
            assert race(site, delete, restore) == (204, 200, [])
