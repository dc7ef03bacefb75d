import logging
from datetime import date, datetime
from functools import cache
from typing import Annotated

import pytest
from fastapi import Depends, Header, HTTPException
from prometheus_client import CollectorRegistry
from pydantic import BaseModel
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    AccessLog,
    Aggregate,
    AtLeastOne,
    Batch,
    BodyLimit,
    CacheControl,
    ConfigurationError,
    DateRange,
    Envelope,
    Filterable,
    ForbiddenValues,
    ForcedFilter,
    HasRole,
    Headers,
    Hidden,
    Idempotency,
    MemoryStore,
    Metrics,
    PageLimit,
    Principal,
    Public,
    QueryCache,
    RateLimit,
    ReadableBy,
    ReadOnly,
    Redact,
    RequiredWhen,
    Restore,
    SetField,
    Slugify,
    SoftDelete,
    StrictKeys,
    StripField,
    TimestampWhen,
    Transform,
    Unique,
    WriteOnly,
)
from fastapi_maniflex.auth import APIKeyAuth, first_of
from tests.support.harness import bad_fields, by_headers, column, created, data, error, new_base

Base = new_base()


class Post(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    title: Annotated[str, Filterable] = "t"
    slug: str = Field(default="", max_length=20)
    status: str = "draft"
    reason: str | None = None
    editor: str | None = None
    starts: date | None = None
    ends: date | None = None
    published_at: Annotated[datetime | None, ReadOnly] = None


class Pin(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    slug: str
    post_id: int | None = Field(default=None, foreign_key="post.id")
    post: Post | None = Relationship()


def serve(site, *features, shared=(), auth=by_headers):
    mfx = site.maniflex(Pin, auth=auth).use(*shared)
    posts = mfx.register(Post).use(Batch(), Restore(), Aggregate(), *features)
    posts.action("/own", name="own")(own)
    mfx.action("/ping", name="ping")(lambda ctx: "pong")
    return site.serve(mfx)


async def own(ctx, values: dict):
    return await ctx.repo(Post).create(values)


def post(client, **values):
    return client.post("/posts", json=values)


def test_a_body_limit_raises_or_lowers_one_models(one_site):
    client = serve(one_site, BodyLimit("5MB"), shared=[BodyLimit(20)])
    created(post(client, title="x" * 4_500_000))
    error(client.post("/pins", json={"slug": "x" * 20}), 413)


def test_strict_keys_refuse_only_what_names_nothing(one_site):
    client = serve(one_site, StrictKeys(allow=["confirm"]), StripField("editor"))
    assert "did you mean 'title'" in str(error(post(client, titel="x"), 422))
    row = created(post(client, confirm=1, editor="me"))
    assert row["editor"] is None and data(client.patch("/posts/1", json=row)) == row


def test_unique_holds_over_live_rows_for_every_entrance(site):
    client = serve(site, Unique("title", "editor"))
    for _ in range(2):
        created(post(client))
    same = {"editor": "e"}
    created(post(client, **same))
    assert bad_fields(post(client, **same), 409) == ["editor", "title"]
    error(client.post("/posts/own", json=same), 409)
    error(client.patch("/posts/1", json=same), 409)
    data(client.patch("/posts/3", json=same | {"status": "x"}))
    client.delete("/posts/3")
    error(client.post("/posts/_batch", json={"items": [same, same]}), 409)
    created(post(client, **same))
    error(client.post("/posts/3/restore"), 409)


def test_checks_see_the_merged_row_and_name_their_field(one_site):
    client = serve(
        one_site,
        ForbiddenValues("status", "root"),
        AtLeastOne("title", "editor"),
        DateRange("starts", "ends"),
        RequiredWhen("reason", status="rejected"),
    )
    created(post(client, starts="2030-01-02", ends="2030-01-02"))
    for change, fields in [
        ({"status": "root"}, ["status"]),
        ({"title": " "}, ["editor", "title"]),
        ({"starts": "2030-01-03"}, ["ends"]),
        ({"status": "rejected"}, ["reason"]),
    ]:
        assert bad_fields(client.patch("/posts/1", json=change)) == fields
    data(
        client.patch(
            "/posts/1", json={"title": "", "editor": "e", "status": "rejected", "reason": "r", "ends": None}
        )
    )
    assert bad_fields(client.patch("/posts/1", json={"reason": ""})) == ["reason"]
    root = data(client.post("/posts/own", json={"status": "root"}))
    assert data(client.patch("/posts/2", json=root)) == root


def test_a_slug_is_made_from_any_script(one_site):
    client = serve(one_site, Slugify("title"))
    slugs = {
        "Don't  Panic!": "dont-panic",
        "Smørrebrød & Straße": "smorrebrod-strasse",
        "Йога हिन्दी": "йога-हिन्दी",
        "a" * 19 + " b": "a" * 19,
    }
    assert {title: created(post(client, title=title))["slug"] for title in slugs} == slugs
    assert len(created(post(client, title="!!"))["slug"]) == 8
    assert (
        created(post(client, slug="mine"))["slug"]
        == data(client.patch("/posts/6", json={"title": "new"}))["slug"]
        == "mine"
    )


@pytest.mark.parametrize("marker", [Hidden, WriteOnly, ReadableBy(HasRole("admin"))])
def test_a_slug_is_not_made_from_a_secret(one_site, marker):
    mfx = one_site.maniflex()
    mfx.register(Post, fields={"reason": [marker]}).use(Slugify("reason"))
    with pytest.raises(ConfigurationError, match="would show reason"):
        one_site.serve(mfx)


@pytest.mark.parametrize("rule", [HasRole, cache(lambda role: lambda caller: role in caller.roles)])
def test_a_slug_has_the_readers_of_its_source(one_site, rule):
    def serve_for(role):
        mfx = one_site.maniflex(auth=by_headers)
        fields = {"reason": [ReadableBy(rule("admin"))], "slug": [ReadableBy(rule(role))]}
        mfx.register(Post, fields=fields).use(Slugify("reason"))
        return one_site.serve(mfx)

    with pytest.raises(ConfigurationError, match="Give both the same ReadableBy"):
        serve_for("staff")
    assert "slug" not in created(serve_for("admin").post("/posts", json={}))


def test_set_field_overrules_clients_and_fills_a_required_field(one_site):
    client = serve(
        one_site,
        SetField("editor", lambda ctx: ctx.principal.user_id),
        shared=[SetField("slug", "s", operations=["create"])],
    )
    assert created(client.post("/pins", json={}))["slug"] == "s"
    assert created(post(client, editor=1))["editor"] == "ann"
    changed = data(client.patch("/posts/1", json={"slug": "x"}, headers={"X-User": "bob"}))
    assert (changed["editor"], changed["slug"]) == ("bob", "s")
    assert "required" not in client.get("/openapi.json").json()["components"]["schemas"]["PinCreateBody"]


def test_a_timestamp_is_set_when_its_condition_begins_to_hold(owned_site):
    client = serve(owned_site, TimestampWhen("published_at", status="live"))
    assert created(post(client))["published_at"] is None
    first = data(client.patch("/posts/1", json={"status": "live"}))["published_at"]
    assert (
        first
        and data(client.patch("/posts/1", json={"status": "live", "title": "x"}))["published_at"] == first
    )
    assert data(client.post("/posts/own", json={"status": "live"}))["published_at"]


def test_a_forced_filter_stamps_and_denies_without_a_value(one_site):
    client = serve(one_site, ForcedFilter("editor", lambda ctx: ctx.request.headers.get("x-desk")))
    error(client.get("/posts"), 403)
    client.headers["X-Desk"] = "news"
    assert (
        created(post(client, editor="sport"))["editor"]
        == data(client.patch("/posts/1", json={"editor": "x"}))["editor"]
        == "news"
    )
    assert data(client.get("/posts", headers={"X-Desk": "sport"})) == []


def test_a_page_limit_caps_one_model(one_site):
    client = serve(one_site, PageLimit(5))
    assert [
        client.get(url).json()["meta"]["limit"] for url in ("/posts", "/posts?limit=50", "/pins?limit=50")
    ] == [5, 5, 50]


def test_a_rate_limit_counts_each_callers_requests(one_site, store):
    client = serve(
        one_site,
        RateLimit("2/hour", store, operations=["create"]),
        shared=[RateLimit("100/second; 6/hour", store)],
    )
    created(client.post("/posts/_batch", json={"items": [{}] * 5}))
    created(post(client))
    refused = client.post("/posts", json={}, headers={"X-Forwarded-For": "192.0.2.1"})
    assert error(refused, 429, "RATE_LIMITED") and 3500 < int(refused.headers["Retry-After"]) <= 3600
    created(client.post("/posts", json={}, headers={"X-User": "bob"}))
    statuses = [
        client.request(*request).status_code
        for request in [("GET", "/pins"), ("POST", "/ping"), ("GET", "/posts"), ("GET", "/pins")]
    ]
    assert statuses == [200, 200, 200, 429]


def test_a_rate_limit_can_be_for_named_actions_alone(one_site, store):
    client = serve(
        one_site,
        RateLimit("2/hour", store, actions=["own"], operations=["read"]),
        shared=[RateLimit("1/hour", store, actions=name) for name in ("ping", "own")],
    )
    assert [client.post("/ping").status_code for _ in range(2)] == [200, 429]
    assert [client.post("/posts/own", json={}).status_code, client.get("/posts/1").status_code] == [200] * 2
    error(client.get("/posts/1"), 429)
    for _ in range(3):
        created(post(client))


def test_two_rate_limits_on_one_store_count_apart(one_site, store):
    client = serve(
        one_site,
        RateLimit("2/hour", store, key=lambda ctx: ctx.principal.user_id),
        RateLimit("2/hour", store, key=lambda ctx: ctx.principal.tenant_id),
    )
    client.headers.update({"X-User": "1", "X-Org": "1"})
    assert [client.get("/posts").status_code for _ in range(3)] == [200, 200, 429]


def test_a_shared_rate_limit_must_name_an_action_of_some_model(one_site):
    with pytest.raises(ConfigurationError, match="no action 'pong'; did you mean 'ping'"):
        serve(one_site, shared=[RateLimit("1/hour", actions=["own", "pong"])])


def test_a_mistake_in_what_a_key_varies_by_fails_the_request(one_site):
    client = serve(one_site, Idempotency(vary=lambda ctx: ctx.reqest.headers.get("x-desk")))
    error(client.post("/posts", json={}, headers={"Idempotency-Key": "k"}), 500)
    assert one_site.count("post") == 0


def test_headers_are_on_every_reply_and_caching_only_on_reads(one_site):
    client = serve(
        one_site,
        CacheControl(60, public=True),
        Headers({"X-A": "own"}),
        shared=[Headers({"X-A": "app"}), CacheControl(5)],
        auth=None,
    )
    replies = [
        post(client),
        client.get("/posts/1"),
        client.get("/posts/9"),
        client.get("/pins"),
        client.get("/posts", headers={"Cookie": "a=b"}),
    ]
    assert [(reply.headers["X-A"], reply.headers.get("Cache-Control")) for reply in replies] == [
        ("own", None),
        ("own", "public, max-age=60"),
        ("own", None),
        ("app", "private, max-age=5"),
        ("own", "private, max-age=60"),
    ]


@pytest.mark.parametrize("place", ["model", "router", "app"])
def test_a_guarded_reply_is_never_public(one_site, place):
    def guard(x_token: Annotated[str, Header()] = ""):
        pass

    guards = {"model": [], "router": [], "app": []} | {place: [Depends(guard)]}
    mfx = one_site.maniflex().use(CacheControl(60, public=True))
    posts, pins = mfx.register(Post, dependencies=guards["model"]), mfx.register(Pin)
    app = one_site.app(dependencies=guards["app"])
    app.include_router(posts.router, dependencies=guards["router"])
    app.include_router(pins.router)
    client = one_site.serve(app)
    for url in "/posts", "/pins?include=post":
        headers = client.get(url).headers
        assert headers["Cache-Control"] == "private, max-age=60"
        assert headers["Vary"] == "Authorization, Cookie, X-Token"
    assert client.get("/pins").headers["Cache-Control"].startswith("private" if place == "app" else "public")


class KeyHeaders(BaseModel):
    x_api_key: str
    user_agent: str


def by_header(x_api_key: Annotated[str, Header()]):
    return holder_of(x_api_key)


def by_header_model(headers: Annotated[KeyHeaders, Header()]):
    return holder_of(headers.x_api_key)


def holder_of(key):
    if key != "k":
        raise HTTPException(401)
    return Principal(user_id=1)


@pytest.mark.parametrize(
    ("login", "vary"),
    [
        (APIKeyAuth({"k": Principal(user_id=1)}), "Authorization, Cookie, X-Api-Key"),
        (by_header, "Authorization, Cookie, X-Api-Key"),
        (by_header_model, "Authorization, Cookie, User-Agent, X-Api-Key"),
    ],
)
@pytest.mark.parametrize("wrap", [lambda login: login, first_of, lambda login: first_of(first_of(login))])
def test_a_reply_varies_by_the_logins_own_header(one_site, wrap, login, vary):
    mfx = one_site.maniflex(auth=wrap(login))
    mfx.register(Post, access={"read": Public}).use(CacheControl(60, public=True))
    client = one_site.serve(mfx)
    error(client.get("/posts", headers={"X-API-Key": "wrong"}), 401)
    assert data(client.get("/posts")) == []
    del client.headers["User-Agent"]
    for sent, audience in ({}, "public"), ({"X-API-Key": "k", "User-Agent": "a"}, "private"):
        headers = client.get("/posts", headers=sent).headers
        assert headers["Cache-Control"] == f"{audience}, max-age=60"
        assert headers["Vary"] == vary


def test_transform_and_redact_hold_for_every_output(one_site):
    client = serve(
        one_site,
        Transform("slug", str.upper),
        Redact("title", lambda ctx: ctx.request.headers["x-net"] != "office"),
    )
    one_site.add(Post(slug="s"), Pin(slug="p", post_id=1))
    included = data(client.get("/pins/1?include=post"))["post"]
    assert included["slug"] == "S" and "title" not in included
    error(client.get("/posts?filter=title:eq:t"), 403)
    assert column(client.get("/posts?filter=title:eq:t", headers={"X-Net": "office"}), "title") == ["t"]


def test_an_envelope_wraps_every_success_once(one_site):
    class Wrapped(BaseModel):
        result: object

    def wrap(ctx, data, meta) -> Wrapped:
        return Wrapped(result=data)

    client = serve(one_site, Slugify("title"), shared=[Envelope(wrap)])
    assert client.post("/posts/_batch?select=id", json={"items": [{}]}).json() == {"result": [{"id": 1}]}
    assert client.post("/ping").json() == {"result": "pong"}
    error(client.get("/posts/9"), 404)
    assert "Wrapped" in str(client.get("/openapi.json").json()["paths"]["/posts"]["get"]["responses"]["200"])


def test_logs_and_metrics_record_failures_too(one_site, caplog):
    registry = CollectorRegistry()
    client = serve(one_site, shared=[AccessLog(), Metrics(registry)])
    Metrics(registry)
    with caplog.at_level(logging.INFO, "fastapi_maniflex.access"):
        client.get("/posts/a%0Ab?secret=1")
        client.post("/ping")
    first, second = (record for record in caplog.records if record.name == "fastapi_maniflex.access")
    assert first.getMessage().startswith("GET /posts/a%0Ab 404 ") and "secret" not in first.getMessage()
    assert (first.user_id, first.operation, second.operation, second.status) == ("ann", "read", "ping", 200)
    assert (
        registry.get_sample_value(
            "maniflex_requests_total", {"model": "Post", "operation": "read", "status": "404"}
        )
        == 1
    )
    assert (
        registry.get_sample_value(
            "maniflex_request_duration_seconds_count", {"model": "App", "operation": "ping"}
        )
        == 1
    )


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (lambda: Unique("titel"), "did you mean 'title'"),
        (lambda: StripField("publishedAt"), "did you mean 'published_at'"),
        (lambda: DateRange("starts", "title"), "needs two dates"),
        (lambda: RequiredWhen("reason"), "needs a condition"),
        (lambda: TimestampWhen("starts", status="x"), "needs a datetime"),
        (lambda: SetField("starts", "soon"), "can never be"),
        (lambda: SetField("title", "x", operations=["list"]), "takes some of"),
        (lambda: RateLimit("often"), "not a rate"),
        (lambda: RateLimit("1/second", "redis://"), "not a store"),
        (lambda: RateLimit("1/second", actions=[]), "names of actions"),
        (lambda: RateLimit("1/second", actions=[own]), "names of actions"),
        (lambda: RateLimit("1/second", actions=["ping"]), "Post: RateLimit: there is no action 'ping'"),
        (lambda: QueryCache(vary=own), "vary= takes a plain function"),
        (lambda: Idempotency(vary=own), "vary= takes a plain function"),
        (lambda: Headers({"X": "a\r\nb"}), "not a header"),
        (lambda: CacheControl(5, public=True), "Drop public"),
        (lambda: BodyLimit("big"), "not a size"),
        (lambda: QueryCache(MemoryStore(max_bytes=0)), "max_bytes is 0"),
        (lambda: PageLimit(0), "1 or more"),
        (lambda: Redact("id", bool), "cannot hide a key"),
    ],
)
def test_an_option_that_cannot_work_is_refused(one_site, make, problem):
    with pytest.raises(ConfigurationError, match=problem):
        serve(one_site, make())
