"""The nested JSON filter of `?where=`."""

import json
from datetime import UTC, datetime
from typing import Annotated

import pytest
from fastapi import Depends, Query

from fastapi_maniflex import Aggregate, Export, Limits, QueryCache
from tests.support.harness import column, data, error
from tests.support.library_models import Author, Book, Review, ids, library


def stock(site):
    site.add(
        *(Author(id=1, name="Ann"), Author(id=2, name="Bo", mentor_id=1)),
        *(Book(id=1, title="Emma", year=1815, author_id=1), Book(id=2, title="Saga", year=1200)),
        *(Book(id=3, author_id=1), Book(id=4, title="Gone", deleted_at=datetime.now(UTC))),
        *(Review(book_id=1, stars=5, text="dull"), Review(book_id=1, stars=1, text="good")),
        *(Review(book_id=2, stars=4, text="good"), Review(book_id=2, stars=None)),
        Review(book_id=3, stars=5, text="good", org="b"),
    )


@pytest.fixture
def client(owned_site):
    client = owned_site.serve(library(owned_site, Aggregate(), Export(), QueryCache()))
    stock(owned_site)
    return client


def test_conditions_nest_and_follow_relations(client):
    good = {"stars": {"gte": 4}, "text": {"contains": "good"}}
    cases = [
        ({"or": [{"year": {"lt": 1500}}, {"not": {"title": {"contains": "a"}}}]}, [2]),
        ({"title": "Emma", "year": {"gt": 1, "lt": 2000}}, [1]),
        ({"title": None}, [3]),
        ({"title": {"is_null": False}}, [1, 2]),
        ({"not": {"title": "Emma"}}, [2]),
        ({"author": {"name": "Ann"}}, [1, 3]),
        ({"author.name": {"in": ["Ann"]}}, [1, 3]),
        ({"not": {"author": {"name": "Ann"}}}, [2]),
        ({"author": None}, [2]),
        ({"author": {"not_null": True}}, [1, 3]),
        ({"author.pupils": {"some": {"name": "Bo"}}}, [1, 3]),
        ({"reviews": {"some": good}}, [2]),
        ({"reviews": {"none": good}}, [1, 3]),
        # A null keeps the second book out, and the third has no review that this tenant can see.
        ({"reviews": {"every": {"stars": {"gte": 1}}}}, [1, 3]),
        ({"reviews": {"some": {}, "every": {"stars": {"gte": 1}}}}, [1]),
        ({"reviews": {"none": {}}}, [3]),
        ({"deleted_at": {"not_null": True}}, [4]),
        ({"not": {"deleted_at": None}}, [4]),
        ({}, [1, 2, 3]),
        ({"or": []}, []),
    ]
    assert [(where, ids(client, "/books", where)) for where, _ in cases] == cases
    # Two plain filters may be met by two different reviews.
    assert ids(client, "/books", filter=["reviews.stars:gte:4", "reviews.text:eq:good"]) == [1, 2]


def test_a_relation_can_be_tested_for_having_no_rows(client):
    assert ids(client, "/books", filter="reviews:is_null") == [3]
    assert ids(client, "/books", filter="reviews:not_null") == [1, 2]
    assert ids(client, "/authors", filter="books.reviews:is_null") == [1]
    assert column(client.get("/books?filter[0]=author:is_null&filter[0]=id:eq:1"), "id") == [1, 2]
    client.headers["X-Org"] = "b"
    assert ids(client, "/books", filter="reviews:is_null") == [1, 2]


def test_it_combines_with_filters_in_lists_exports_and_aggregates(client):
    where = {"reviews": {"some": {"text": "good"}}}
    parameters = {"where": json.dumps(where), "filter": "year:gt:1500"}
    assert ids(client, "/books", **parameters | {"where": where}) == [1]
    assert client.get("/books/export", params=parameters | {"select": "title"}).text.split()[1:] == ["Emma"]
    count = {"select": [{"op": "count"}]}
    assert data(client.get("/books/aggregate", params=parameters | {"spec": json.dumps(count)})) == [
        {"count": 1}
    ]
    assert data(client.request("GET", "/books/aggregate", json=count | {"where": where})) == [{"count": 2}]


def test_a_write_to_a_related_table_invalidates_a_cached_list(client):
    assert ids(client, "/books", {"reviews": {"none": {}}}) == [3]
    data(client.post("/reviews", json={"book_id": 3}), 201)
    assert ids(client, "/books", {"reviews": {"none": {}}}) == []


def test_a_bad_filter_is_400_with_its_cause(one_site):
    client = one_site.serve(library(one_site))
    deep = {"id": 1}
    for _ in range(Limits().where_depth):
        deep = {"not": deep}
    cases = {
        "{": "where is not JSON",
        "[]": "takes an object",
        '{"titel": 1}': "did you mean 'title'",
        '{"notes": "a"}': "no filterable field 'notes'",
        '{"year": {}}': "needs an operator",
        '{"year": {"over": 1}}': "no operator 'over'",
        '{"year": "x"}': "not a valid value",
        '{"year": [1]}': "takes one value",
        '{"year": {"in": [{}]}}': "not a valid value",
        '{"year": {"gt": null}}': "needs a value",
        '{"year": {"is_null": 1}}': "true or false",
        '{"or": {}}': "takes a list",
        '{"reviews": {"stars": 5}}': "say how many must match",
        '{"reviews": {}}': "say how many must match",
        '{"author": 1}': "is a relation",
        '{"author": {"books": {"some": {"author": {"mentor": {}}}}}}': "more than 3 relations",
        json.dumps(deep): "nested at most 8",
        json.dumps({"or": [{"id": n} for n in range(33)]}): "at most 32 filters",
        json.dumps({"or": [{"reviews": None}] * 33}): "at most 32 filters",
        json.dumps({"and": [{}] * 1000}): "at most 32 filters",
    }
    for text, cause in cases.items():
        assert cause in error(client.get("/books", params={"where": text}), 400, "INVALID_QUERY")["message"]
    assert "lists only" in error(client.patch("/books/1?where={}", json={}), 400)["message"]


def test_the_deepest_filter_that_is_allowed_runs(client):
    inner = {"or": [{"tags.0": {"has_all": ["a"]}}, {"not": {"details.a.0": {"gt": 1}, "id": 1}}], "id": 1}
    path = {"book": {"or": [{"id": 0}, {"reviews": {"every": {"book": inner}}}], "id": 1}}
    where = {"not": path, "id": {"gt": 0}}
    assert ids(client, "/reviews", where) == [1, 2, 3, 4]


def test_parameters_that_a_dependency_declares_stay_the_apps(one_site):
    seen = []

    def own(
        where: str, counts: int, limit: Annotated[str, Query(alias="reviews.limit")], aggregate: str = ""
    ):
        seen.append((where, counts, limit))

    app = one_site.app()
    app.include_router(library(one_site, Aggregate()).router, dependencies=[Depends(own)])
    client = one_site.serve(app)
    query = "where=Paris&counts=2&reviews.limit=x"
    assert data(client.get(f"/books?{query}")) == []
    spec = '{"select":[{"op":"count"}]}'
    assert data(client.get(f"/books/aggregate?{query}&aggregate=yes&spec={spec}")) == [{"count": 0}]
    assert seen == [("Paris", 2, "x")] * 2
