"""Whose guards apply when one model is reached through another."""

from dataclasses import replace
from typing import Annotated

import pytest
from fastapi import APIRouter, Depends, FastAPI, Header, HTTPException, Request, Response
from fastapi.security import HTTPBearer

from fastapi_maniflex import HasPermission, HasRole, Policy, Principal, Public, Step, Through
from tests.access.matrix.world import login
from tests.access.test_access import ANN, BOSS, caller
from tests.support.blog_models import Author, Post
from tests.support.harness import bad_fields, created, data, error

INCLUDE = "/posts?include=author"


def needs_key(x_key: Annotated[str, Header()]):
    if x_key != "right":
        raise HTTPException(403)


@pytest.fixture
def parts(one_site):
    mfx, app = one_site.maniflex(), FastAPI()
    app.include_router(mfx.register(Post).router)
    return mfx, app


def test_guards_of_nested_routers_count_and_any_open_place_is_enough(one_site, parts):
    mfx, app = parts
    authors, outer = mfx.register(Author), APIRouter(dependencies=[Depends(needs_key)])
    outer.include_router(authors.router)
    app.include_router(outer, prefix="/keyed")

    def needs_boss(principal: Annotated[Principal, Depends(login)]):
        if not principal:
            raise HTTPException(401)

    app.include_router(authors.router, prefix="/boss", dependencies=[Depends(needs_boss)] * 2)
    client = one_site.serve(app)
    attempts = [{}, {"X-Key": "wrong"}, {"X-Key": "right"}, BOSS]
    assert [client.get(INCLUDE, headers=each).status_code for each in attempts] == [403, 403, 200, 200]
    app.dependency_overrides[needs_key] = lambda: None
    data(client.get(INCLUDE))


@pytest.mark.parametrize(
    "reveals",
    [lambda request: "authors" in request.url.path, lambda request: "author" in request.scope["route"].name],
)
def test_a_shared_guard_sees_the_route_of_the_model_that_is_reached(one_site, reveals):
    def no_authors(request: Request):
        if reveals(request):
            raise HTTPException(403)

    app = FastAPI(dependencies=[Depends(no_authors)])
    app.include_router(one_site.maniflex(Post, Author).router)
    client = one_site.serve(app)
    assert (client.get("/posts").status_code, client.get(INCLUDE).status_code) == (200, 403)


def test_a_guard_gets_the_prefix_but_never_the_other_models_key(one_site):
    seen = []

    def member(org: str, id: int | None = None):
        seen.append((org, id))

    app = FastAPI()
    app.include_router(
        one_site.maniflex(Post, Author).router, prefix="/{org}", dependencies=[Depends(member)]
    )
    client = one_site.serve(app)
    one_site.add(Author(id=7, name="a"))
    data(client.get("/acme/authors/7?include=posts"))
    assert seen == [("acme", 7), ("acme", None)]
    error(client.get("/acme/posts?include=author"), 403)


@pytest.mark.parametrize(
    "hook",
    [
        lambda ctx: ctx.key,
        lambda ctx: ctx.request.path_params["id"],
        lambda ctx: ctx.query.where("name", "eq", "a"),
        lambda ctx: setattr(ctx, "response", Response(status_code=302)),
    ],
)
def test_a_hook_that_cannot_be_honoured_refuses(one_site, parts, hook):
    mfx, app = parts
    mfx.register(Author).before(Step.AUTH)(hook)
    error(one_site.serve(app).get(INCLUDE), 403)


def test_a_hook_that_wraps_ends_at_its_yield(one_site):
    mfx = one_site.maniflex(Post, Author)

    @mfx.before(Step.AUTH)
    def tag(ctx):
        yield
        ctx.response.headers["X-Model"] = ctx.model.__name__

    assert one_site.serve(mfx).get(INCLUDE).headers["X-Model"] == "Post"


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({}, 200),
        ({"operations": []}, 200),
        ({"operations": ["read"]}, 200),
        ({"operations": ["list"]}, 200),
        ({"operations": ["create"]}, 403),
        ({"operations": [], "auth": login}, 401),
        ({"auth": login, "access": {"read": Public, "list": HasRole("admin")}}, 200),
        ({"operations": [], "dependencies": [Depends(needs_key)]}, 403),
    ],
)
def test_a_model_whose_router_is_not_included_keeps_its_own_rules(one_site, parts, options, status):
    mfx, app = parts
    mfx.register(Author, **options)
    assert one_site.serve(app).get(INCLUDE).status_code == status


