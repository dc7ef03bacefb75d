"""The options that ResolveSpec's TypeScript client is typed to send."""

from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from pydantic import BaseModel

from fastapi_maniflex import Batch, QueryCache, Schemas, Step
from fastapi_maniflex.resolvespec import ClientSql, resolvespec_router
from tests.support.library_models import Author, Book, Placement, Review, Shelf, library


class BookOut(BaseModel):
    id: int


class ShelfOut(BaseModel):
    books: list[BookOut]


@pytest.fixture
def send(owned_site):
    mfx = library(owned_site, Batch(), ClientSql(), QueryCache())
    mfx.register(Shelf, name="Display").use(Schemas(read=ShelfOut))

    @mfx.after(Step.DB, operations=["list"])
    async def echo(ctx):
        ctx.meta["seen"] = ctx.state.get("parameters")

    app = owned_site.app()
    app.include_router(resolvespec_router(mfx), prefix="/rs")
    client = owned_site.serve(app)
    added = datetime(2030, 5, 15, 10, 30, tzinfo=UTC)
    owned_site.add(
        *(Author(id=n, name=f"a{n}", mentor_id=n - 1 or None) for n in range(1, 6)),
        Book(
            id=1,
            title="Straße é",
            year=5,
            price=Decimal("1.5"),
            added_at=added,
            printed_on=date(2030, 5, 15),
            author_id=1,
        ),
        *(Book(id=2, year=9, author_id=1), Book(id=3, year=1)),
        *(Review(book_id=1, stars=5), Review(book_id=1, stars=1), Review(book_id=1, stars=5, org="b")),
        *(Shelf(id=1), Placement(shelf_id=1, book_id=1)),
    )

    def send(entity, operation="read", status=200, id=None, data=None, **options):
        body = {"operation": operation, "id": id, "data": data, "options": options}
        response = client.post(f"/rs/{entity}", json=body)
        assert response.status_code == status, response.text
        return response.json()

    return send


def test_preloads_nest_recur_and_take_sql(send):
    reviews = {
        "relation": "reviews",
        "where": "stars > 1",
        "columns": ["stars"],
        "computed_ql": {"twice": "stars * 2"},
    }
    books = {
        "relation": "books",
        "columns": ["id"],
        "preload": [reviews],
        "table_name": "book",
        "sql_joins": [],
    }
    author = send("authors", id=1, preload=[books], omit_columns=["born", "mentor_id"])["data"]
    assert author == {
        "id": 1,
        "name": "a1",
        "books": [{"id": 1, "reviews": [{"stars": 5, "twice": 10}]}, {"id": 2, "reviews": []}],
    }
    tree = send(
        "authors",
        id=1,
        columns=["id"],
        preload=[{"relation": "pupils", "columns": ["id"], "recursive": True}],
    )
    assert tree["data"] == {"id": 1, "pupils": [{"id": 2, "pupils": [{"id": 3, "pupils": [{"id": 4}]}]}]}
    for options, cause in [
        ({"omit_columns": ["nmae"]}, "did you mean 'name'"),
        ({"preload": [{"relation": "books", "recursive": True}]}, "cannot recur"),
        ({"preload": [{"relation": "books", "where": "notes = ''"}]}, "no column 'notes'"),
        ({"preload": [{"relation": "books", "sql_joins": ["JOIN x"]}]}, "does not support"),
        ({"vector_search": {"column": "a"}}, "does not support"),
    ]:
        assert cause in send("authors", status=400, **options)["error"]["message"]


def test_a_rows_number_follows_the_filters_and_the_order(send):
    order = [{"column": "year", "direction": "DESC"}]
    result = send("books", sort=order, fetch_row_number="1")
    assert (result["data"]["id"], result["metadata"]["row_number"], result["metadata"]["total"]) == (1, 2, 3)
    early = [{"column": "year", "operator": "lt", "value": 9}]
    assert send("books", sort=order, filters=early, fetch_row_number="1")["metadata"]["row_number"] == 1
    send("books", status=404, filters=early, fetch_row_number="2")
    send("reviews", status=404, fetch_row_number="3")


def test_a_list_of_ids_names_several_rows(send):
    assert [row["id"] for row in send("reviews", id=["2", "1", "3"])["data"]] == [1, 2]
    assert [row["id"] for row in send("reviews", id=["2"])["data"]] == [2]
    assert [row["year"] for row in send("books", "update", id=["1", "3"], data={"year": 7})["data"]] == [7, 7]
    send("reviews", "update", 404, id=["1", "3"], data={"stars": 0})
    send("books", "update", 400, id=["1", "2"], data={"id": 1})
    assert send("reviews", "delete", id=["1", "2"])["data"] == {"deleted": 2}


def test_parameters_reach_the_hooks(send):
    for region in "north", "south":
        result = send("books", parameters=[{"name": "region", "value": region, "sequence": 1}])
        assert result["metadata"]["seen"] == {"region": region}


def test_sql_in_a_preload_uses_only_what_a_nested_class_shows(send):
    assert send("displays", id=1, preload=[{"relation": "books", "where": "id = 1"}])["data"] == {
        "books": [{"id": 1}]
    }
    for options in {"where": "year > 0"}, {"computed_ql": {"x": "year"}}:
        send("displays", status=400, preload=[{"relation": "books", **options}])


def test_more_functions_in_a_clients_sql(send):
    cases = {
        "UPPER(title)": ["STRAßE É", None],
        "COALESCE(title, 'none')": ["Straße é", "none"],
        "COALESCE(price, year, 0)": [1.5, 9],
        "COALESCE(NULL, year, 0)": [5, 9],
        "COALESCE(printed_on, '2000-01-01')": ["2030-05-15", "2000-01-01"],
        "CASE WHEN year > 5 THEN 'new' WHEN title IS NULL THEN title ELSE 'old' END": ["old", "new"],
        "CASE year WHEN 5 THEN 1 END": [1, None],
        "CASE WHEN year = 5 THEN FALSE ELSE TRUE END": [False, True],
        "DATE_TRUNC('month', added_at)": ["2030-05-01T00:00:00Z", None],
        "DATE_TRUNC('week', printed_on)": ["2030-05-13", None],
        "DATE_TRUNC('day', added_at) = '2030-05-15'": [True, None],
        "added_at >= DATE_TRUNC('year', NOW() - INTERVAL '100 years')": [True, None],
    }

    def values(sql):
        rows = send("books", computedColumns=[{"name": "x", "expression": sql}], limit=2)["data"]
        return [row["x"] for row in rows]

    assert {sql: values(sql) for sql in cases} == cases
    for sql in (
        *(
            "COALESCE(year, title)",
            "COALESCE(added_at, 'x')",
            "COALESCE(NULL, NULL)",
            "COALESCE(year)",
            "COALESCE()",
        ),
        *(
            "UPPER(year)",
            "CASE WHEN year THEN 1 END",
            "CASE WHEN TRUE END",
            "CASE WHEN TRUE THEN 1",
            "CASE END",
        ),
        *(
            "DATE_TRUNC('eon', added_at)",
            "DATE_TRUNC('day', year)",
            "DATE_TRUNC('day')",
            "DATE_TRUNC(title, added_at)",
        ),
    ):
        send("books", status=400, computedColumns=[{"name": "x", "expression": sql}])
