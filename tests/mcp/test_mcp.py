import json
import re
from datetime import UTC, datetime
from decimal import Decimal
from enum import StrEnum
from typing import Annotated

import httpx2
import pytest
from fastapi import Depends, HTTPException, Request, Response
from fastapi.responses import JSONResponse
from jsonschema import Draft202012Validator, ValidationError
from mcp import Client, MCPError
from mcp.client.streamable_http import streamable_http_client
from pydantic import BaseModel
from sqlalchemy import JSON, func, select
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Blocked,
    Envelope,
    Filterable,
    HasRole,
    Hidden,
    Idempotency,
    NestedWrites,
    Principal,
    Public,
    QueryModel,
    ReadableBy,
    Searchable,
    Sortable,
    Step,
    Transform,
    WritableBy,
)
from fastapi_maniflex.auth import APIKeyAuth
from fastapi_maniflex.mcp import McpTools, mcp_router
from tests.support.harness import new_base, running
from tests.support.mcp_client import Agent
from tests.support.versions import LocaleStringWithField

Base = new_base()
KEYS = APIKeyAuth({"ann": Principal(user_id="ann"), "boss": Principal(user_id="bo", roles=["boss"])})
BOSS = HasRole("boss")


class Status(StrEnum):
    DRAFT = "draft"
    LIVE = "live"


class Keyed(Base):
    id: Annotated[int | None, Sortable] = Field(default=None, primary_key=True)


class Author(Keyed, table=True):
    name: Annotated[str, Filterable, Sortable]
    posts: list["Post"] = Relationship(back_populates="author")


class Post(Keyed, table=True):
    """An article."""

    title: Annotated[str, Filterable, Sortable, Searchable] = Field(max_length=12)
    status: Annotated[Status, Filterable] = Status.DRAFT
    view_count: Annotated[int, Filterable] = Field(default=0, alias="viewCount")
    fee: Annotated[int, Filterable, ReadableBy(BOSS), WritableBy(BOSS)] = 0
    secret: Annotated[str, Hidden] = ""
    extra: Annotated[dict, Filterable] = Field(default_factory=dict, sa_type=JSON)
    author_id: Annotated[int | None, Filterable] = Field(default=None, foreign_key="author.id")
    author: Author | None = Relationship(back_populates="posts")


class Phrase(Base, table=True):
    code: str = Field(primary_key=True)
    locale: str = Field(primary_key=True)
    text: LocaleStringWithField = Field(sa_type=JSON)


class Shop(Keyed, table=True):
    motto: str = "Hello"
    till: Decimal = Field(default=0, max_digits=20, decimal_places=2)


class Tally(QueryModel, table=True):
    __query__ = select(Post.status, func.count().label("posts")).group_by(Post.status)
    status: Status = Field(primary_key=True)
    posts: int


class Notice(BaseModel):
    to: list[str]
    status: Status = Status.LIVE


def blog(site, authors=None, posts=None, **options):
    mfx = site.maniflex(**options)
    mfx.register(Author, **authors or {})
    return mfx, mfx.register(Post, **posts or {})


@pytest.mark.anyio
@pytest.mark.parametrize("mode", ["auto", "legacy"])
async def test_the_official_client_lists_and_calls_the_tools(one_site, mode):
    mfx, posts = blog(one_site, auth=KEYS)
    posts.use(McpTools())
    app = one_site.app(title="Blog")
    app.include_router(mfx.router, prefix="/api")
    app.include_router(mcp_router(mfx, instructions="Be brief."), prefix="/mcp")
    with running(app) as url:
        async with (
            httpx2.AsyncClient(headers={"X-API-Key": "ann"}, trust_env=False) as http,
            Client(streamable_http_client(f"{url}/mcp", http_client=http), mode=mode) as client,
        ):
            assert (client.server_info.name, client.instructions) == ("Blog", "Be brief.")
            hints = {each.name: each.annotations for each in (await client.list_tools()).tools}
            assert {name: (each.read_only_hint, each.destructive_hint) for name, each in hints.items()} == {
                "posts_list": (True, False),
                "posts_get": (True, False),
                "posts_create": (False, False),
                "posts_update": (False, True),
                "posts_delete": (False, True),
            }

            async def call(name, **arguments):
                return (await client.call_tool(f"posts_{name}", arguments)).structured_content

            assert (await call("create", title="One"))["data"]["id"] == 1
            assert (await call("update", id=1, viewCount=3))["data"]["viewCount"] == 3
            assert (await call("list", select=["title"]))["data"] == [{"title": "One"}]
            assert (await call("get", id=1, include=["author"]))["data"]["author"] is None
            assert await call("delete", id=1) == {"ok": True}
            missing = await client.call_tool("posts_get", {"id": 1})
            assert missing.is_error and '"NOT_FOUND"' in missing.content[0].text
            with pytest.raises(MCPError, match="no tool 'authors_list'"):
                await client.call_tool("authors_list")