def test_a_model_that_another_app_serves_is_out_of_reach(one_site, parts):
    mfx, app = parts
    internal = FastAPI()
    internal.include_router(mfx.register(Author).router)
    app.mount("/internal", internal)
    assert "another app" in error(one_site.serve(app).get(INCLUDE), 403)["message"]


def test_the_session_and_the_login_are_resolved_once(site):
    calls, get_session = [], getattr(site, "get_session", lambda: None)

    def counted(session=Depends(get_session)):
        calls.append(session)
        return Principal(user_id=1)

    data(site.serve(site.maniflex(Post, Author, auth=counted)).get("/posts?include=author.posts"))
    assert len(calls) == 1


def test_a_foreign_key_is_checked_as_the_caller_that_its_target_knows(one_site):
    def author_login(x_author: Annotated[str | None, Header()] = None):
        return x_author and Principal(user_id=x_author)

    mfx = one_site.maniflex(Post, auth=login)
    mfx.register(Author, auth=author_login, owner_field="name")
    client = one_site.serve(mfx)
    one_site.add(Author(name="ann"))
    body = {"title": "a", "author_id": 1}
    created(client.post("/posts", json={"title": "a"}, headers=ANN))
    error(client.post("/posts", json=body, headers=ANN), 401)
    assert bad_fields(client.post("/posts", json=body, headers=ANN | {"X-Author": "bob"})) == ["author_id"]
    created(client.post("/posts", json=body, headers=caller("bob") | {"X-Author": "ann"}))


def test_a_filter_from_a_hook_needs_no_permission(one_site):
    mfx = one_site.maniflex(auth=login)
    mfx.register(Author, access=HasRole("admin"))
    mfx.register(Post).before(Step.DESERIALIZE)(lambda ctx: ctx.query.where("author.name", "eq", "a"))
    client = one_site.serve(mfx)
    one_site.add(Post(title="x", author=Author(name="a")), Post(title="y"))
    assert len(data(client.get("/posts", headers=ANN))) == 1


class PathBearer(HTTPBearer):
    async def __call__(self, request: Request):
        if "authors" in request.url.path:
            raise HTTPException(403)


def yielding_login(request: Request):
    if "authors" in request.url.path:
        raise HTTPException(403)
    yield Principal()


@pytest.mark.parametrize("options", [{"dependencies": [Depends(PathBearer())]}, {"auth": yielding_login}])
def test_schemes_and_generators_that_look_at_the_path_are_asked_again(one_site, options):
    mfx = one_site.maniflex()
    for cls in Post, Author:
        mfx.register(cls, **options)
    client = one_site.serve(mfx)
    assert (client.get("/posts").status_code, client.get(INCLUDE).status_code) == (200, 403)


def test_a_parents_scope_comes_from_its_own_hooks_for_that_operation(one_site):
    mfx = one_site.maniflex(auth=login)
    mfx.register(Author, scope=lambda ctx: Author.name.in_(ctx.state["names"]))
    mfx.register(Post, scope=Through("author"))

    @mfx.after(Step.AUTH)
    async def load(ctx):
        if ctx.model is Author:
            ctx.state["names"] = ["ann"] if ctx.operation in ("list", "read") else [ctx.principal.user_id]
            await ctx.repo(Author).count()

    client = one_site.serve(mfx)
    one_site.add(Author(name="ann"))
    created(client.post("/posts", json={"title": "a", "author_id": 1}, headers=ANN))
    assert len(data(client.get("/posts", headers=caller("bob")))) == 1
    error(client.post("/posts", json={"title": "a", "author_id": 1}, headers=caller("bob")), 403)
    error(client.delete("/posts/1", headers=caller("bob")), 404)


def test_what_one_model_grants_does_not_count_for_another(one_site):
    mfx = one_site.maniflex(auth=login)
    mfx.register(Author, owner_field="name", access={"manage_all": HasPermission("all") | HasRole("lent")})

    @mfx.register(Post, scope=Through("author")).use(Policy({"admin": ["*"]})).after(Step.AUTH)
    async def lend(ctx):
        ctx.principal = replace(ctx.principal, roles=["admin", "lent"])

    client = one_site.serve(mfx)
    one_site.add(Post(title="x", author=Author(name="ann")))
    assert [len(data(client.get("/posts", headers=each))) for each in (ANN, BOSS)] == [1, 0]
