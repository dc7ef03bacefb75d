"""One suite for both versions of the app. Nothing in it knows of the library."""

import uuid

import pytest
from fastapi.testclient import TestClient
from sqlalchemy import event
from sqlmodel import Session, create_engine, select

from examples.items import by_hand, core, generated
from examples.items.models import User


@pytest.fixture
def mfx_app():
    """Turns off the library's fixtures, which the other examples use."""


@pytest.fixture(params=[by_hand.app, generated.app], ids=["by hand", "generated"])
def client(request, tmp_path, monkeypatch):
    engine = create_engine(f"sqlite:///{tmp_path / 'items.db'}")
    event.listen(engine, "connect", lambda connection, _: connection.execute("PRAGMA foreign_keys=ON"))
    monkeypatch.setattr(core, "engine", engine)
    with TestClient(request.param, follow_redirects=False) as client:
        client.headers.update(log_in(client, "ann"))
        yield client


def log_in(client, name):
    assert client.post("/signup", json={"name": name, "password": "long enough"}).status_code == 200
    token = client.post("/login", data={"username": name, "password": "long enough"}).json()["access_token"]
    return {"Authorization": f"Bearer {token}"}


def answer(response):
    return response.status_code, response.json()


def test_an_item_is_created_read_changed_and_deleted(client):
    status, item = answer(client.post("/items/", json={"title": "Lamp", "description": "Brass"}))
    assert (status, list(item)) == (200, ["title", "description", "id", "owner_id"])
    url = f"/items/{item['id']}"
    assert answer(client.get(url)) == (200, item)
    assert answer(client.put(url, json={"description": None})) == (200, item | {"description": None})
    assert answer(client.delete(url)) == (200, {"message": "Item deleted successfully"})
    assert answer(client.get(url)) == (404, {"detail": "Item not found"})


def test_a_client_cannot_choose_the_key_or_the_owner(client):
    chosen = {"id": str(uuid.uuid4()), "owner_id": str(uuid.uuid4())}
    item = client.post("/items/", json={"title": "Lamp", **chosen}).json()
    assert not chosen.items() & item.items()
    assert answer(client.put(f"/items/{item['id']}", json=chosen)) == (200, item)


def test_the_list_pages_by_skip_and_limit(client):
    items = [client.post("/items/", json={"title": str(number)}).json() for number in range(25)]
    items.sort(key=lambda item: item["id"])
    assert answer(client.get("/items/")) == (200, {"data": items, "count": 25})
    assert answer(client.get("/items/?skip=3&limit=2")) == (200, {"data": items[3:5], "count": 25})
    assert answer(client.get("/items/?skip=30")) == (200, {"data": [], "count": 25})
    assert client.get("/items").headers["location"].endswith("/items/")


def test_only_its_owner_and_a_superuser_reach_an_item(client):
    url = f"/items/{client.post('/items/', json={'title': 'Lamp'}).json()['id']}"
    client.headers.update(log_in(client, "bo"))
    assert client.get("/items/").json() == {"data": [], "count": 0}
    for response in client.get(url), client.put(url, json={}), client.delete(url):
        assert answer(response) == (403, {"detail": "Not enough permissions"})
    with Session(core.engine) as session:
        session.exec(select(User).where(User.name == "bo")).one().is_superuser = True
        session.commit()
    assert client.get("/items/").json()["count"] == 1
    assert client.put(url, json={"title": "Seized"}).json()["title"] == "Seized"


def test_errors_have_fastapis_shapes(client):
    missing = {"type": "missing", "loc": ["body", "title"], "msg": "Field required", "input": {"name": "x"}}
    assert answer(client.post("/items/", json={"name": "x"})) == (422, {"detail": [missing]})
    (short,) = client.post("/items/", json={"title": ""}).json()["detail"]
    assert (short["type"], short["input"], short["ctx"]) == ("string_too_short", "", {"min_length": 1})
    json_header = {"Content-Type": "application/json"}
    for response, kind, location in [
        (client.get("/items/seven"), "uuid_parsing", ["path", "id"]),
        (client.get("/items/?skip=x"), "int_parsing", ["query", "skip"]),
        (client.get("/items/?limit=0"), "greater_than_equal", ["query", "limit"]),
        (client.post("/items/"), "missing", ["body"]),
        (client.post("/items/", content="{", headers=json_header), "json_invalid", ["body"]),
    ]:
        (problem,) = response.json()["detail"]
        assert (response.status_code, problem["type"], problem["loc"][: len(location)]) == (
            422,
            kind,
            location,
        )
    assert answer(client.patch(f"/items/{uuid.uuid4()}")) == (405, {"detail": "Method Not Allowed"})
    refused = client.get("/items/", headers={"Authorization": "Bearer guess"})
    assert answer(refused) == (401, {"detail": "Could not validate credentials"})
    assert refused.headers["www-authenticate"] == "Bearer"


def contract(app):
    """The OpenAPI document, without the wording and the bounds of its parameters."""
    document = app.openapi()
    operations = {}
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            parameters = operation.get("parameters", ())
            operations[method, path] = operation | {
                "summary": operation["summary"].lower(),
                "parameters": [(each["name"], each["in"], each["schema"]["type"]) for each in parameters],
            }
    return operations, document["components"]


def test_both_versions_publish_the_same_contract():
    assert contract(generated.app) == contract(by_hand.app)
