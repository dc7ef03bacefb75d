"""A small app that tries each behaviour which rests on another package's private names.

`start()` does everything up to the end of start-up, and returns the checks to run after it.
"""

import base64
import os
from contextlib import ExitStack
from typing import Annotated

import pydantic
import pytest
from fastapi import APIRouter, Depends, FastAPI, Header, HTTPException
from fastapi.testclient import TestClient
from sqlalchemy import SmallInteger, event, func, orm, text
from sqlalchemy.dialects import sqlite
from sqlmodel import Field, Relationship, Session, SQLModel, create_engine, select

from fastapi_maniflex import Batch, Encrypted, Filterable, Maniflex, Operation, Principal, QueryModel, Step
from fastapi_maniflex.encryption import EncryptionError, EnvKeyProvider

ANN = {"x-user": "ann"}
BOB = {"x-user": "bob"}


class Login(pydantic.BaseModel):
    name: str
    token: pydantic.SecretStr


class Team(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str


class Vault(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    code: Annotated[str, Encrypted(key="smoke")]


class Task(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    owner: str | None = None
    title: Annotated[str, Filterable]
    size: int = Field(default=1, sa_type=SmallInteger)
    team_id: int | None = Field(default=None, foreign_key="team.id")
    vault_id: int | None = Field(default=None, foreign_key="vault.id")
    team: Team | None = Relationship()
    vault: Vault | None = Relationship()

    @pydantic.field_validator("title")
    @classmethod
    def not_rude(cls, title):
        if title == "rude":
            raise ValueError("be polite")
        return title


class Label(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    word: str

    @pydantic.field_serializer("word")
    def shout(self, word):
        return word.upper()


class Account(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    login: Login = Field(sa_type=sqlite.JSON)


class TextTitle(QueryModel, table=True):
    __query__ = "SELECT title FROM task"

    title: str = Field(primary_key=True)


class SelectedTitle(QueryModel, table=True):
    __query__ = select(select(Task.title).cte("titles"))

    title: str = Field(primary_key=True)


def current_user(x_user: Annotated[str, Header()]):
    return Principal(user_id=x_user)


def only_ann(x_user: Annotated[str, Header()]):
    if x_user != "ann":
        raise HTTPException(403)


def start(folder, stack: ExitStack):
    os.environ["MFX_KEY_SMOKE"] = base64.b64encode(bytes(range(32))).decode()
    engine = create_engine(f"sqlite:///{folder}/smoke.db")
    mfx = Maniflex(engine, auth=current_user, auto_migrate=True, key_provider=EnvKeyProvider())
    app = FastAPI()
    teams, vaults = mfx.register(Team), mfx.register(Vault)
    guarded = APIRouter(dependencies=[Depends(only_ann)])
    guarded.include_router(teams.router)
    app.include_router(guarded)
    other_app = FastAPI()
    other_app.include_router(vaults.router, dependencies=[Depends(only_ann)])
    tasks = mfx.register(Task, owner_field="owner")
    for resource in tasks, *map(mfx.register, [Label, Account, TextTitle, SelectedTitle]):
        app.include_router(resource.router, prefix="/api")
    # These are declared after the router was included.
    tasks.use(Batch())
    tasks.router.add_api_route("/summary", lambda: "summary")
    bodies = []

    @tasks.before(Step.DB, operations=[Operation.CREATE])
    async def read_body(ctx):
        bodies.append(await ctx.request.body())

    client = stack.enter_context(TestClient(app))
    vault_client = stack.enter_context(TestClient(other_app))

    def check():
        check_routes(client, bodies)
        check_access(client)
        check_models(client)
        check_encryption(vault_client, engine)
        check_listeners(client, engine)

    return check


def data(response, status=200):
    assert response.status_code == status, response.text
    return response.json()["data"]


def check_routes(client, bodies):
    data(client.post("/teams", json={"name": "red"}, headers=ANN), 201)
    data(client.post("/api/tasks", json={"title": "ann's", "team_id": 1}, headers=ANN), 201)
    data(client.post("/api/tasks/_batch", json={"items": [{"title": "bob's"}]}, headers=BOB), 201)
    assert [b"ann's" in bodies[0], b"bob's" in bodies[1]] == [True, True]
    assert client.get("/api/tasks/summary").json() == "summary"
    assert client.head("/api/tasks/1", headers=ANN).status_code == 200
    assert client.get("/api/tasks/9", headers=ANN).json()["error"]["code"] == "NOT_FOUND"
    assert "error" in client.get("/teams", headers=BOB).json()
    document = client.get("/openapi.json").json()
    body = document["paths"]["/api/tasks"]["post"]["requestBody"]["content"]["application/json"]["schema"]
    assert "title" in document["components"]["schemas"][body["$ref"].rpartition("/")[2]]["properties"]


def check_access(client):
    assert client.get("/teams", headers=BOB).status_code == 403
    assert data(client.get("/api/tasks/1?include=team", headers=ANN))["team"]["name"] == "red"
    assert client.get("/api/tasks?include=team", headers=BOB).status_code == 403
    assert client.get("/api/tasks?include=vault", headers=BOB).status_code == 403
    for path in "tasks", "text_titles", "selected_titles", "tasks?filter=title:in:ann's,bob's":
        assert [row["title"] for row in data(client.get(f"/api/{path}", headers=BOB))] == ["bob's"]


def check_models(client):
    for changes in {"title": "rude"}, {"size": 2**70}:
        assert client.patch("/api/tasks/1", json=changes, headers=ANN).status_code == 422
    assert data(client.post("/api/labels", json={"word": "quiet"}, headers=ANN), 201)["word"] == "QUIET"
    login = {"name": "ann", "token": "hunter2"}
    shown = data(client.post("/api/accounts", json={"login": login}, headers=ANN), 201)["login"]
    assert shown["token"] != "hunter2"
    assert client.delete("/teams/1", headers=ANN).status_code in (204, 409)


def check_encryption(client, engine):
    assert data(client.post("/vaults", json={"code": "plain"}, headers=ANN), 201)["code"] == "plain"
    table = Vault.__table__
    values = {"code": func.lower("PLAIN")}
    for statement in (
        table.update().values(values),
        table.insert().values([{"code": "a"}, values]),
        table.insert().from_select(["code"], select(values["code"])),
        sqlite.insert(table).values(id=1, code="a").on_conflict_do_update(["id"], set_=values),
    ):
        with engine.begin() as connection, pytest.raises(EncryptionError):
            connection.execute(statement)
    with engine.connect() as connection:
        assert "plain" not in connection.scalar(text("SELECT code FROM vault"))


def check_listeners(client, engine):
    """The fast paths give way to a listener that is added while the app runs."""

    def hide_labels(state):
        state.statement = state.statement.options(orm.with_loader_criteria(Label, Label.id < 0))

    assert len(data(client.get("/api/labels", headers=ANN))) == 1
    statements = []
    event.listen(engine, "before_cursor_execute", lambda *arguments: statements.append(arguments[2]))
    data(client.get("/api/labels", headers=ANN))
    assert any("FROM label" in statement for statement in statements)
    event.listen(Session, "do_orm_execute", hide_labels)
    assert data(client.get("/api/labels", headers=ANN)) == []
