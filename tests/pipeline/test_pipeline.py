import asyncio
import threading
from copy import deepcopy
from functools import partial
from operator import setitem
from typing import Annotated

import pytest
from fastapi import BackgroundTasks, Depends, Header, Response
from fastapi.responses import JSONResponse, PlainTextResponse

from fastapi_maniflex import ApiError, Context, Operation, Principal, Step, as_step
from tests.support.blog_models import Author, Post, Tag
from tests.support.harness import bad_fields, column, created, data, error


@pytest.fixture
def mfx(one_site):
    return one_site.maniflex(Author)


@pytest.fixture
def posts(mfx):
    return mfx.register(Post)


def note(log, text):
    async def hook(ctx):
        log.append(text)

    return hook


def test_hooks_run_in_step_order_then_in_the_order_declared(one_site, mfx, posts):
    log = []
    for step in reversed(Step):
        posts.after(step)(note(log, f"after {step}"))
        mfx.before(step)(note(log, f"before {step}"))
        posts.before(step)(note(log, f"also before {step}"))
    created(one_site.serve(mfx).post("/posts", json={"title": "a"}))
    assert log == [f"{when} {step}" for step in Step for when in ("before", "also before", "after")]


def test_hooks_are_scoped_by_model_and_operation(one_site, mfx, posts):
    seen = []

    @mfx.before(Step.SERVICE, models=[Post], operations=[Operation.CREATE, Operation.READ])
    async def record(ctx: Context):
        seen.append((ctx.model, ctx.operation, ctx.key))

    client = one_site.serve(mfx)
    client.post("/authors", json={"name": "a"})
    client.post("/posts", json={"title": "a"})
    client.get("/posts")
    client.head("/posts/1")
    assert seen == [(Post, Operation.CREATE, None), (Post, Operation.READ, 1)]


def test_what_the_context_holds_at_each_step(one_site, mfx, posts):
    seen = {}

    for step in (Step.DESERIALIZE, Step.VALIDATE, Step.DB):

        @posts.after(step, operations=[Operation.UPDATE])
        async def look(ctx):
            ctx.state["looks"] = ctx.state.get("looks", 0) + 1
            seen[ctx.state["looks"]] = (
                dict(ctx.body),
                ctx.stored and ctx.stored.views,
                ctx.result and ctx.result.views,
            )

    client = one_site.serve(mfx)
    client.post("/posts", json={"title": "a"})
    client.patch("/posts/1", json={"views": "7", "score": 1, "extra": 2})
    assert seen == {
        1: ({"views": "7", "score": 1, "extra": 2}, None, None),
        2: ({"views": 7}, 0, None),
        3: ({"views": 7}, 0, 7),
    }


@pytest.mark.parametrize("step", [Step.VALIDATE, Step.SERVICE, Step.DB])
def test_a_hook_may_set_a_field_that_a_client_may_not(one_site, mfx, posts, step):
    @posts.before(step, operations=[Operation.CREATE])
    async def stamp(ctx):
        ctx.body["score"] = "42"

    assert created(one_site.serve(mfx).post("/posts", json={"title": "a", "score": 1}))["score"] == 42


def test_a_hook_that_misspells_a_field_is_told_so(one_site, mfx, posts, caplog):
    @posts.before(Step.SERVICE)
    async def stamp(ctx):
        ctx.body["scroe"] = 1

    error(one_site.serve(mfx).post("/posts", json={"title": "a"}), 500)
    assert "did you mean 'score'" in caplog.text


def test_fastapi_injects_documents_and_overrides_a_hooks_parameters(one_site, mfx, posts):
    def get_suffix():
        return "real"

    sent = []

    @posts.before(Step.SERVICE, operations=[Operation.CREATE])
    def decorate(
        ctx,
        suffix: Annotated[str, Depends(get_suffix)],
        x_tone: Annotated[str, Header()],
        response: Response,
        tasks: BackgroundTasks,
    ):
        assert threading.current_thread() is not threading.main_thread()
        with pytest.raises(RuntimeError):
            asyncio.get_running_loop()
        ctx.body["title"] += f" {x_tone} {suffix}"
        response.set_cookie("seen", "1")
        tasks.add_task(sent.append, "mail")

    app = one_site.app(mfx)
    client = one_site.serve(app)
    assert bad_fields(client.post("/posts", json={"title": "a"})) == ["x-tone"]
    app.dependency_overrides[get_suffix] = lambda: "fake"
    response = client.post("/posts", json={"title": "a"}, headers={"X-Tone": "calm"})
    assert (created(response)["title"], response.cookies["seen"], sent) == ("a calm fake", "1", ["mail"])
    operations = app.openapi()["paths"]["/posts"]
    assert "x-tone" in [parameter["name"] for parameter in operations["post"]["parameters"]]
    assert "x-tone" not in [parameter["name"] for parameter in operations["get"]["parameters"]]


