import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import pytest
from cloudevents.core.formats.json import JSONFormat
from cloudevents.core.v1.event import CloudEvent
from fastapi.testclient import TestClient
from pydantic import computed_field
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    ApiError,
    Batch,
    ConfigurationError,
    Import,
    NestedWrites,
    Restore,
    SoftDelete,
    Step,
    WriteOnly,
)
from fastapi_maniflex.events import Emit, Event, MemoryBus, Outbox
from tests.support.harness import by_headers, created, data, error, new_base, recorded_statements
from tests.support.servers import eventually

pytestmark = pytest.mark.usefixtures("quick")


class Keyed(new_base()):
    id: int | None = Field(default=None, primary_key=True)


class BlogPost(Keyed, SoftDelete, table=True):
    org: str = "a"
    title: str = Field(default="", alias="headline")
    pin: Annotated[str, WriteOnly] = ""
    remarks: list["Remark"] = Relationship()

    @computed_field
    @property
    def length(self) -> int:
        return len(self.title)


class Remark(Keyed, table=True):
    post_id: int = Field(foreign_key="blogpost.id", ondelete="CASCADE")


def build(site, wrap=lambda bus: bus, **options):
    bus, got = MemoryBus(), []
    bus.subscribe("*", group="all")(got.append)
    mfx, publisher = site.maniflex(Remark, auth=by_headers), wrap(bus)
    posts = mfx.register(BlogPost, tenant_field="org")
    mfx.use(Emit(publisher, **options), Batch(), Import(), NestedWrites(), Restore())

    @posts.after(Step.DB, operations=["create"])
    async def refuse(ctx):
        if ctx.body["title"] == "no":
            await publisher.publish(Event(type="own.event"), ctx=ctx)
            raise ApiError(409, "NO", "no")

    return mfx, publisher, got


both = pytest.mark.parametrize("wrap", [lambda bus: bus, Outbox], ids=["direct", "outbox"])


@both
def test_every_entrance_emits_after_its_commit_and_never_without_one(site, wrap):
    mfx, _, got = build(site, wrap)
    with TestClient(site.app(mfx)) as client:
        made = created(client.post("/blog_posts", json={"headline": "Zoë", "pin": "secret", "remarks": [{}]}))
        error(client.post("/blog_posts/_batch", json={"items": [{}, {"headline": "no"}]}), 409)
        data(client.post("/blog_posts/import?dry_run=true", files={"file": b"headline\na\n"}))
        data(client.post("/blog_posts/import?upsert=id", files={"file": b"id,headline\n1,a\n"}))
        data(client.patch("/blog_posts/1", json={}))
        client.request("DELETE", "/blog_posts/_batch", json={"ids": [1]})
        client.post("/blog_posts/1/restore")
        eventually(lambda: len(got) >= 6)
    posts = [each for each in got if each.modelname == "BlogPost"]
    assert [each.type for each in posts] == [
        f"blog_post.{verb}" for verb in ("created", "updated", "deleted", "restored")
    ]
    assert [each.type for each in got if each not in posts] == ["remark.created", "remark.deleted"]
    parsed = JSONFormat().read(CloudEvent, posts[0].to_json())
    assert (parsed.get_subject(), parsed.get_data()) == (
        "1",
        {key: made[key] for key in made if key != "remarks"},
    )
    assert [parsed.get_extension(name) for name in ("actorid", "tenantid")] == ["ann", "a"]


def test_fields_and_operations_can_be_left_out(one_site):
    mfx, _, got = build(one_site, exclude=["title"], operations=["delete"], source="my shop")
    with TestClient(one_site.app(mfx)) as client:
        client.post("/blog_posts", json={"headline": "secret"})
        client.delete("/blog_posts/1")
    assert [(each.source, each.data) for each in got] == [
        ("my%20shop", {"id": 1, "org": "a", "deleted_at": None})
    ]


