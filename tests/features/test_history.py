from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import pytest
from pydantic import field_serializer
from sqlalchemy import JSON
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    ApiError,
    Batch,
    ConfigurationError,
    HasRole,
    Hidden,
    History,
    Import,
    Model,
    NestedWrites,
    ReadableBy,
    Restore,
    SoftDelete,
    Step,
    Transform,
    Workflow,
    WriteOnly,
)
from tests.support.harness import by_headers, column, created, data, error, new_base

Base = new_base()


class Keyed(Base):
    id: int | None = Field(default=None, primary_key=True)


class Invoice(Keyed, SoftDelete, table=True):
    org: str = "a"
    amount: float = Field(default=0, alias="total")
    status: str = "draft"
    extra: dict | None = Field(default=None, sa_type=JSON)
    margin: Annotated[int, ReadableBy(HasRole("boss"))] = 0
    pin: Annotated[str, WriteOnly] = ""
    flag: Annotated[bool, Hidden] = False
    lines: list["Line"] = Relationship()


class Line(Keyed, SoftDelete, table=True):
    invoice_id: int | None = Field(default=None, foreign_key="invoice.id", ondelete="CASCADE")
    text: str = ""


class Code(Base, table=True):
    region: str = Field(primary_key=True)
    number: int = Field(primary_key=True)
    org: str = "a"
    card: str = ""

    @field_serializer("card")
    def masked(self, value):
        return f"*{value[-2:]}"


def serve(site, prepare=lambda invoices: None, **options):
    mfx = site.maniflex(Line, auth=by_headers).use(History(), Batch(), Import(), NestedWrites(), Restore())
    mfx.register(Code, tenant_field="org")
    prepare(mfx.register(Invoice, tenant_field="org", **options))
    return site.serve(mfx)


def story(client, path, **headers):
    entries = data(client.get(f"{path}/history?sort=version&limit=200", headers=headers))
    assert [each["version"] for each in entries] == list(
        range(entries[0]["version"], entries[-1]["version"] + 1)
    )
    return [each["operation"] for each in entries]


def test_each_write_is_a_version(site):
    client = serve(site)
    created(client.post("/invoices?select=id", json={"total": 1, "extra": {"a": 1, "b": 2}}))
    data(
        client.patch(
            "/invoices/1?select=id", json={"total": 2}, headers={"X-User": "bob", "X-Request-Id": "r1"}
        )
    )
    client.delete("/invoices/1")
    client.post("/invoices/1/restore")
    reply = client.get("/invoices/1/history")
    restored, deleted, updated, made = data(reply)
    assert reply.json()["meta"] == {"total": 4, "page": 1, "limit": 20, "pages": 1}
    row = {"id": 1, "org": "a", "total": 2, "status": "draft", "extra": {"a": 1, "b": 2}, "deleted_at": None}
    assert updated == {
        "id": updated["id"],
        "timestamp": updated["timestamp"],
        "record_id": "1",
        "version": 2,
        "operation": "update",
        "actor_id": "bob",
        "request_id": "r1",
        "diff": {"total": {"old": 1, "new": 2}},
        "snapshot": row,
    }
    assert (made["diff"]["total"], deleted["diff"]["total"]) == (
        {"old": None, "new": 1},
        {"old": 2, "new": None},
    )
    assert (list(restored["diff"]), restored["snapshot"]) == (["deleted_at"], row)
    assert column(client.get("/invoice_histories?filter=actor_id:eq:bob"), "version") == [2]
    assert data(client.get(f"/invoice_histories/{updated['id']}?select=version")) == {"version": 2}
    assert data(client.get("/invoices/1/history?filter=version:gt:9")) == []
    for method, path in ("POST", ""), ("PATCH", f"/{updated['id']}"), ("DELETE", f"/{updated['id']}"):
        error(client.request(method, f"/invoice_histories{path}", json={}), 405)
    for path in "/invoices/2/history", "/invoices/x/history", "/invoice_histories/x":
        error(client.get(path), 404)
    error(client.get("/invoice_histories?filter=diff.margin.new:eq:1"), 400)