def test_a_list_takes_structured_arguments(one_site):
    mfx, posts = blog(one_site, posts={"cursor_field": "id"})
    posts.use(McpTools(), Envelope(lambda ctx, data, meta: {"rows": data}))
    agent = Agent(one_site, mfx)
    one_site.add(
        Author(id=1, name="Ada"),
        Post(id=1, title="a,b", author_id=1, extra={"k": 5}),
        Post(id=2, title="a", status=Status.LIVE),
        Post(id=3, title="c\\ red", viewCount=9),
    )

    def ids(**arguments):
        return [row["id"] for row in agent.call("posts_list", **arguments)["data"]]

    def where(field, operator, *value):
        return {"field": field, "operator": operator} | ({"value": value[0]} if value else {})

    assert ids(filter=[where("title", "in", ["a,b", "c\\ red"])]) == [1, 3]
    assert ids(filter=[where("author.name", "eq", "Ada"), where("extra.k", "gt", 4)]) == [1]
    either = {"any_of": [where("status", "eq", "live"), where("viewCount", "between", [5, 10])]}
    assert ids(
        filter=[either, where("author_id", "is_null")], sort=[{"field": "id", "direction": "desc"}]
    ) == [3, 2]
    assert (ids(q="red"), ids(page=2, limit=2)) == ([3], [3])
    assert ids(cursor=agent.call("posts_list", cursor="", limit=1)["meta"]["next_cursor"]) == [2, 3]
    nested = agent.call("posts_get", id=1, include=["author.posts"], select=["title", "author.name"])["data"]
    assert (nested["author"]["name"], nested["author"]["posts"][0]["id"]) == ("Ada", 1)
    # Many agents send null for what they mean to leave out.
    loose = agent.result("posts_list", {"filter": [where("author_id", "neq", None)], "sort": None})
    assert loose["structuredContent"]["meta"]["total"] == 1


def test_the_list_of_tools_and_their_schemas_follow_the_caller(one_site):
    rules = {"read": Public, "delete": BOSS, "update": Blocked}
    mfx, _ = blog(one_site, {"access": BOSS, "operations": ["list", "read"]}, {"access": rules}, auth=KEYS)
    agent = Agent(one_site, mfx.use(McpTools()), access=Public)
    assert "posts_get" in agent.tools and "posts_create" not in agent.tools

    def choices(key):
        tools = agent.using(key).tools
        field = tools["posts_list"]["inputSchema"]["$defs"]["Condition"]["properties"]["field"]
        return (
            set(tools),
            set(field["anyOf"][0]["enum"]),
            set(agent.arguments("posts_create")),
            json.dumps(tools),
        )

    tools, filterable, writable, text = choices("ann")
    assert tools == {"posts_list", "posts_get", "posts_create"}
    assert filterable == {"id", "title", "status", "viewCount", "extra", "author_id"}
    assert writable == {"title", "status", "viewCount", "extra", "author_id"}
    assert [
        word for word in ('"fee"', "secret", "view_count", "AuthorRecord", '"include"') if word in text
    ] == []
    assert agent.fails("posts_delete", id=1)["code"] == "FORBIDDEN"
    assert agent.fails("posts_create", title="x", fee=1)["details"][0]["field"] == "fee"
    assert agent.fails("posts_list", include=["author"])["status"] == 403
    more = choices("boss")
    assert more[0] - tools == {"posts_delete", "authors_list", "authors_get"}
    assert (more[1] - filterable, more[2] - writable) == ({"fee", "author.id", "author.name"}, {"fee"})


def test_guards_hide_a_tool_unless_only_a_call_can_tell(one_site):
    def shut():
        raise HTTPException(403)

    def not_the_first(request: Request):
        if request.method == "GET" and request.path_params["id"] == "1":
            raise HTTPException(403)

    options = {"operations": ["read", "delete"], "access": {"delete": BOSS}}
    mfx, posts = blog(one_site, posts=options | {"dependencies": [Depends(not_the_first)]}, auth=KEYS)
    shops, app = mfx.register(Shop), one_site.app()
    app.include_router(posts.router)
    app.include_router(shops.router, dependencies=[Depends(shut)])
    posts.use(McpTools())
    shops.use(McpTools())
    agent = Agent(one_site, mfx, app).using("ann")
    assert list(agent.tools) == ["posts_get"]
    assert [agent.fails("posts_get", id=key)["status"] for key in (1, 2)] == [403, 404]
    assert agent.fails("shops_list")["status"] == 403


