"""Aggregates by period, facets, and estimated totals."""

import json
import random
from datetime import UTC, datetime, timedelta

import pytest

from fastapi_maniflex import Aggregate, Limits, Step
from tests.support.harness import Site, data, error
from tests.support.library_models import Author, Book, Placement, Review, Shelf, library

COUNT = [{"op": "count"}]


def ask(client, path="/books", **spec):
    return client.get(f"{path}/aggregate", params={"aggregate": json.dumps({"select": COUNT} | spec)})


def groups(client, *terms, **spec):
    return [tuple(row.values()) for row in data(ask(client, group_by=terms, **spec))]


@pytest.mark.not_mysql
def test_times_are_grouped_by_the_start_of_their_period(site):
    client = site.serve(library(site, Aggregate()))
    times = ["2030-03-31T21:30:00Z", "2030-03-31T22:30:00Z", "2030-05-15T10:59:59.5Z"]
    site.add(*(Book(added_at=at, printed_on=at.date()) for at in map(datetime.fromisoformat, times)), Book())
    assert data(ask(client, group_by=["added_at:month"]))[0] == {
        "added_at:month": "2030-03-01T00:00:00Z",
        "count": 2,
    }
    assert groups(client, "added_at:year") == [("2030-01-01T00:00:00Z", 3), (None, 1)]
    assert groups(client, "added_at:quarter", timezone="Europe/Paris")[:2] == [
        ("2030-01-01T00:00:00+01:00", 1),
        ("2030-04-01T00:00:00+02:00", 2),
    ]
    assert groups(client, "added_at:hour", timezone="Asia/Kolkata")[2] == ("2030-05-15T16:00:00+05:30", 1)
    assert groups(client, "printed_on:week", timezone="America/Lima")[:2] == [
        ("2030-03-25", 2),
        ("2030-05-13", 1),
    ]
    later = [{"alias": "added_at:day", "operator": "gte", "value": "2030-04-01T00:00:00+02:00"}]
    order = [{"field": "added_at:day", "direction": "desc"}]
    days = groups(client, "added_at:day", timezone="Europe/Paris", having=later, order_by=order)
    assert days == [("2030-05-15T00:00:00+02:00", 1), ("2030-04-01T00:00:00+02:00", 1)]


def test_both_databases_agree_on_periods_where_the_clocks_change(sqlite_url, postgres_url):
    rng = random.Random(1)
    changes = [datetime(2018, month, day, tzinfo=UTC) for month, day in [(2, 18), (3, 11), (10, 28), (11, 4)]]
    moments = [change + timedelta(minutes=rng.randint(-900, 1800)) for change in changes for _ in range(40)]
    answers = []
    for url in sqlite_url, postgres_url:
        with Site(url, "owned") as site:
            client = site.serve(library(site, Aggregate()))
            site.add(*(Book(added_at=moment) for moment in moments))
            zones = "America/Sao_Paulo", "America/Havana", "Europe/London", "Asia/Kathmandu"
            answers.append(
                [
                    groups(client, f"added_at:{unit}", timezone=zone)
                    for zone in zones
                    for unit in ("hour", "day", "week")
                ]
            )
    assert answers[0] == answers[1]


def test_a_row_counts_once_for_each_value_of_a_list_or_a_relation(site):
    client = site.serve(library(site, Aggregate()))
    site.add(
        Author(id=1, name="Ann"),
        Book(id=1, year=10, tags=["a", "b", "b"], details={"sizes": [1, "x"]}, author_id=1),
        Book(id=2, year=20, tags=["b"], details={"sizes": "x"}, author_id=1),
        Book(id=3, year=40),
        *(Shelf(id=1, label="new"), Shelf(id=2, label="new"), Shelf(id=3, label="old")),
        *(Placement(shelf_id=shelf, book_id=book) for shelf, book in [(1, 1), (2, 1), (1, 2), (3, 2)]),
        *(Review(book_id=1, stars=5), Review(book_id=1, stars=5), Review(book_id=2, stars=1, org="b")),
    )
    total = [*COUNT, {"op": "sum", "field": "year"}]
    assert groups(client, "tags", select=total) == [("a", 1, 10), ("b", 2, 30)]
    assert groups(client, "details.sizes:items") == [("1", 1), ("x", 1)]
    assert groups(client, "shelves.label", select=total) == [("new", 2, 30), ("old", 1, 20)]
    assert groups(client, "shelves.id", "shelves.label") == [(1, "new", 2), (2, "new", 1), (3, "old", 1)]
    assert groups(client, "reviews.stars", "author.name") == [(5, "Ann", 1)]
    assert groups(client, "books.author.name", path="/shelves") == [("Ann", 3)]
    assert groups(client, "book.tags", path="/reviews") == [("a", 2), ("b", 2)]
    assert groups(client, "shelves.label", where={"year": 10}) == [("new", 1)]


def test_a_bad_group_is_400_with_its_cause(one_site):
    client = one_site.serve(library(one_site, Aggregate()))
    cases = [
        ({"group_by": ["added_at:months"]}, "did you mean 'month'"),
        ({"group_by": ["year:month"]}, "cannot be grouped by month"),
        ({"group_by": ["printed_on:hour"]}, "cannot be grouped by hour"),
        ({"timezone": "Mars/Olympus"}, "no time zone"),
        ({"timezone": "../etc/passwd"}, "no time zone"),
        ({"group_by": ["details"]}, "no plain list"),
        ({"group_by": ["title:items"]}, "no plain list"),
        ({"group_by": ["tags", "reviews.stars"]}, "one list or one to-many relation"),
        ({"group_by": ["author.books.year"]}, "a row has many of them"),
        ({"having": [{"alias": "count", "operator": "gt_field", "value": "year"}]}, "does not apply"),
    ]
    for spec, cause in cases:
        assert cause in error(ask(client, **spec), 400)["message"], spec
    assert "once" in error(client.get("/books/aggregate?spec={}&aggregate={}"), 400)["message"]


@pytest.mark.parametrize("mode", ["owned", "async"])
def test_only_a_large_list_that_every_caller_shares_is_estimated(postgres_url, mode):
    with Site(postgres_url, mode) as site:
        mfx = library(site, limits=Limits(exact_count=100))

        @mfx.before(Step.DB, models=[Shelf])
        async def narrow(ctx):
            ctx.query.where("id", "gt", 0)

        client = site.serve(mfx)
        for table, column, value in (
            ("author", "name", "'a'"),
            ("review", "org", "'a'"),
            ("shelf", "label", "'a'"),
        ):
            site.sql(f"ALTER TABLE {table} SET (autovacuum_enabled = off)")
            site.sql(f"INSERT INTO {table} ({column}) SELECT {value} FROM generate_series(1, 1000)")
            site.sql(f"ANALYZE {table}")
            site.sql(f"DELETE FROM {table} WHERE id > 990")

        def total(path):
            meta = client.get(f"{path}&count=estimated&limit=200").json()["meta"]
            return meta["total"], meta.get("estimated", False)

        assert total("/authors?page=1") == (1000, True)
        assert total("/authors?page=5") == (990, False)
        assert total("/authors?filter=id:lt:5") == (4, False)
        assert total("/reviews?page=1") == total("/shelves?page=1") == (990, False)
        assert total('/authors?where={"books":{"none":{"reviews":null}}}') == (990, False)


def test_sqlite_counts_exactly(one_site):
    client = one_site.serve(library(one_site, limits=Limits(exact_count=1)))
    one_site.add(Author(), Author())
    assert client.get("/authors?count=estimated").json()["meta"] == {
        "total": 2,
        "page": 1,
        "limit": 20,
        "pages": 1,
    }
