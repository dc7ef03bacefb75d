"""One class, registered several times with different rules."""

from typing import Annotated

import pytest
from pydantic import BaseModel
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Batch,
    ConfigurationError,
    Encrypted,
    HasRole,
    Hidden,
    History,
    QueryCache,
    Restore,
    Schemas,
    Searchable,
    SoftDelete,
    Step,
    WriteOnly,
    search_router,
)
from fastapi_maniflex.admin import admin_router
from fastapi_maniflex.auth import HashField, Passwords
from fastapi_maniflex.encryption import EnvKeyProvider
from fastapi_maniflex.events import Emit, MemoryBus
from fastapi_maniflex.realtime import realtime_router
from tests.support.harness import by_headers, column, created, data, error, new_base
from tests.support.openapi import conforming

ADMIN = {"X-User": "root", "X-Role": "admin"}
Base = new_base()


class User(Base, SoftDelete, table=True):
    id: str = Field(primary_key=True)
    name: Annotated[str, Searchable] = ""
    is_banned: bool = False
    password: Annotated[str, WriteOnly] = ""


class Note(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    user_id: str = Field(foreign_key="user.id", ondelete="CASCADE")
    user: User = Relationship()


class Profile(BaseModel):
    id: str
    name: str


def register(site, **options):
    mfx = site.maniflex(Note, auth=by_headers, **options)
    users = mfx.register(User, owner_field="id", operations=["list", "read", "update"])
    users.use(Schemas(read=Profile, update=Profile))
    admin = mfx.register(User, path="/admin/users", name="AdminUser", access=HasRole("admin"))
    return mfx, users, admin


def test_each_has_its_own_rules_schemas_and_hooks_and_relations_use_the_first(site):
    mfx, _, admin = register(site)
    calls = []
    admin.before(Step.SERVICE, operations=["update"])(lambda ctx: calls.append("admin"))
    mfx.before(Step.SERVICE, operations=["update"], models=[User])(lambda ctx: calls.append("class"))
    admin.action("/all", method="GET", name="everyone")(lambda ctx: ctx.repo(User).list())
    client = conforming(site.serve(mfx))
    for name in "ann", "bo":
        assert created(client.post("/admin/users", json={"id": name}, headers=ADMIN))["is_banned"] is False
    error(client.get("/admin/users"), 403)
    assert data(client.patch("/users/ann", json={"id": "ann", "name": "A", "is_banned": True})) == {
        "id": "ann",
        "name": "A",
    }
    assert data(client.patch("/admin/users/bo", json={"is_banned": True}, headers=ADMIN))["is_banned"]
    assert calls == ["class", "admin", "class"]
    assert column(client.get("/admin/users/all", headers=ADMIN), "is_banned") == [False, True]
    site.add(Note(user_id="ann"), Note(user_id="bo"))
    assert column(client.get("/notes?include=user"), "user") == [{"id": "ann", "name": "A"}, None]
    assert column(client.get("/notes?include=user", headers=ADMIN), "user") == [None, None]
    assert {"AdminUserRecord", "Profile"} <= client.app.openapi()["components"]["schemas"].keys()


def test_features_of_the_table_cover_writes_through_any(owned_site):
    site = owned_site
    mfx, users, admin = register(site)
    bus = MemoryBus()
    users.use(Emit(bus), HashField("password", Passwords("bcrypt", rounds=4)), QueryCache())
    admin.use(Batch(), Restore())
    mfx.use(History())
    app = site.app(mfx)
    app.include_router(realtime_router(mfx, bus))
    app.include_router(search_router(mfx))
    app.include_router(admin_router(mfx, auth=by_headers), prefix="/panel")
    client = site.serve(app)
    assert data(client.get("/users")) == []
    with client.websocket_connect("/ws") as socket:
        socket.send_json({"op": "subscribe", "patterns": ["*"]})
        socket.receive_json()
        items = [{"id": "bo"}, {"id": "ann", "name": "Lovelace", "password": "secret"}]
        created(client.post("/admin/users/_batch", json={"items": items}, headers=ADMIN))
        event = socket.receive_json()["data"]
    assert (event["type"], event["data"]) == ("user.created", {"id": "ann", "name": "Lovelace"})
    assert column(client.get("/users"), "id") == ["ann"]
    assert site.sql("""SELECT password FROM "user" WHERE id = 'ann'""")[0][0].startswith("$2b$")
    assert column(client.get("/search?q=lovelace", headers=ADMIN | {"X-User": "ann"}), "model") == ["User"]
    assert column(client.get("/admin/users?q=lovelace", headers=ADMIN), "id") == ["ann"]
    assert "Lovelace" in client.get("/panel/admin-users", headers=ADMIN).text
    site.add(Note(user_id="ann"))
    assert client.delete("/admin/users/ann", headers=ADMIN).status_code == 204
    assert data(client.get("/notes")) == []
    data(client.post("/admin/users/ann/restore", headers=ADMIN))
    assert len(data(client.get("/notes"))) == 1
    versions = [(each["operation"], each["actor_id"]) for each in data(client.get("/users/ann/history"))]
    assert versions == [("restore", "root"), ("delete", "root"), ("create", "root")]


def test_a_field_that_the_first_encrypts_is_encrypted_through_any(owned_site, keys):
    class Patient(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        ssn: str = Field(unique=True)

    mfx = owned_site.maniflex(key_provider=EnvKeyProvider())
    mfx.register(Patient, fields={"ssn": [Encrypted, Hidden]}, operations=["read"])
    mfx.register(Patient, name="Record")
    client = owned_site.serve(mfx)
    assert created(client.post("/records", json={"ssn": "123-45"})) == {"id": 1, "ssn": "123-45"}
    error(client.post("/records", json={"ssn": "123-45"}), 409)
    assert data(client.get("/patients/1")) == {"id": 1}
    assert "123-45" not in repr(owned_site.sql("SELECT * FROM patient"))


@pytest.mark.parametrize(
    ("declare", "problem"),
    [
        (lambda mfx: mfx.register(User, path="/people"), "registered twice.*give the second a name="),
        (lambda mfx: mfx.register(User, name="Note", path="/x"), "Two registrations have the name Note"),
        (lambda mfx: mfx.register(User, name="no good"), "not usable"),
        (lambda mfx: mfx.register(User, name="Spy", fields={"password": [Encrypted]}), "is about the table"),
        (
            lambda mfx: mfx.use(History()).register(User, name="Spy").use(History()),
            "records this table already",
        ),
    ],
)
def test_a_mistake_stops_start_up(one_site, declare, problem):
    mfx, _, _ = register(one_site)
    declare(mfx)
    with pytest.raises(ConfigurationError, match=problem):
        one_site.serve(mfx)
