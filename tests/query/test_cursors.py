import base64
import enum
import hashlib
import json
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import field_serializer
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    ConfigurationError,
    DefaultSort,
    Filterable,
    HasRole,
    Hidden,
    Model,
    ReadableBy,
    Sortable,
)
from tests.support.harness import column, data, error, new_base, recorded_statements

Base = new_base()
NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)


class Level(enum.Enum):
    low = "low"
    high = "high"


class Venue(Base, table=True):
    id: int = Field(primary_key=True)
    name: Annotated[str, Sortable]


class Event(Base, table=True):
    id: Annotated[int | None, Sortable, Filterable] = Field(default=None, primary_key=True)
    at: Annotated[datetime, Sortable] = NOON
    name: Annotated[str | None, Sortable] = None
    size: Annotated[int | None, Sortable] = None
    ratio: Annotated[float, Sortable] = 0
    price: Annotated[Decimal | None, Sortable] = Field(default=None, max_digits=8, decimal_places=2)
    level: Annotated[Level | None, Sortable] = None
    open: Annotated[bool, Sortable] = False
    length: Annotated[timedelta, Sortable] = timedelta()
    code: Annotated[str, Sortable] = ""
    position: Annotated[int, Hidden] = 0
    cost: Annotated[int, ReadableBy(HasRole("pay"))] = 0
    venue_id: int | None = Field(default=None, foreign_key="venue.id")
    venue: Venue | None = Relationship()

    @field_serializer("code")
    def mask(self, code):
        return "***"


class Seat(Base, table=True):
    row: str = Field(primary_key=True)
    number: int = Field(primary_key=True)


class Note(Model, Base, table=True):
    pass


def serve(site, count=14):
    mfx = site.maniflex(Venue)
    mfx.register(Event, cursor_field="at")
    mfx.register(Seat, cursor_field="number:desc")
    mfx.register(Note, cursor_field="created_at")
    client, pick = site.serve(mfx), random.Random(1).choice
    site.add(Venue(id=1, name="z"), Venue(id=2, name="a"))
    site.add(
        *(
            Event(
                at=NOON + timedelta(microseconds=pick([0, 1, 500_000])),
                name=pick([None, "", "a'b", "é", "10", "9"]),
                size=pick([None, 1, 2]),
                ratio=pick([0.1, 0.1 + 0.2, 0.3, -1e300]),
                price=pick([None, Decimal("0.10"), Decimal("9.99"), Decimal(10)]),
                level=pick([None, *Level]),
                open=pick([True, False]),
                length=timedelta(days=pick([-1, 0, 40]), microseconds=pick([0, 1])),
                venue_id=pick([None, 1, 2]),
            )
            for _ in range(count)
        )
    )
    return client


def walk(client, url, cursor="", key="next_cursor"):
    while cursor is not None:
        response = client.get(f"{url}&cursor={cursor}")
        yield data(response), response.json()["meta"]
        cursor = response.json()["meta"].get(key)


def ids(pages):
    return [[row["id"] for row in rows] for rows, _ in pages]


SORTS = [
    *(
        f"{name}:{way}"
        for name in ("at", "name", "ratio", "price", "level", "open", "length", "venue.name")
        for way in ("asc", "desc")
    ),
    *("size,name:desc", "open:desc,at", "level:desc,size:desc,price", "open,size", "id:desc"),
]


def test_a_walk_in_either_direction_gives_the_sorted_list(site):
    client = serve(site)
    for sort in SORTS:
        tie = "id:desc" if sort.endswith("desc") else "id"
        expected = column(client.get(f"/events?sort={sort},{tie}"), "id")
        url = f"/events?limit=3&sort={sort}"
        pages = list(walk(client, url))
        assert [key for page in ids(pages) for key in page] == expected, sort
        assert ids(walk(client, url, pages[-1][1]["prev_cursor"], "prev_cursor")) == ids(pages)[-2::-1], sort


def test_meta_has_no_total_and_names_only_the_pages_that_exist(one_site):
    client = serve(one_site, count=4)
    # The first sort by a time looks at how SQLite has it spelled.
    client.get("/events?cursor=")
    with recorded_statements() as statements:
        first, last = (meta for _, meta in walk(client, "/events?limit=2&page=7&select=name"))
    assert len(statements) == 2 and "count(" not in statements[0]
    assert first == {"limit": 2, "has_more": True, "next_cursor": first["next_cursor"]}
    assert last == {"limit": 2, "has_more": False, "prev_cursor": last["prev_cursor"]}
    assert client.get(f"/events?limit=2&cursor={last['prev_cursor']}").json()["meta"] == first