def test_only_a_real_change_is_a_version_and_a_secret_one_says_nothing(owned_site):
    client = serve(owned_site)
    created(client.post("/invoices", json={"total": 1, "extra": {"a": 1, "b": 2}, "pin": "secret"}))
    for body in (
        {},
        {"total": 1.0},
        {"extra": {"b": 2, "a": 1.0}},
        {"extra": {"b": 2, "a": True}},
        {"pin": "secret2"},
    ):
        data(client.patch("/invoices/1", json=body))
    assert [list(diff) for diff in column(client.get("/invoices/1/history"), "diff")][:-1] == [[], ["extra"]]
    created(client.post("/codes", json={"region": "n", "number": 1, "card": "secret42"}))
    assert column(client.get("/codes/n/1/history"), "snapshot")[0]["card"] == "*42"
    stored = repr([owned_site.sql(f"SELECT * FROM {name}_history") for name in ("invoice", "code")])
    assert "secret" not in stored and "flag" not in stored


def test_a_field_rule_holds_in_history(owned_site):
    client = serve(owned_site)
    created(client.post("/invoices", json={"margin": 77777}))
    for path in "/invoices/1/history", "/invoice_histories":
        assert "margin" not in client.get(path).text
        assert client.get(path, headers={"X-Role": "boss"}).text.count(":77777") == 2


def test_every_entrance_leaves_history(site):
    def prepare(invoices):
        @invoices.action("/{id}/raise")
        async def raise_it(ctx) -> None:
            await ctx.repo(Invoice).increment(ctx.key, "amount")

    client = serve(site, prepare)
    created(client.post("/invoices", json={"lines": [{"text": "a"}]}))
    data(client.patch("/invoices/_batch", json={"items": [{"id": 1, "total": 5}]}))
    data(client.post("/invoices/import?upsert=id", files={"file": b"id,total\n1,6\n"}))
    client.post("/invoices/1/raise")
    data(client.patch("/invoices/1", json={"lines": [{"id": 1, "text": "b"}]}))
    client.request("DELETE", "/invoices/_batch", json={"ids": [1]})
    client.post("/invoices/1/restore")
    assert story(client, "/invoices/1") == ["create", "update", "update", "update", "delete", "restore"]
    assert story(client, "/lines/1") == ["create", "update", "delete", "restore"]


def test_the_cascades_of_the_database_and_of_the_orm_leave_history(site):
    class Own(new_base()):
        id: int | None = Field(default=None, primary_key=True)

    class Child(Own, table=True):
        by_orm: int | None = Field(default=None, foreign_key="parent.id")

    class Orphan(Own, table=True):
        parent_id: int | None = Field(default=None, foreign_key="parent.id", ondelete="SET NULL")

    class Parent(Own, table=True):
        children: list[Child] = Relationship(cascade_delete=True)

    client = site.serve(site.maniflex(Parent, Child, Orphan).use(History(diff_only=True)))
    site.add(Parent(), Child(by_orm=1), Orphan(parent_id=1))
    assert data(client.get("/children/1/history")) == []
    client.delete("/parents/1")
    assert story(client, "/children/1") == story(client, "/parents/1") == ["delete"]
    (entry,) = data(client.get("/orphans/1/history"))
    assert (entry["diff"], entry["snapshot"]) == ({"parent_id": {"old": 1, "new": None}}, None)


def test_writes_within_a_write_are_in_their_order(owned_site):
    def prepare(invoices):
        async def double(ctx, row):
            await ctx.repo(Invoice).update(row.id, {"amount": row.amount * 2})

        invoices.use(Workflow("status").allow("draft", "sent", then=double))

        @invoices.before(Step.SERVICE, operations=["update"])
        async def first(ctx):
            await ctx.repo(Invoice).update(ctx.key, {"amount": 3})

    client = serve(owned_site, prepare)
    created(client.post("/invoices", json={}))
    data(client.patch("/invoices/1", json={"status": "sent"}))
    assert column(client.get("/invoices/1/history"), "diff")[:3] == [
        {"total": {"old": 3, "new": 6}},
        {"status": {"old": "draft", "new": "sent"}},
        {"total": {"old": 0, "new": 3}},
    ]


def test_a_write_and_its_version_stand_or_fall_together(site):
    def prepare(invoices):
        @invoices.after(Step.DB, operations=["create"])
        async def refuse(ctx):
            if ctx.body["amount"]:
                raise ApiError(409, "NO", "no")

    client = serve(site, prepare)
    error(client.post("/invoices", json={"total": 1}), 409)
    assert site.count("invoice_history") == 0
    site.sql("DROP TABLE invoice_history")
    error(client.post("/invoices", json={}), 500)
    assert site.count("invoice") == 0