def test_partials_and_callable_objects_are_hooks(one_site, mfx, posts):
    async def set_views(ctx, views):
        ctx.body["views"] = views

    class Shout:
        async def __call__(self, ctx):
            ctx.body["title"] = ctx.body["title"].upper()

    posts.before(Step.SERVICE)(partial(set_views, views=3))
    posts.before(Step.SERVICE)(Shout())
    post = created(one_site.serve(mfx).post("/posts?views=1000", json={"title": "a"}))
    assert (post["title"], post["views"]) == ("A", 3)


def test_a_hook_may_narrow_a_list_with_a_parameter_of_its_own(one_site, mfx, posts):
    @posts.before(Step.DB, operations=[Operation.LIST])
    async def by_slug(ctx, slug: str | None = None):
        if slug:
            ctx.query.where("slug", "eq", slug)
        ctx.meta["asked"] = slug

    client = one_site.serve(mfx)
    one_site.add(Post(title="a", slug="x"), Post(title="b", slug="y"))
    response = client.get("/posts?slug=y")
    assert (column(response, "title"), response.json()["meta"]["asked"]) == (["b"], "y")


def test_an_override_changes_one_step_of_one_model(one_site, mfx, posts):
    log = []
    posts.before(Step.SERVICE)(note(log, "before"))
    posts.replace(Step.SERVICE)(note(log, "first replacement"))
    posts.replace(Step.SERVICE)(note(log, "replacement"))
    app = one_site.app(mfx)
    client = one_site.serve(app)
    client.get("/posts")
    app.dependency_overrides[posts.steps.service] = as_step(note(log, "override"))
    client.get("/authors")
    error(client.post("/posts", json={}), 422)
    created(client.post("/posts", json={"title": "a"}))
    assert log == ["before", "replacement", "before", "override"]


def test_overriding_validate_drops_neither_auth_nor_field_protection(one_site):
    def auth(authorization: Annotated[str, Header()]):
        return Principal(user_id=authorization)

    mfx = one_site.maniflex(auth=auth)
    authors = mfx.register(Author)
    app = one_site.app(mfx)
    app.dependency_overrides[authors.steps.validate] = as_step(note([], ""))
    client = one_site.serve(app)
    error(client.post("/authors", json={"name": "a"}), 422)
    body = {"name": "a", "is_admin": True, "unknown": 1}
    created(client.post("/authors", json=body, headers={"Authorization": "1"}))
    assert bad_fields(
        client.patch("/authors/1", json={"mentor_id": "x"}, headers={"Authorization": "1"})
    ) == ["mentor_id"]
    assert one_site.sql("SELECT is_admin FROM author") == [(False,)]


def test_the_auth_step_is_overridden_for_one_model(one_site):
    mfx = one_site.maniflex(Tag, auth=lambda: Principal(user_id="everyone"))
    posts, seen = mfx.register(Post), []

    @mfx.before(Step.SERVICE)
    async def record(ctx):
        seen.append(ctx.principal.user_id)

    app = one_site.app(mfx)
    app.dependency_overrides[posts.steps.auth] = lambda: Principal(user_id="1", roles=["admin"])
    client = one_site.serve(app)
    client.get("/posts")
    client.get("/tags")
    assert seen == ["1", "everyone"]


def test_nothing_runs_for_a_caller_whose_guard_lacks_its_header(one_site, mfx, posts):
    def guard(x_key: Annotated[str, Header()]):
        pass

    log = []
    posts.before(Step.AUTH)(note(log, "hook"))
    app = one_site.app()
    app.include_router(posts.router, dependencies=[Depends(guard)])
    error(one_site.serve(app).post("/posts", json={"title": "a"}), 422)
    assert (log, one_site.count("post")) == ([], 0)


def test_replacing_the_db_and_response_steps(one_site, mfx):
    authors = mfx.register(Tag, path="/canned")
    posts = mfx.register(Post)

    @authors.replace(Step.DB)
    async def canned(ctx):
        rows = [Tag(id=1, label="a"), {"id": 2, "label": "b", "secret": 1}]
        ctx.result = rows if ctx.operation is Operation.LIST else None

    @posts.replace(Step.RESPONSE, operations=[Operation.CREATE])
    async def bare(ctx):
        ctx.response = JSONResponse(ctx.serialize(ctx.result), 202)

    client = one_site.serve(mfx)
    assert client.get("/canned").json() == {
        "data": [{"id": 1, "label": "a"}, {"id": 2, "label": "b"}],
        "meta": {"total": 2, "page": 1, "limit": 20, "pages": 1},
    }
    error(client.get("/canned/1"), 404)
    response = client.post("/posts?select=title", json={"title": "a"})
    assert (response.status_code, response.json(), one_site.count("post")) == (202, {"title": "a"}, 1)


