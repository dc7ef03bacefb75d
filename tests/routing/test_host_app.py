"""The library inside somebody else's app. These also pin what it needs of FastAPI's internals."""

from contextlib import asynccontextmanager
from typing import Annotated

import pytest
from fastapi import APIRouter, Body, Depends, FastAPI, HTTPException, Request
from fastapi.responses import PlainTextResponse
from fastapi.testclient import TestClient
from sqlmodel import Field, Relationship

from fastapi_maniflex import ApiError, Operation, Step
from tests.support.blog_models import Author, Post, Tag
from tests.support.harness import bad_fields, created, data, error, new_base


@pytest.fixture
def mfx(one_site):
    return one_site.maniflex()


def raising(exception):
    def dependency():
        raise exception

    return [Depends(dependency)]


def test_the_apps_own_routes_are_untouched(one_site, mfx):
    mfx.register(Post)
    app = FastAPI()
    before = (dict(app.exception_handlers), list(app.user_middleware))
    app.include_router(mfx.router)

    @app.get("/own/{number}")
    def own(number: int):
        raise ApiError(402, "PAY", "pay") if number else HTTPException(418, "teapot")

    client = one_site.serve(app)
    assert client.get("/own/0").json() == {"detail": "teapot"}
    assert client.get("/own/1").status_code == 402
    assert "detail" in client.get("/own/x").json()
    assert "x-request-id" not in client.get("/own/0").headers
    assert (app.exception_handlers, app.user_middleware) == before


def test_http_exceptions_get_the_envelope_and_keep_their_headers(one_site, mfx):
    mfx.register(Post, dependencies=raising(HTTPException(401, "who?", {"WWW-Authenticate": "Bearer"})))
    mfx.register(Tag, dependencies=raising(HTTPException(429, {"wait": 3})))
    client = one_site.serve(mfx)
    response = client.get("/posts")
    assert error(response, 401) == {"code": "UNAUTHORIZED", "message": "who?"}
    assert response.headers["www-authenticate"] == "Bearer"
    assert error(client.get("/tags"), 429, "RATE_LIMITED")["details"] == {"wait": 3}


def test_a_bug_is_logged_with_its_request_id_and_not_shown(one_site, mfx, caplog):
    mfx.register(Post, dependencies=raising(RuntimeError("password=hunter2")))
    response = one_site.serve(mfx).get("/posts")
    assert "hunter2" not in str(error(response, 500, "INTERNAL_ERROR"))
    assert "hunter2" in caplog.text
    assert response.headers["x-request-id"] in caplog.text


def test_the_apps_own_exception_handlers_work(one_site, mfx):
    mfx.register(Post, dependencies=raising(KeyError("k")))
    mfx.register(Tag, dependencies=raising(HTTPException(403)))
    mfx.register(Author)
    app = one_site.app(mfx)
    app.add_exception_handler(LookupError, lambda request, error: PlainTextResponse("lookup", 410))
    app.add_exception_handler(HTTPException, lambda request, error: PlainTextResponse("http", 403))
    app.add_exception_handler(404, lambda request, error: PlainTextResponse("a page", 404))
    client = one_site.serve(app)
    assert (client.get("/posts").text, client.get("/tags").text) == ("lookup", "http")
    assert "x-request-id" in client.get("/posts").headers
    error(client.get("/authors/1"), 404)


def test_the_apps_handlers_for_api_errors_and_for_anything(one_site, mfx):
    mfx.register(Post, dependencies=raising(RuntimeError()))
    mfx.register(Tag)
    app = one_site.app(mfx)

    @app.exception_handler(ApiError)
    @app.exception_handler(Exception)
    async def plain(request, error):
        return PlainTextResponse(getattr(error, "code", "anything"), 500)

    with TestClient(app, raise_server_exceptions=False) as client:
        assert (client.get("/posts").text, client.get("/tags/1").text) == ("anything", "NOT_FOUND")


def test_a_dependency_with_yield_sees_the_exception(one_site, mfx):
    seen = []

    async def audit():
        try:
            yield
        except ApiError as failure:
            seen.append(failure.status_code)
            raise

    mfx.register(Post, dependencies=[Depends(audit)])
    error(one_site.serve(mfx).get("/posts/1"), 404)
    assert seen == [404]