def test_versions_have_no_gaps_under_concurrent_writes(site):
    client = serve(site)
    created(client.post("/invoices", json={}))
    with ThreadPoolExecutor(10) as pool:
        list(pool.map(lambda n: data(client.patch("/invoices/1", json={"total": n})), range(1, 31)))
    assert len(story(client, "/invoices/1")) == 31
    diffs = [
        each["total"] for each in column(client.get("/invoices/1/history?sort=version&limit=99"), "diff")
    ]
    assert [each["old"] for each in diffs[1:]] == [each["new"] for each in diffs[:-1]]


def test_a_key_that_is_used_again_does_not_inherit_history(owned_site):
    client, other = serve(owned_site), {"X-Org": "b"}
    created(client.post("/codes", json={"region": "n", "number": 1}))
    client.delete("/codes/n/1")
    error(client.get("/codes/n/1/history", headers=other), 404)
    created(client.post("/codes", json={"region": "n", "number": 1}, headers=other))
    assert (story(client, "/codes/n/1"), story(client, "/codes/n/1", **other)) == (
        ["create", "delete"],
        ["create"],
    )
    owned_site.sql("DELETE FROM code")
    created(client.post("/codes", json={"region": "n", "number": 1}))
    assert column(client.get("/code_histories"), "version") == [4, 2, 1]
    owned_site.sql("UPDATE code SET org = 'c'")
    assert data(client.get("/code_histories", headers={"X-Org": "c"})) == []


def test_a_deleted_rows_history_is_for_those_who_may_delete(owned_site):
    client, boss = serve(owned_site, access={"delete": HasRole("boss")}), {"X-Role": "boss"}
    created(client.post("/invoices/_batch", json={"items": [{}, {}]}))
    client.delete("/invoices/1", headers=boss)
    error(client.get("/invoices/1/history"), 404)
    assert column(client.get("/invoice_histories"), "record_id") == ["2"]
    assert story(client, "/invoices/1", **boss) == ["create", "delete"]


def test_the_whole_collection_needs_read_too_and_follows_a_hook_that_narrows_the_list(owned_site):
    def prepare(invoices):
        invoices.before(Step.DB, operations=["list"])(lambda ctx: ctx.query.where("status", "in", ["sent"]))

    client = serve(owned_site, prepare, access={"read": HasRole("staff")})
    created(client.post("/invoices/_batch", json={"items": [{}, {"status": "sent"}]}))
    assert column(client.get("/invoice_histories"), "record_id") == ["2"]
    error(client.get("/invoice_histories", headers={"X-Role": "guest"}), 403)


def test_a_models_own_router_serves_the_collection(owned_site):
    class Post(Model, new_base(), table=True):
        title: str = ""

    mfx, app = owned_site.maniflex(), owned_site.app()
    app.include_router(mfx.register(Post).use(History(exclude=["title"])).router, prefix="/api")
    client = owned_site.serve(app)
    key = created(client.post("/api/posts", json={}))["id"]
    for path in "/api/post_histories", f"/api/posts/{key}/history":
        assert [sorted(each) for each in column(client.get(path), "snapshot")] == [
            ["created_at", "id", "updated_at"]
        ]
    assert "/api/post_histories/{entry_id}" in app.openapi()["paths"]


def test_a_misspelt_exclusion_stops_start_up(one_site):
    with pytest.raises(ConfigurationError, match="did you mean 'text'"):
        one_site.serve(one_site.maniflex(Line, Invoice).use(History(exclude=["txet"])))


def test_a_mask_covers_old_entries_too(one_site):
    created(serve(one_site).post("/invoices", json={"status": "secret"}))
    client = serve(one_site, lambda invoices: invoices.use(Transform("status", lambda text: text[0])))
    (entry,) = data(client.get("/invoices/1/history"))
    assert (entry["diff"]["status"], entry["snapshot"]["status"]) == ({"old": None, "new": "s"}, "s")


def test_a_link_that_goes_with_its_row_leaves_history(owned_site):
    Own = new_base()

    class Link(Own, table=True):
        note_id: int = Field(foreign_key="note.id", primary_key=True)
        tag_id: int = Field(foreign_key="tag.id", primary_key=True)

    class Tag(Own, table=True):
        id: int | None = Field(default=None, primary_key=True)

    class Note(Own, table=True):
        id: int | None = Field(default=None, primary_key=True)
        tags: list[Tag] = Relationship(link_model=Link)

    client = owned_site.serve(owned_site.maniflex(Link, Tag, Note).use(History(), NestedWrites()))
    created(client.post("/notes", json={"tags": [{}]}))
    client.delete("/notes/1")
    assert story(client, "/links/1/1") == ["create", "delete"]