def test_a_hook_may_answer_early(one_site, mfx, posts):
    @posts.before(Step.SERVICE)
    async def queue(ctx):
        ctx.response = PlainTextResponse("queued", 202)

    @posts.after(Step.RESPONSE)
    async def sign(ctx):
        ctx.response.headers["X-Signed"] = "yes"

    response = one_site.serve(mfx).post("/posts", json={"title": "a"})
    assert (response.text, response.headers["x-signed"], one_site.count("post")) == ("queued", "yes", 0)


async def async_wrapper(ctx, log):
    if ctx.operation is Operation.LIST:
        return
    try:
        yield
    except ApiError as failure:
        log.append(failure.code)
        if ctx.operation is Operation.READ:
            ctx.response = PlainTextResponse("fallback")
    else:
        log.append(ctx.response.status_code)
        if ctx.result.title == "late":
            raise ApiError(409, "LATE", "too late")


def sync_wrapper(ctx, log):
    if ctx.operation is Operation.LIST:
        return
    try:
        yield
    except ApiError as failure:
        log.append(failure.code)
        if ctx.operation is Operation.READ:
            ctx.response = PlainTextResponse("fallback")
    else:
        log.append(ctx.response.status_code)
        if ctx.result.title == "late":
            raise ApiError(409, "LATE", "too late")


@pytest.mark.parametrize("wrapper", [async_wrapper, sync_wrapper])
def test_a_hook_that_yields_wraps_the_rest(one_site, mfx, posts, wrapper):
    log = []
    posts.before(Step.VALIDATE)(partial(wrapper, log=log))
    client = one_site.serve(mfx)
    created(client.post("/posts", json={"title": "a"}))
    error(client.post("/posts", json={}), 422)
    error(client.post("/posts", json={"title": "late"}), 409, "LATE")
    assert client.get("/posts/9").text == "fallback"
    assert len(data(client.get("/posts"))) == 1
    assert log == [201, "VALIDATION_FAILED", 201, "NOT_FOUND"]


def test_the_logger_carries_the_request_id(one_site, mfx, posts, caplog):
    @posts.before(Step.SERVICE)
    async def speak(ctx):
        ctx.logger.warning("hello")

    response = one_site.serve(mfx).get("/posts")
    assert [record.request_id for record in caplog.records] == [response.headers["x-request-id"]]


@pytest.mark.parametrize(
    ("arguments", "path", "outcome"),
    [
        (("slug", "ne", "x"), "/posts", ["b"]),
        (("author_id", "eq", None), "/posts", ["a", "b"]),
        (("slug", "in", "xy"), "/posts", "takes a list"),
        (("slug", "gt", None), "/posts", "needs a value"),
        (("slug", "equal", "x"), "/posts", "no operator 'equal'"),
        (("slug", "eq", "y"), "/posts/1", "narrows lists only"),
        (("slug", "eq", "y"), "/posts/1/peek", "narrows lists only"),
    ],
)
def test_a_hooks_filter_holds_or_fails_loudly(one_site, mfx, posts, caplog, arguments, path, outcome):
    posts.after(Step.AUTH)(lambda ctx: ctx.query.where(*arguments))
    posts.action("/{id}/peek", method="GET", name="peek")(lambda ctx: ctx.stored)
    client = one_site.serve(mfx)
    one_site.add(Post(title="a", slug="x"), Post(title="b", slug="y"))
    if isinstance(outcome, list):
        assert column(client.get(path), "title") == outcome
    else:
        error(client.get(path), 500)
        assert outcome in caplog.text


def test_a_hook_may_edit_a_deletes_result_or_a_copy_of_the_stored_row(one_site, mfx, posts):
    @posts.after(Step.DB, operations=["delete"])
    async def shout(ctx):
        for row in ctx.result, deepcopy(ctx.stored):
            row.title = row.title.upper()
            seen.append(row.title)

    seen, client = [], one_site.serve(mfx)
    one_site.add(Post(title="a"))
    assert (client.delete("/posts/1").status_code, seen) == (204, ["A", "A"])


def test_the_stored_row_may_be_the_result(one_site, mfx, posts):
    @posts.computed
    async def loud(ctx, row) -> str:
        return row.title.upper()

    @posts.replace(Step.DB, operations=["update"])
    async def keep(ctx):
        ctx.result = ctx.stored

    client = one_site.serve(mfx)
    one_site.add(Post(title="a"))
    assert data(client.patch("/posts/1", json={"title": "b"}))["loud"] == "A"


@pytest.mark.parametrize("assign", [setattr, setitem])
def test_setting_a_field_of_the_stored_row_is_refused(one_site, mfx, posts, caplog, assign):
    @posts.action("/{id}/rename")
    async def rename(ctx):
        assign(ctx.stored, "title", "b")

    client = one_site.serve(mfx)
    one_site.add(Post(title="a"))
    error(client.post("/posts/1/rename"), 500)
    assert "Setting title on the stored row saves nothing" in caplog.text