def test_nested_prefixes_path_parameters_tags_and_url_for(one_site, mfx):
    posts, regions = mfx.register(Post), []
    parent = APIRouter(prefix="/{region}")
    parent.include_router(
        posts.router, tags=["blog"], dependencies=[Depends(lambda region: regions.append(region))]
    )
    app = FastAPI()
    app.include_router(parent, prefix="/v1")
    client = one_site.serve(app)
    created(client.post("/v1/eu/posts", json={"title": "a"}))
    data(client.get(app.url_path_for("read_post", region="us", id=1)))
    assert regions == ["eu", "us"]
    assert app.openapi()["paths"]["/v1/{region}/posts"]["get"]["tags"] == ["blog"]


def test_declarations_may_follow_inclusion(one_site, mfx):
    base = new_base()
    app = FastAPI()
    app.include_router(mfx.router)

    class Team(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        heroes: list["Hero"] = Relationship()

    teams = mfx.register(Team)
    # Without a prefix, FastAPI looks at the routes now, before Hero exists.
    app.include_router(teams.router)

    class Hero(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        team_id: int = Field(foreign_key="team.id")

    mfx.register(Hero)

    @teams.after(Step.DB)
    async def label(ctx, x: int = 1):
        ctx.meta["x"] = x

    client = one_site.serve(app)
    assert client.post("/teams?x=2&include=heroes", json={}).json() == {
        "data": {"id": 1, "heroes": []},
        "meta": {"x": 2},
    }
    created(client.post("/heroes", json={"team_id": 1}))


def test_routes_added_to_a_resource_match_first_and_can_replace_ours(one_site, mfx):
    posts = mfx.register(Post, operations=[Operation.READ, Operation.CREATE])
    mfx.register(Tag, path="/posts/tags")
    app = one_site.app(mfx)
    posts.router.get("/types")(lambda: ["essay"])
    posts.router.patch("/{post_id}")(lambda post_id: f"mine {post_id}")
    client = one_site.serve(app)
    created(client.post("/posts", json={"title": "a"}))
    assert client.get("/posts/types").json() == ["essay"]
    assert client.patch("/posts/1").json() == "mine 1"
    assert data(client.get("/posts/tags")) == []
    assert client.options("/posts/1").headers["allow"] == "GET, HEAD, OPTIONS, PATCH"


def test_a_mounted_app_starts_at_its_first_request(one_site, mfx):
    mfx.register(Post)
    outer = FastAPI()
    outer.mount("/sub", one_site.app(mfx))
    created(one_site.serve(outer).post("/sub/posts", json={"title": "a"}))
    mfx.engine.dispose()


def test_the_apps_lifespan_and_lifespan_dependencies_run(one_site, mfx):
    @asynccontextmanager
    async def lifespan(app):
        yield {"greeting": "hello"}

    async def pool():
        yield "pool"

    app = FastAPI(lifespan=lifespan)
    app.include_router(mfx.router, prefix="/api")

    @mfx.register(Post).before(Step.DB)
    async def use(ctx, pool: Annotated[str, Depends(pool, scope="lifespan")]):
        ctx.meta["seen"] = [ctx.request.state.greeting, pool]

    assert one_site.serve(app).get("/api/posts").json()["meta"]["seen"] == ["hello", "pool"]


def test_dependencies_and_hooks_can_read_the_body_too(one_site, mfx):
    seen = []

    async def signature(request: Request):
        seen.append(await request.body())

    mfx.register(Tag, dependencies=[Depends(signature)])

    @mfx.register(Post).before(Step.SERVICE, operations=[Operation.CREATE])
    async def captcha(ctx, token: Annotated[int, Body(embed=True)]):
        seen.extend([token, (await ctx.request.json())["title"]])

    client = one_site.serve(mfx)
    created(client.post("/tags", json={"label": "a"}))
    created(client.post("/posts", json={"title": "b", "token": "7"}))
    assert bad_fields(client.post("/posts", json={"title": "b"})) == ["token"]
    assert seen == [b'{"label":"a"}', 7, "b"]


def test_the_apps_own_body_limit_applies(one_site, mfx):
    mfx.register(Post)
    app = FastAPI()
    app.include_router(mfx.router, max_body_size=10)
    assert one_site.serve(app).post("/posts", json={"title": "x" * 20}).status_code == 413


def test_two_libraries_do_not_see_each_other(one_site, mfx):
    other = one_site.maniflex(Post)
    mfx.register(Post, dependencies=raising(HTTPException(403)))
    mfx.register(Author)
    app = one_site.app(mfx)
    app.include_router(other.router, prefix="/other")
    client = one_site.serve(app)
    error(client.get("/posts"), 403)
    assert data(client.get("/other/posts")) == []
    error(client.get("/other/posts?include=author"), 400)