def test_a_result_fits_its_schema_whatever_is_stored_or_transformed(one_site):
    mfx, posts = blog(one_site)
    posts.use(McpTools(), Transform("view_count", lambda count: f"{count} views"))
    agent = Agent(one_site, mfx)
    one_site.add(Post(id=1, title="longer than a client may write"))
    assert agent.call("posts_get", id=1)["data"]["viewCount"] == "0 views"
    schema = agent.tools["posts_get"]["outputSchema"]
    for wrong in {"title": 1}, {"status": "lost"}, {"author": {"name": 1}}:
        with pytest.raises(ValidationError):
            Draft202012Validator(schema).validate({"data": wrong})


def test_each_schema_is_valid_and_stands_alone(one_site):
    mfx, _ = blog(one_site)
    tools = Agent(one_site, mfx.use(McpTools(operations=["list", "create"]), NestedWrites())).tools
    assert "posts" in tools["authors_create"]["inputSchema"]["properties"]
    for schema in (tool[part] for tool in tools.values() for part in ("inputSchema", "outputSchema")):
        Draft202012Validator.check_schema(schema)
        references = set(re.findall(r'"\$ref": "([^"]*)"', json.dumps(schema)))
        assert references == {f"#/$defs/{name}" for name in schema.get("$defs", ())}


def test_errors_say_what_to_change(one_site):
    mfx, _ = blog(one_site)
    agent = Agent(one_site, mfx.use(McpTools()))
    refusal = agent.fails("posts_create", status="lost", viewCount="many")
    assert (refusal["status"], refusal["code"]) == (422, "VALIDATION_FAILED")
    assert {each["field"] for each in refusal["details"]} == {"title", "status", "viewCount"}
    assert "did you mean 'title'" in agent.fails("posts_create", titel="x")["details"][0]["message"]
    assert "did you mean 'title'" in agent.fails("posts_list", sort=[{"field": "titel"}])["message"]
    assert agent.fails("posts_update", title="x")["details"] == [{"field": "id", "message": "Field required"}]
    for name, value in [
        ("filter", "title:eq:x"),
        ("filter", [{"field": "title"}]),
        ("filter", [{"any_of": []}]),
        ("filter", [{"field": "title", "operator": "in", "value": "a,b"}]),
        ("filter", [{"field": "title", "operator": "eq", "value": {}}]),
        ("filter", [{"field": "title:eq:x", "operator": "eq", "value": "y"}]),
        ("sort", ["title"]),
        ("select", [None]),
        ("limit", [1]),
        ("q", "\x00"),
    ]:
        assert agent.fails("posts_list", **{name: value})["details"][0]["field"].startswith(name), value
    assert [agent.fails("posts_get", id=key)["status"] for key in ("x", "", "1/2", [1])] == [404] * 3 + [422]


@pytest.mark.parametrize("catches_all", [False, True])
def test_the_apps_handlers_apply_and_a_crash_tells_nothing(one_site, catches_all, caplog):
    mfx, posts = blog(one_site)
    posts.use(McpTools())

    @posts.before(Step.SERVICE)
    def fail(ctx, kind: str):
        raise LookupError("sold out") if kind == "known" else RuntimeError("/etc/private")

    app = one_site.app(mfx)
    app.add_exception_handler(LookupError, lambda _, error: JSONResponse({"why": str(error)}, 409))
    if catches_all:
        app.add_exception_handler(Exception, lambda *_: Response(status_code=500))
    agent = Agent(one_site, mfx, app)
    assert agent.tools["posts_list"]["inputSchema"]["required"] == ["kind"]
    known, crash = (agent.fails("posts_list", kind=kind) for kind in ("known", "other"))
    assert (known["status"], known["details"]) == (409, {"why": "sold out"})
    assert crash["code"] == "INTERNAL_ERROR" and "private" not in str(crash) and "private" in caplog.text


