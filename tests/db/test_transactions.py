import pytest
from fastapi.responses import PlainTextResponse
from sqlalchemy import text
from sqlalchemy.orm.exc import DetachedInstanceError

from fastapi_maniflex import ApiError, Operation, Step
from tests.support.blog_models import MODELS, Author, Post, Tag
from tests.support.harness import bad_fields, created, data, error

CREATE = {"models": [Post], "operations": [Operation.CREATE]}


@pytest.fixture
def mfx(site):
    return site.maniflex(*MODELS)


@pytest.mark.parametrize("ending", ["commit", "api error", "bug", "error response"])
def test_everything_in_a_write_commits_or_rolls_back_together(site, mfx, ending):
    seen_after_commit = []

    @mfx.before(Step.SERVICE, **CREATE)
    async def side_writes(ctx):
        await ctx.repo(Tag).create({"label": "by repo"})
        await ctx.run_sync(lambda session: session.exec(text("INSERT INTO tag (label) VALUES ('by sql')")))
        ctx.session.add(Tag(label="by session"))
        ctx.after_commit(lambda: seen_after_commit.append((site.count("tag"), site.count("post"))))

    @mfx.after(Step.RESPONSE, **CREATE)
    async def end(ctx):
        if ending == "api error":
            raise ApiError(402, "PAY", "pay first", details={"owed": 3})
        if ending == "bug":
            raise ZeroDivisionError
        if ending == "error response":
            ctx.response = PlainTextResponse("no", 400)

    response = site.serve(mfx).post("/posts", json={"title": "a"})
    assert (
        response.status_code == {"commit": 201, "api error": 402, "bug": 500, "error response": 400}[ending]
    )
    assert (site.count("tag"), site.count("post")) == ((3, 1) if ending == "commit" else (0, 0))
    assert seen_after_commit == ([(3, 1)] if ending == "commit" else [])


def test_a_failing_after_commit_callback_spoils_neither_the_reply_nor_the_next_callback(site, mfx, caplog):
    calls = []

    async def notify(name, *, loudly):
        calls.append((name, loudly))

    @mfx.after(Step.DB, **CREATE)
    async def schedule(ctx):
        ctx.after_commit(ctx.repo(Tag).create, {"label": "too late"})
        ctx.after_commit(notify, ctx.result.title, loudly=True)

    created(site.serve(mfx).post("/posts", json={"title": "a"}))
    assert (calls, site.count("tag")) == ([("a", True)], 0)
    assert "transaction has ended" in caplog.text


@pytest.mark.parametrize("site", ["owned", "sync"], indirect=True)
def test_a_sync_hook_uses_the_session(site, mfx):
    @mfx.before(Step.SERVICE, **CREATE)
    def count_tags(ctx):
        ctx.session.add(Tag(label="a"))
        ctx.session.flush()
        ctx.body["views"] = ctx.session.scalar(text("SELECT count(*) FROM tag"))

    assert created(site.serve(mfx).post("/posts", json={"title": "a"}))["views"] == 1


def test_a_hooks_own_constraint_failure_is_explained(site, mfx):
    @mfx.after(Step.DB, **CREATE)
    async def duplicate(ctx):
        ctx.session.add_all([Author(name="same"), Author(name="same")])

    assert bad_fields(site.serve(mfx).post("/posts", json={"title": "a"}), 409) == ["name"]
    assert site.count("post") == 0


def test_a_read_may_write_through_the_repository(site, mfx):
    @mfx.after(Step.DB, models=[Post], operations=[Operation.READ])
    async def count_view(ctx):
        post = await ctx.repo(Post).lock(ctx.key)
        await ctx.repo(Post).update(ctx.key, {"views": post.views + 1})

    client = site.serve(mfx)
    site.add(Post(title="a"))
    assert [data(client.get("/posts/1"))["views"] for _ in range(3)] == [0, 1, 2]


def test_the_repository(site, mfx):
    @mfx.before(Step.SERVICE, models=[Tag])
    async def exercise(ctx):
        authors, posts = ctx.repo(Author), ctx.repo(Post)
        ann = await authors.create({"name": "Ann", "is_admin": True})
        assert isinstance(ann, Author)
        assert ann.is_admin
        for title in "bca":
            await posts.create({"title": title, "author_id": ann.id, "slug": "old"})
        assert (await posts.update(1, {"slug": "new", "score": 1})).slug == "new"
        await posts.delete(2)
        assert await posts.count() == 2
        assert await posts.count(Post.slug == "old") == 1
        assert [post.title for post in await posts.list(order_by=[Post.title])] == ["a", "b"]
        assert [post.id for post in await posts.list(Post.title != "b", limit=1)] == [3]
        assert (await posts.read("1", include=["author"])).author.name == "Ann"
        with pytest.raises(DetachedInstanceError):
            assert (await posts.read(1)).author

        failures = {
            404: lambda: posts.read(2),
            409: lambda: authors.create({"name": "Ann"}),
            422: lambda: posts.update(1, {"views": -1}),
        }
        for status, attempt in failures.items():
            with pytest.raises(ApiError) as failure:
                await attempt()
            assert failure.value.status_code == status
        with pytest.raises(KeyError, match="did you mean 'title'"):
            await posts.create({"titel": "a"})
        await authors.delete(ann.id)
        assert await authors.list() == []

    created(site.serve(mfx).post("/tags", json={"label": "after the caught failures"}))
    assert (site.count("tag"), site.count("post"), site.count("author")) == (1, 2, 1)


def test_service_hooks_do_not_run_for_a_row_that_is_not_there(site, mfx):
    calls = []

    @mfx.before(Step.SERVICE)
    async def record(ctx):
        calls.append(ctx.operation)

    client = site.serve(mfx)
    error(client.patch("/posts/1", json={"title": None}), 404)
    error(client.delete("/posts/1"), 404)
    assert calls == []
