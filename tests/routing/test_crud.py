import uuid

import pytest

from fastapi_maniflex import Operation
from tests.support.blog_models import MODELS, Author, Post
from tests.support.harness import bad_fields, created, data, error


@pytest.fixture
def client(site):
    return site.serve(site.maniflex(*MODELS))


def test_a_row_from_creation_to_deletion(client):
    post = created(client.post("/posts", json={"title": "Hello"}))
    defaults = {"note": None, "status": "draft", "views": 0, "slug": None, "score": 5, "author_id": None}
    assert post == {"id": 1, "title": "Hello", **defaults}
    assert data(client.get("/posts/1")) == post
    assert client.get("/posts").json() == {
        "data": [post],
        "meta": {"total": 1, "page": 1, "limit": 20, "pages": 1},
    }
    assert data(client.patch("/posts/1", json={"status": "published"})) == post | {"status": "published"}

    deleted = client.delete("/posts/1")
    assert (deleted.status_code, deleted.content) == (204, b"")
    for response in (client.get("/posts/1"), client.patch("/posts/1", json={}), client.delete("/posts/1")):
        error(response, 404, "NOT_FOUND")
    assert client.get("/posts").json()["meta"] == {"total": 0, "page": 1, "limit": 20, "pages": 0}


def test_patch_touches_only_the_keys_sent(client):
    post = created(client.post("/posts", json={"title": "a", "views": 7, "note": "keep"}))
    assert data(client.patch("/posts/1", json={"title": "b"})) == post | {"title": "b"}
    assert data(client.patch("/posts/1", json={"note": None}))["note"] is None
    assert bad_fields(client.patch("/posts/1", json={"title": None, "views": None})) == ["title", "views"]


def test_every_bad_field_is_reported_at_once(client, site):
    response = client.post(
        "/posts", json={"views": -1, "status": "DRAFT", "note": "a\x00b", "author_id": 2**70}
    )
    assert error(response, 422)["code"] == "VALIDATION_FAILED"
    assert bad_fields(response) == ["author_id", "note", "status", "title", "views"]
    assert site.count("post") == 0


def test_protected_and_unknown_keys_are_ignored(client, site):
    body = {"name": "Ann", "id": 99, "is_admin": True, "deleted_at": "2020-01-01", "posts": [1], "other": 1}
    author = created(client.post("/authors", json=body | {"password": "hunter2"}))
    assert author == {"id": 1, "name": "Ann", "mentor_id": None, "deleted_at": None}
    assert data(client.patch("/authors/1", json=body)) == author
    assert site.sql("SELECT id, password, is_admin FROM author") == [(1, "hunter2", False)]
    assert created(client.post("/posts", json={"title": "a", "score": "not even a number"}))["score"] == 5


def test_a_reply_can_be_sent_back_but_an_immutable_value_cannot_change(client):
    post = created(client.post("/posts", json={"title": "a", "slug": "first"}))
    assert data(client.patch("/posts/1", json=post)) == post
    assert bad_fields(client.patch("/posts/1", json={"slug": "second", "views": -1})) == ["slug", "views"]
    assert bad_fields(client.patch("/posts/1", json={"slug": None})) == ["slug"]


def test_the_model_mixin_keeps_its_own_key_and_times(client):
    created(client.post("/posts", json={"title": "a"}))
    body = {"text": "x", "post_id": 1, "id": str(uuid.uuid4()), "created_at": "2001-01-01T00:00:00Z"}
    first, second = (created(client.post("/comments", json=body)) for _ in range(2))
    assert uuid.UUID(first["id"]).version == 7
    assert first["id"] < second["id"]
    assert first["created_at"] == first["updated_at"] > "2024"
    assert first["created_at"].endswith("Z")

    path = f"/comments/{first['id']}"
    assert data(client.patch(path, json={})) == data(client.patch(path, json=first)) == first
    changed = data(client.patch(path, json={"text": "y"}))
    assert changed["created_at"] == first["created_at"]
    assert changed["updated_at"] != first["updated_at"]


def test_head_is_get_without_the_body(client):
    created(client.post("/posts", json={"title": "a"}))
    for path in ("/posts", "/posts/1", "/posts/2", "/posts?limit=x"):
        head, get = client.head(path), client.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert head.headers["content-length"] == get.headers["content-length"]


def test_options_and_405_list_the_chosen_operations(one_site):
    mfx = one_site.maniflex()
    mfx.register(Post, operations=[Operation.LIST, "read", Operation.DELETE])
    mfx.register(Author, path="people")
    client = one_site.serve(mfx)
    options = client.options("/people/1")
    assert (options.status_code, options.content) == (200, b"")
    assert options.headers["allow"] == "DELETE, GET, HEAD, OPTIONS, PATCH"
    refused = client.post("/posts", json={"title": "a"})
    error(refused, 405, "METHOD_NOT_ALLOWED")
    assert refused.headers["allow"] == "GET, HEAD, OPTIONS"
    error(client.patch("/posts/1", json={}), 405)
    error(client.put("/people/1", json={}), 405)


def test_every_reply_has_a_request_id(one_site):
    client = one_site.serve(one_site.maniflex(Post))
    replies = [client.get("/posts"), client.get("/posts/1"), client.options("/posts"), client.put("/posts")]
    assert len({reply.headers["x-request-id"] for reply in replies}) == 4
    assert client.get("/posts", headers={"X-Request-Id": "abc-1"}).headers["x-request-id"] == "abc-1"
    for unsafe in ("<script>", "a b", "x" * 129):
        assert len(client.get("/posts", headers={"X-Request-Id": unsafe}).headers["x-request-id"]) == 32


def test_a_write_takes_include_and_select(client):
    created(client.post("/authors", json={"name": "Ann"}))
    post = created(
        client.post("/posts?include=author&select=title,author.name", json={"title": "a", "author_id": 1})
    )
    assert post == {"title": "a", "author": {"name": "Ann"}}