def test_composite_keys_singletons_and_query_models(one_site):
    mfx, _ = blog(one_site)
    mfx.register(Phrase)
    mfx.register(Shop, singleton=True, path="shop")
    mfx.register(Tally).use(McpTools(name="counts"))
    agent = Agent(one_site, mfx.use(McpTools()))
    names = {name for name in agent.tools if name.startswith(("shop", "counts", "tall"))}
    assert names == {"shop_get", "shop_update", "counts_list", "counts_get"}
    key = {"code": "é ?", "locale": "x"}
    agent.call("phrases_create", **key, text={"en": "Hi", "de": "Hallo"})
    assert agent.call("phrases_get", **key, _locale="de")["data"]["text"] == "Hallo"
    assert agent.call("shop_update", motto="Bye")["data"] == agent.call("shop_get")["data"]
    agent.call("posts_create", title="One")
    assert agent.call("counts_get", status="draft")["data"]["posts"] == 1


def test_a_long_decimal_is_not_rounded(one_site):
    mfx, seen = one_site.maniflex(), []
    shops = mfx.register(Shop).use(McpTools())
    shops.before(Step.VALIDATE)(lambda ctx: seen.append(ctx.body["till"].text))
    call = '{"name": "shops_create", "arguments": {"till": 12345678901234567.89}}'
    body = f'{{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {call}}}'
    Agent(one_site, mfx).client.post("/mcp", content=body, headers={"Content-Type": "application/json"})
    assert seen == ["12345678901234567.89"]


@pytest.mark.parametrize("site", ["owned", "sync", "async"], indirect=True)
@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_a_write_takes_an_etag_and_an_idempotency_key(site):
    mfx, posts = blog(site, posts={"optimistic_lock": True})
    posts.use(McpTools(), Idempotency())
    agent = Agent(site, mfx)
    first, again = (agent.call("posts_create", title="One", idempotency_key="k") for _ in range(2))
    assert first == again and site.count("post") == 1
    changed = agent.call("posts_update", id=1, title="Two", etag=first["etag"])
    assert agent.fails("posts_delete", id=1, etag=first["etag"])["code"] == "PRECONDITION_FAILED"
    assert agent.fails("posts_delete", id=1, etag="a\r\nb")["details"][0]["field"] == "etag"
    agent.call("posts_delete", id=1, etag=changed["etag"])


def test_named_actions_are_tools(one_site):
    mfx, posts = blog(one_site, posts={"access": BOSS}, auth=KEYS)
    posts.use(McpTools(operations=["get"], actions=["publish", "tag", "picture", "by_title"]))
    mfx.use(McpTools(operations=(), actions=["clock"]))

    @posts.action("/{id}/publish", include_in_schema=False)
    async def publish(ctx, notice: Notice, times: int = 1) -> Post:
        """Make it public."""
        return await ctx.repo(Post).update(ctx.stored["id"], {"status": notice.status, "view_count": times})

    @posts.action("/{id}/tags/{label}", method="PUT")
    async def tag(ctx, label: str, weights: list[int]) -> None:
        await ctx.repo(Post).update(ctx.stored["id"], {"extra": {label: weights}})

    @posts.action("/picture", method="GET", access=Public)
    def picture(ctx) -> Response:
        return Response(b"\xff", media_type="image/png")

    @posts.action("/by/{title}", method="GET")
    def by_title(ctx, title: str) -> str:
        return title

    posts.action("/by/force", method="GET", name="force")(lambda ctx: "not a tool")

    @mfx.action("/clock", method="GET")
    def clock(ctx) -> datetime:
        return datetime(2020, 1, 1, tzinfo=UTC)

    app = one_site.app()
    app.get("/posts/stats")(lambda: {"data": "not a tool"})
    app.include_router(mfx.router)
    agent = Agent(one_site, mfx, app)
    one_site.add(Post(id=1, title="One"))
    assert set(agent.using("ann").tools) == {"clock", "posts_picture"}
    assert agent.call("clock") == {"data": "2020-01-01T00:00:00Z"}
    assert agent.result("posts_picture", {})["content"][0]["resource"]["blob"] == "/w=="
    described = agent.using("boss").tools["posts_publish"]
    assert (described["description"], described["inputSchema"]["required"]) == (
        "Make it public.",
        ["id", "to"],
    )
    assert described["annotations"]["destructiveHint"] and agent.tools["clock"]["annotations"]["readOnlyHint"]
    assert agent.call("posts_tag", id=1, label="new", body=[1, 2]) == {"ok": True}
    row = agent.call("posts_publish", id=1, to=["a"], times=4)["data"]
    assert (row["status"], row["viewCount"], row["extra"]) == ("live", 4, {"new": [1, 2]})
    assert agent.fails("posts_publish", id=1)["details"][0]["field"] == "to"
    assert agent.call("posts_by_title", title="x") == {"data": "x"}
    assert agent.fails("posts_by_title", title="force")["status"] == 404
    assert agent.fails("posts_get", id="stats")["status"] == 404
