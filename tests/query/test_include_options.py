"""The options of an include, `counts=`, and the columns of a link table."""

import json

from fastapi_maniflex import Export, Limits, NestedWrites, StrictKeys
from tests.support.harness import bad_fields, column, created, data, error, recorded_statements
from tests.support.library_models import Author, Book, Placement, Review, Shelf, ids, library


def serve(site, *features, **options):
    client = site.serve(library(site, *features, **options))
    for _ in range(2):
        created(client.post("/authors", json={}))
    for author_id in 1, 1, None:
        created(client.post("/books", json={"author_id": author_id}))
    site.add(
        *(Review(book_id=book, stars=stars) for book, stars in [(2, 3), (2, 5), (2, 1), (2, 4), (1, 2)]),
        *(Review(book_id=3, org="b") for _ in range(5)),
        Shelf(id=1),
        *(Placement(shelf_id=1, book_id=1, position=2, cost=7), Placement(shelf_id=1, book_id=2, position=1)),
    )
    return client


def stars(response):
    return [[review["stars"] for review in book["reviews"]] for book in data(response)]


def test_included_rows_are_filtered_sorted_and_limited_for_each_parent_in_one_statement(site):
    client = serve(site)
    query = 'include=reviews&reviews.where={"stars":{"gt":1}}&reviews.sort=stars:desc&reviews.limit=2'
    with recorded_statements() as statements:
        response = client.get(f"/books?{query}")
    assert stars(response) == [[2], [5, 4], []]
    assert len(statements) == 2
    assert "truncated" not in response.json()["meta"]
    assert stars(client.get(f"/books?{query}&reviews.offset=2")) == [[], [3], []]
    assert len(data(client.get(f"/books/2?{query}"))["reviews"]) == 2
    author = data(
        client.get("/authors/1?include=books.reviews&books.sort=_counts.reviews:desc&books.reviews.limit=1")
    )
    assert [(book["id"], len(book["reviews"])) for book in author["books"]] == [(2, 1), (1, 1)]
    assert column(client.get('/books?include=author&author.where={"id":2}'), "author") == [None] * 3


def test_counts_cover_the_rows_that_the_caller_can_see(site):
    client = serve(site, Export())
    with recorded_statements() as statements:
        counts = column(client.get("/books?counts=reviews,shelves&select=title"), "_counts")
    assert counts == [
        {"reviews": 1, "shelves": 1},
        {"reviews": 4, "shelves": 1},
        {"reviews": 0, "shelves": 0},
    ]
    assert len(statements) == 3
    book = data(client.get("/books/2?counts=reviews,author.books&include=reviews,author&reviews.limit=1"))
    assert (book["_counts"], book["author"]["_counts"]) == ({"reviews": 4}, {"books": 2})
    assert client.get("/books/export?counts=reviews&select=id").text.split()[1:] == ["1,1", "2,4", "3,0"]
    client.delete("/books/1")
    assert column(client.get("/authors?counts=books"), "_counts") == [{"books": 1}, {"books": 0}]


def test_a_list_is_sorted_by_a_count_with_pages_and_with_cursors(site):
    client = serve(site)
    site.add(Author(id=3, mentor_id=2))
    # The first relation has an index, and the others have none.
    for path, sort, expected in [
        ("/authors", "_counts.books", [2, 3, 1]),
        ("/authors", "_counts.pupils:desc,id", [2, 1, 3]),
        ("/books", "_counts.reviews:desc", [2, 1, 3]),
        ("/books", "_counts.shelves,_counts.reviews:desc", [3, 2, 1]),
    ]:
        assert ids(client, path, sort=sort) == expected
        seen, cursor = [], ""
        while cursor is not None:
            page = client.get(path, params={"sort": sort, "cursor": cursor, "limit": 1}).json()
            seen += [row["id"] for row in page["data"]]
            cursor = page["meta"].get("next_cursor")
        assert seen == expected


def test_a_bad_option_is_400_with_its_cause(one_site):
    client = serve(one_site, limits=Limits(filters=2, includes=2))
    two = json.dumps({"id": 1, "stars": 1})
    cases = {
        "reviews.limit=1": "needs include=reviews",
        "include=reviews&reviews.filter=stars:eq:1": "use reviews.where",
        "include=reviews&reviews.limit=0": "whole number of 1 or more",
        "include=author&author.sort=name": "a row has one Author",
        "include=reviews&reviews.sort=nope": "no sortable field",
        "include=reviews&reviews.where=x": "reviews.where is not JSON",
        f"include=reviews&reviews.where={two}&filter=id:eq:1": "at most 2 filters",
        "counts=author": "no to-many relation 'author'",
        "counts=author.books": "needs include=author",
        "counts=reviews,shelves&include=author": "at most 2 relations",
        "sort=_counts.review": "did you mean 'reviews'",
        "include=reviews._link": "no relation '_link'",
    }
    for query, cause in cases.items():
        assert cause in error(client.get(f"/books?{query}"), 400)["message"], query


def test_a_links_columns_are_read_and_sorted_by_under_the_links_field_rules(site):
    client = serve(site)
    path = "/shelves/1?include=books._link&books.sort=_link.position&select=books.id"
    link = {"shelf_id": 1, "book_id": 2, "position": 1}
    assert data(client.get(path))["books"][0] == {"id": 2, "_link": link}
    assert "_link" not in data(client.get("/shelves/1?include=books"))["books"][0]
    error(client.get("/shelves/1?include=books&books.sort=_link.cost"), 403)
    books = data(client.get(f"{path},books._link.cost", headers={"X-Role": "buyer"}))["books"]
    assert [book["_link"] for book in books] == [{"cost": 0}, {"cost": 7}]


def test_a_links_columns_are_written_through_the_relation(owned_site):
    client = serve(owned_site, NestedWrites(), StrictKeys())

    def place(*items):
        body = {"books": [{"id": book, "_link": {"position": position}} for book, position in items]}
        return client.patch("/shelves/1", json=body)

    # The new link takes the position of the one that changes, which takes that of the one that goes.
    books = data(place((3, 1), (2, 2)))["books"]
    assert [(book["id"], book["_link"]["position"]) for book in books] == [(2, 2), (3, 1)]
    assert bad_fields(place((2, 5), (3, -1))) == ["books.1._link.position"]
    assert owned_site.sql("SELECT book_id, position FROM placement ORDER BY 1") == [(2, 2), (3, 1)]
    shelf = data(client.get("/shelves/1?include=books._link&counts=books"))
    with recorded_statements() as statements:
        data(client.patch("/shelves/1", json=shelf))
    assert not [statement for statement in statements if statement.startswith(("UPDATE", "INSERT", "DELETE"))]
    assert bad_fields(client.patch("/shelves/1", json={"books": [{"id": 2, "_link": 1}]})) == [
        "books.0._link"
    ]


def test_the_columns_of_an_unregistered_link_cannot_be_reached(one_site):
    client = one_site.serve(one_site.maniflex(Book, Shelf).use(NestedWrites()))
    one_site.add(Book(id=1))
    error(client.get("/shelves?include=books._link"), 400)
    response = client.post("/shelves", json={"books": [{"id": 1, "_link": {"position": 1}}]})
    assert bad_fields(response) == ["books.0._link"]
