"""Operators for days, other fields, lists and ranges, and the fields that need no marker."""

from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Annotated, Any

import pytest
from pydantic import SecretStr
from sqlalchemy import Column, Integer, String
from sqlalchemy.dialects.postgresql import ARRAY, DATERANGE, INT4MULTIRANGE, TSTZRANGE, Range
from sqlmodel import AutoString, Field

from fastapi_maniflex import (
    Aggregate,
    ConfigurationError,
    Filterable,
    Hidden,
    Searchable,
    Sortable,
    Transform,
    WriteOnly,
)
from tests.support.harness import Site, column, data, error, new_base
from tests.support.library_models import EVERY_FIELD, Author, Book, ids, library

Base = new_base()


class Booking(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    labels: list[str] | None = Field(default=None, sa_column=Column(ARRAY(String(3))))
    seats: list[int | None] | None = Field(default=None, sa_column=Column(ARRAY(Integer)))
    days: Any = Field(default=None, sa_column=Column(DATERANGE))
    hours: Any = Field(default=None, sa_column=Column(TSTZRANGE))
    rows: Any = Field(default=None, sa_column=Column(INT4MULTIRANGE))


OtherBase = new_base()


class Member(OtherBase, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = "Ann"
    card: str = "1234"
    token: SecretStr | None = Field(default=None, sa_type=AutoString)
    password: Annotated[str, WriteOnly] = ""
    photo: bytes | None = None


def matching(client, path, cases):
    assert {text: ids(client, path, filter=text) for text in cases} == cases


def at(day, hour=0, microsecond=0):
    return datetime(2030, 3, day, hour, microsecond=microsecond, tzinfo=UTC)


def test_a_bare_date_stands_for_its_whole_day(owned_site):
    client = owned_site.serve(library(owned_site))
    moments = [
        at(1),
        at(30, 23),
        at(31),
        datetime(2030, 3, 31, 23, 59, 59, 999_999, UTC),
        datetime(2030, 4, 1, tzinfo=UTC),
    ]
    owned_site.add(*(Book(added_at=moment, printed_on=moment.date()) for moment in moments))
    cases = {
        "added_at:on:2030-03-31": [3, 4],
        "printed_on:on:2030-03-31": [3, 4],
        "added_at:between:2030-03-01,2030-03-31": [1, 2, 3, 4],
        "added_at:between:2030-03-01,2030-03-31T00:00:00Z": [1, 2, 3],
        "added_at:lte:2030-03-31": [1, 2, 3],
        "added_at:on:9999-12-31": [],
    }
    matching(client, "/books", cases)
    for text in "added_at:on:2030-03-31T01:00:00", "added_at:on:2030-02-30", "year:on:2030-01-01":
        error(client.get("/books", params={"filter": text}), 400)


def test_a_field_is_compared_with_another(owned_site):
    client = owned_site.serve(library(owned_site))
    owned_site.add(
        Author(id=1, born=5, name="a"),
        Book(id=1, year=5, price=Decimal(5), author_id=1, title="a", added_at=at(1), sold_at=at(1)),
        Book(id=2, year=6, price=Decimal("5.5"), author_id=1, added_at=at(1), sold_at=at(1, microsecond=1)),
        Book(id=3, year=7),
    )
    if owned_site.is_sqlite:
        owned_site.sql("UPDATE book SET sold_at = '2030-03-01 00:00:00' WHERE id = 1")
    cases = {
        "year:eq_field:price": [1],
        "year:ne_field:price": [2],
        "price:lt_field:year": [2],
        "price:lte_field:year": [1, 2],
        "year:gt_field:author.born": [2],
        "author.name:gte_field:title": [1],
        "sold_at:eq_field:added_at": [1],
        "sold_at:gt_field:added_at": [2],
    }
    matching(client, "/books", cases)
    # Both paths mean the same book.
    matching(
        client, "/authors", {"books.year:lt_field:books.price": [], "books.year:gt_field:books.price": [1]}
    )
    for text in (
        "year:eq_field:title",
        "title:eq_field:notes",
        "year:gt_field:reviews.stars",
        "tags:eq_field:tags",
    ):
        error(client.get("/books", params={"filter": text}), 400)


def test_json_lists_are_indexed_and_tested_for_several_items(owned_site):
    client = owned_site.serve(library(owned_site))
    owned_site.add(
        Book(tags=["a", "b"], details={"sizes": [1, "2", True], "parts": [{"n": 5}, [7]]}, title="Red"),
        Book(tags=["b", "é"], details={"sizes": [2], "parts": {"0": {"n": 6}}}, title="Blue"),
        Book(tags=[], details={"sizes": 1, "parts": "text"}),
        Book(),
    )
    cases = {
        "tags:has_any:a,é": [1, 2],
        "tags:has_all:é,b": [2],
        "details.sizes:has_all:1,2,true": [1],
        "details.sizes:has_any:2,9": [1, 2],
        "tags.0:eq:b": [2],
        "tags.-1:eq:b": [1],
        "tags.2:not_null": [],
        "details.parts.0.n:gte:5": [1, 2],
        "details.parts.1.0:eq:7": [1],
        "details.parts.1:has:7": [1],
        "details.parts.0:not_null": [1, 2],
        "title:not_contains:RE": [2],
    }
    matching(client, "/books", cases)


@pytest.mark.parametrize("mode", ["owned", "async"])
def test_arrays_and_ranges_on_postgres(postgres_url, mode):
    with Site(postgres_url, mode) as site:
        mfx = site.maniflex().use(Aggregate())
        mfx.register(Booking, fields=EVERY_FIELD)
        client = site.serve(mfx)
        march = Range(date(2030, 3, 1), date(2030, 3, 10))
        site.add(
            Booking(labels=["abc", "b", "b"], seats=[1, None], days=march, hours=Range(at(1, 9), at(1, 10))),
            Booking(
                labels=["b"],
                seats=[2, 3],
                days=Range(date(2030, 3, 10), None),
                rows=[Range(1, 3), Range(7, 9)],
            ),
            Booking(),
        )
        cases = {
            "labels:has:abc": [1],
            "labels:has_any:abcd,x": [],
            "labels:has_all:b,abc": [1],
            "seats:has_any:1,3": [1, 2],
            "days:contains:2030-03-09": [1],
            "days:contains:2030-03-10": [2],
            "days:contains:2030-03-02,2030-03-05": [1],
            "days:overlaps:2030-03-01,2030-03-10": [1],
            "days:overlaps:[2030-03-01,2030-03-10]": [1, 2],
            "days:overlaps:2031-01-01,": [2],
            "hours:overlaps:2030-03-01T10:30:00+01:00,2030-03-01T12:00:00Z": [1],
            "rows:contains:8": [2],
            "rows:overlaps:3,7": [],
        }
        matching(client, "/bookings", cases)
        assert ids(client, "/bookings", {"not": {"seats": {"has": 2}}}) == [1]
        assert ids(client, "/bookings", {"days": {"overlaps": [None, "2030-03-02"]}}) == [1]
        for text in "days:overlaps:2030-03-01", "rows:overlaps:5,1", "rows:contains:x", f"seats:has:{2**40}":
            error(client.get("/bookings", params={"filter": text}), 400)
        facets = client.request(
            "GET", "/bookings/aggregate", json={"group_by": ["labels"], "select": [{"op": "count"}]}
        )
        assert data(facets) == [{"labels": "abc", "count": 1}, {"labels": "b", "count": 2}]


def test_a_readable_key_needs_no_marker(one_site):
    mfx = one_site.maniflex(Member)
    mfx.register(Member, name="Anonymous", path="/anonymous", fields={"id": [Hidden]})
    mfx.register(Member, name="Masked", path="/masked").use(Transform("id", lambda key: "*"))
    client = one_site.serve(mfx)
    one_site.add(Member(), Member(), Member())
    error(client.get("/masked?filter=id:gt:1"), 400)
    assert ids(client, "/members", filter="id:in:1,3", sort="id:desc") == [3, 1]
    for query in "filter=id:eq:1", "sort=id":
        error(client.get(f"/anonymous?{query}"), 400)


def test_the_wildcard_marks_only_what_responses_show_as_it_is_stored(one_site):
    mfx = one_site.maniflex()
    members = mfx.register(Member, fields={"*": [Filterable, Sortable, Searchable]})
    members.use(Transform("card", lambda card: "*" + card[-1]))
    client = one_site.serve(mfx)
    one_site.add(Member())
    assert column(client.get("/members?filter=name:eq:Ann&filter=photo:is_null&sort=name&q=ann"), "id") == [1]
    assert data(client.get("/members?q=1234")) == []
    for name in "card", "token", "password":
        error(client.get(f"/members?filter={name}:eq:1"), 400)
        error(client.get(f"/members?sort={name}"), 400)
    error(client.get("/members?sort=photo"), 400)


def test_the_wildcard_refuses_other_markers(one_site):
    mfx = one_site.maniflex()
    mfx.register(Member, fields={"*": [Hidden]})
    with pytest.raises(ConfigurationError, match="Name the fields that should be Hidden"):
        one_site.serve(mfx)