def test_relays_in_several_workers_keep_each_rows_order(owned_site):
    apps = [build(owned_site, Outbox) for _ in range(2)]
    clients, got = [owned_site.serve(mfx) for mfx, _, _ in apps], []
    for _, outbox, _ in apps:

        async def unreliably(events, seen=set()):  # noqa: B006
            fresh = {each.id for each in events if each.data["length"] % 3 == 1} - seen
            seen |= fresh
            got.extend(each.data for each in events if each.id not in fresh)
            return ["refused" if each.id in fresh else None for each in events]

        outbox._destination._deliver, outbox._backoff = unreliably, 0.02

    def edit(key):
        for length in range(1, 9):
            data(clients[length % 2].patch(f"/blog_posts/{key}", json={"headline": "x" * length}))

    owned_site.add(*(BlogPost() for _ in range(4)))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(edit, range(1, 5)))
    eventually(lambda: owned_site.count("maniflex_outbox") == 0)
    assert [[row["length"] for row in got if row["id"] == key] for key in range(1, 5)] == [
        list(range(1, 9))
    ] * 4


def test_a_row_that_is_no_event_is_set_aside(owned_site):
    mfx, outbox, got = build(owned_site, Outbox)
    client = owned_site.serve(mfx)
    owned_site.sql(
        "INSERT INTO maniflex_outbox (name, lane, event, attempts, due_at) "
        "VALUES ('events', '', '{', 0, '2000-01-01 00:00:00')"
    )
    created(client.post("/blog_posts", json={}))
    assert eventually(lambda: got and client.portal.call(outbox.dead_letters)) == [
        ("{", "it is not an event")
    ]


def test_a_script_with_no_lifespan_still_emits(one_site):
    mfx, _, got = build(one_site)

    async def script():
        async with mfx.transaction(system=True) as ctx:
            await ctx.repo(BlogPost).create({"org": "b"})

    asyncio.run(script())
    mfx.engine.dispose()
    assert [(each.type, each.tenantid, each.actorid) for each in got] == [("blog_post.created", "b", None)]


def test_two_outboxes_cannot_share_a_name(one_site):
    with pytest.raises(ConfigurationError, match="name="):
        one_site.serve(one_site.maniflex().use(Outbox(MemoryBus()), Outbox(MemoryBus())))


def test_a_slow_handler_keeps_its_lease_and_a_cancelled_one_is_tried_again(owned_site):
    calls, outboxes = [], []

    async def handle(event):
        calls.append(event.id)
        if len(calls) == 1:
            raise asyncio.CancelledError
        await asyncio.sleep(2.5)

    for _ in range(2):
        (bus := MemoryBus()).subscribe("*")(handle)
        outboxes.append(Outbox(bus, lease=1.2))
        client = owned_site.serve(owned_site.maniflex().use(outboxes[-1]))
    client.portal.call(outboxes[-1].publish, Event(type="a"))
    eventually(lambda: owned_site.count("maniflex_outbox") == 0)
    assert len(calls) == 2


def test_a_long_run_of_one_rows_events_takes_few_claims(one_site):
    mfx, outbox, got = build(one_site, Outbox)
    client = one_site.serve(mfx)

    async def publish():
        async with mfx.transaction(system=True) as ctx:
            for number in range(200):
                await outbox.publish(Event(type="blog_post.x", data=number, partitionkey="one"), ctx=ctx)

    with recorded_statements() as statements:
        client.portal.call(publish)
        eventually(lambda: len(got) == 200)
    assert [each.data for each in got] == list(range(200))
    assert 0 < sum(each.startswith("UPDATE") for each in statements) < 10


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("method", "arguments", "result"),
    [("publish", [Event(type="a")], None), ("dead_letters", [], []), ("retry_dead_letters", [], 0)],
)
async def test_an_outbox_works_before_any_app_has_started(one_site, method, arguments, result):
    outbox = Outbox(MemoryBus())
    mfx = one_site.maniflex().use(outbox)
    assert await getattr(outbox, method)(*arguments) == result
    assert one_site.count("maniflex_outbox") == len(arguments)
    async with mfx.lifespan(one_site.app(mfx)):
        pass