def test_no_row_is_skipped_or_repeated_while_others_write(owned_site):
    client, seen = serve(owned_site), []
    for rows, _ in walk(client, "/events?limit=2&sort=size"):
        seen += [row["id"] for row in rows]
        # The row that the cursor was made from goes, and a new one lands behind the reader.
        client.delete(f"/events/{seen[-1]}")
        client.post("/events", json={"size": 0})
    assert sorted(seen) == list(range(1, 15))


def test_an_emptied_page_leads_back_to_the_row_before_it(owned_site):
    client = serve(owned_site, count=3)
    after = client.get("/events?limit=2&sort=id&cursor=").json()["meta"]["next_cursor"]
    client.delete("/events/3")
    empty = client.get(f"/events?limit=2&sort=id&cursor={after}").json()
    assert (empty["data"], empty["meta"]["has_more"]) == ([], False)
    assert column(client.get(f"/events?limit=2&sort=id&cursor={empty['meta']['prev_cursor']}"), "id") == [
        1,
        2,
    ]


def test_composite_and_uuid_keys_break_ties(site):
    client = serve(site, count=0)
    site.add(*(Seat(row=row, number=number) for row in "ab" for number in (1, 2)))
    seats = [f"{rows[0]['number']}{rows[0]['row']}" for rows, _ in walk(client, "/seats?limit=1")]
    assert seats == ["2b", "2a", "1b", "1a"]
    notes = [Note(created_at=NOON) for _ in range(3)]
    site.add(*notes)
    assert ids(walk(client, "/notes?limit=1")) == [[key] for key in sorted(str(note.id) for note in notes)]


def test_times_that_plain_sql_wrote_are_walked_whole(one_site):
    client = serve(one_site, count=4)
    one_site.sql("UPDATE event SET at = '2030-01-01 12:00:00' WHERE id > 1")
    assert sorted(ids(walk(client, "/events?limit=1"))) == [[1], [2], [3], [4]]


def test_a_bad_cursor_is_400(site):
    client = serve(site)
    good = client.get("/events?limit=1&cursor=").json()["meta"]["next_cursor"]
    for token in ("x", "é", "[]", good[:-2], good + "AAAA", good[:20] + "!" + good[20:]):
        assert "damaged" in error(client.get("/events", params={"cursor": token}), 400)["message"]
    assert "another list or order" in error(client.get(f"/events?sort=name&cursor={good}"), 400)["message"]
    assert "at most" in error(client.get("/events?cursor=" + "a" * 20_000), 400)["message"]
    assert "has no cursor_field" in error(client.get("/venues?cursor="), 400)["message"]
    assert "cannot follow 'code'" in error(client.get("/events?cursor=&sort=code"), 400)["message"]

    order = base64.urlsafe_b64decode(good + "==")[:4]
    places = [
        ["soon", "x"],
        [None, None],
        [[], 1],
        [1, 2**80],
        ["\0", 1],
        ["\ud800", 1],
        [{}, 1],
        [1],
        [1e999, True],
    ]
    for payload in [
        *(json.dumps([1, 0, 0, *place]).encode() for place in places),
        b"7",
        b"[" * 5000,
        b"\xff",
    ]:
        forged = base64.urlsafe_b64encode(order + hashlib.blake2b(payload, digest_size=4).digest() + payload)
        assert client.get("/events", params={"cursor": forged.decode()}).status_code in (200, 400), payload


def test_a_default_sort_holds_until_a_client_gives_one(owned_site):
    mfx = owned_site.maniflex(Venue)
    mfx.register(Event).use(DefaultSort("position:desc, name"))
    mfx.use(DefaultSort("name:desc"))
    client = owned_site.serve(mfx)
    owned_site.add(
        Event(name="b"),
        Event(name="a"),
        Event(name="c", position=1),
        Venue(id=1, name="a"),
        Venue(id=2, name="b"),
    )
    assert column(client.get("/events"), "name") == ["c", "a", "b"]
    assert column(client.get("/events?sort=id"), "name") == ["b", "a", "c"]
    assert column(client.get("/venues?limit=5"), "name") == ["b", "a"]


@pytest.mark.parametrize(
    ("field", "problem"),
    [
        ("att", "did you mean 'at'"),
        ("at:up", "Write at:asc"),
        ("position", "replies hide"),
        ("cost", "may not read"),
    ],
)
def test_a_cursor_field_that_cannot_work_stops_start_up(one_site, field, problem):
    mfx = one_site.maniflex()
    mfx.register(Event, cursor_field=field)
    with pytest.raises(ConfigurationError, match=problem):
        one_site.serve(mfx)
