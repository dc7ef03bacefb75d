"""A router that is included beneath a parent's key serves only that parent's rows."""

from typing import Annotated

import pytest
from fastapi import Depends
from pydantic import BaseModel
from sqlmodel import Field

from fastapi_maniflex import (
    Aggregate,
    Batch,
    Export,
    Filterable,
    HasRole,
    History,
    Import,
    QueryCache,
    ReadableBy,
    RouteOptions,
    Schemas,
    Style,
    WritableBy,
)
from fastapi_maniflex.admin import admin_router
from tests.support.harness import by_headers, column, created, data, error, new_base
from tests.support.openapi import conforming, parameters_of

Base = new_base()


class Press(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)


class Author(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    press_id: int | None = Field(default=None, foreign_key="press.id")


class Book(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    title: Annotated[str, Filterable] = Field(unique=True)
    author_id: int = Field(foreign_key="author.id")


def serve(site, *features, prefix="/authors/{author_id}", **author_options):
    mfx = site.maniflex(Press, auth=by_headers)
    mfx.register(Author, **author_options)
    books = mfx.register(Book).use(*features)
    app = site.app()
    app.include_router(books.router, prefix=prefix)
    app.include_router(mfx.router)
    app.include_router(admin_router(mfx, auth=by_headers), prefix="/admin")
    client = site.serve(app)
    site.add(Press(id=1), Press(id=2), Author(id=1, press_id=1), Author(id=2), Author(id=3, org="b"))
    site.add(*(Book(title=f"by {number}", author_id=number) for number in (1, 2, 3)))
    return client


def test_every_operation_is_narrowed_to_the_parent(site):
    client = conforming(serve(site, QueryCache()))
    assert [column(client.get(f"/authors/{key}/books"), "id") for key in (1, 2)] == [[1], [2]]
    for method in "GET", "PATCH", "DELETE":
        error(client.request(method, "/authors/1/books/2", json={}), 404)
    assert created(client.post("/authors/1/books", json={"title": "x"}))["author_id"] == 1
    assert created(client.post("/authors/1/books", json={"title": "y", "author_id": 2}))["author_id"] == 1
    assert data(client.patch("/authors/1/books/1", json={"author_id": 2}))["author_id"] == 1
    assert client.delete("/authors/1/books/1").status_code == 204
    assert column(client.get("/books"), "id") == [2, 3, 4, 5]
    assert data(client.patch("/books/2", json={"author_id": 1}))["author_id"] == 1


def test_the_routes_of_features_are_narrowed_too(owned_site):
    client = serve(owned_site, Batch(), Export(), Import(), Aggregate(), History())
    assert (
        created(client.post("/authors/1/books/_batch", json={"items": [{"title": "x"}]}))[0]["author_id"] == 1
    )
    data(client.post("/authors/1/books/import", files={"file": "title,author_id\ny,2\n"}))
    data(client.patch("/books/2", json={"title": "other"}))
    error(client.patch("/authors/1/books/_batch", json={"items": [{"id": 2, "title": "z"}]}), 404)
    error(client.request("DELETE", "/authors/1/books/_batch", json={"ids": [2]}), 404)
    error(client.post("/authors/1/books/_batch?upsert=title", json={"items": [{"title": "other"}]}), 409)
    error(client.get("/authors/1/books/2/history"), 404)
    assert client.get("/authors/1/books/export?select=id").text.split()[1:] == ["1", "4", "5"]
    assert data(client.get('/authors/1/books/aggregate?spec={"select":[{"op":"count"}]}')) == [{"count": 3}]
    assert sorted(column(client.get("/authors/1/book_histories"), "record_id")) == ["4", "5"]
    assert "other" in client.get("/admin/books").text


def test_a_parent_that_the_caller_cannot_see_is_404(owned_site):
    client = serve(owned_site, Batch(), tenant_field="org", access=HasRole("staff"))
    hidden = [(key, {}) for key in (3, 9, "x", 2**70)] + [(1, {"X-Role": "guest"})]
    for key, headers in hidden:
        for method, path in ("GET", ""), ("POST", ""), ("GET", f"/{key}"), ("POST", "/_batch"):
            response = client.request(
                method, f"/authors/{key}/books{path}", json={"title": "x"}, headers=headers
            )
            assert error(response, 404)["message"] == "Author not found"
    assert owned_site.count("book") == 3


def test_a_parent_must_be_under_its_own_parent(one_site):
    client = serve(one_site, prefix="/presses/{press_id}/authors/{author_id}")
    assert column(client.get("/presses/1/authors/1/books"), "id") == [1]
    error(client.get("/presses/2/authors/1/books"), 404)


def test_a_request_class_need_not_have_the_foreign_key(one_site):
    class BookIn(BaseModel):
        title: str

    client = serve(one_site, Schemas(create=BookIn))
    assert created(client.post("/authors/2/books", json={"title": "x"}))["author_id"] == 2
    error(client.post("/books", json={"title": "y", "author_id": 2}), 422)


def test_openapi_has_the_parameter_and_a_body_without_it(one_site):
    client = serve(one_site)
    assert parameters_of(client, "/authors/{author_id}/books/{id}")["author_id"] == {"type": "integer"}
    document = client.app.openapi()

    def required(path):
        schema = document["paths"][path]["post"]["requestBody"]["content"]["application/json"]["schema"]
        return document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]["required"]

    assert (required("/authors/{author_id}/books"), required("/books")) == (["title"], ["title", "author_id"])
    assert "404" in document["paths"]["/authors/{author_id}/books"]["get"]["responses"]


@pytest.mark.parametrize(("rule", "method"), [(ReadableBy, "GET"), (WritableBy, "POST")])
def test_field_rules_on_the_foreign_key_hold_for_the_path(one_site, rule, method):
    mfx = one_site.maniflex(Press, Author, auth=by_headers)
    books = mfx.register(Book, fields={"author_id": [rule(HasRole("admin"))]})
    app = one_site.app()
    app.include_router(books.router, prefix="/authors/{author_id}")
    client = one_site.serve(app)
    one_site.add(Author(id=1))
    error(client.request(method, "/authors/1/books", json={"title": "x"}), 403)
    assert client.request(
        method, "/authors/1/books", json={"title": "x"}, headers={"X-Role": "admin"}
    ).is_success


def test_a_path_may_name_the_keys_parameter(one_site):
    seen = []

    def note(book_id: int):
        seen.append(book_id)

    mfx = one_site.maniflex(Press, Author).use(Style(errors="detail"))
    books = mfx.register(Book, path="/books/{book_id}").use(History(), Batch())
    books.use(RouteOptions("update", dependencies=[Depends(note)]))
    books.action("/{book_id}/title", method="GET", name="title")(lambda ctx: ctx.stored.title)
    app = one_site.app(mfx)
    app.include_router(books.router, prefix="/authors/{author_id}")
    client = one_site.serve(app)
    one_site.add(Author(id=1), Book(id=7, title="x", author_id=1))
    data(client.patch("/books/7", json={"title": "y"}))
    data(client.patch("/books/_batch", json={"items": [{"id": 7, "title": "z"}]}))
    assert (seen, data(client.get("/books/7/title")), len(data(client.get("/books/7/history")))) == (
        [7, 7],
        "z",
        2,
    )
    for path, name in ("/books/x", "book_id"), ("/authors/x/books", "author_id"):
        assert client.get(path).json()["detail"][0]["loc"] == ["path", name]
    assert parameters_of(client, "/books/{book_id}")["book_id"] == {"type": "integer"}
