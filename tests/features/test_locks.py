import enum
from typing import Annotated
from uuid import UUID

import pytest
from sqlalchemy import JSON
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    ApiError,
    Batch,
    ConfigurationError,
    HasRole,
    LockedWhen,
    LockParent,
    Model,
    NestedWrites,
    ReadableBy,
    Step,
    Workflow,
)
from tests.support.harness import bad_fields, by_headers, created, data, error, new_base, recorded_statements

Base = new_base()


class Status(enum.Enum):
    DRAFT = "draft"
    SENT = "sent"
    PAID = "paid"


class Invoice(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    status: Status = Status.DRAFT
    amount: int = 0
    labels: set[str] | None = Field(default=None, sa_type=JSON)
    margin: Annotated[int, ReadableBy(HasRole("boss"))] = 0
    payments: list["Payment"] = Relationship()


class Payment(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    invoice_id: int | None = Field(default=None, foreign_key="invoice.id")


class Config(Model, Base, table=True):
    org: str = "a"
    theme: str = "light"


def serve(site, *features, prepare=lambda invoices, payments: None, **options):
    mfx = site.maniflex(auth=by_headers)
    invoices = mfx.register(Invoice, tenant_field="org", **options).use(Batch(), *features)

    @invoices.action("/{id}/set")
    async def set_status(ctx, status: Status, unchecked: bool = False, catch: bool = False) -> Invoice:
        repository = ctx.repo(Invoice).unchecked() if unchecked else ctx.repo(Invoice)
        try:
            return await repository.update(ctx.key, {"status": status})
        except ApiError:
            if not catch:
                raise
            return await repository.read(ctx.key)

    prepare(invoices, mfx.register(Payment))
    client = site.serve(mfx)
    site.add(Invoice(), Invoice(org="b", status=Status.PAID))
    return client


def test_a_tag_from_any_reply_guards_a_write(site):
    client = serve(site, optimistic_lock=True)
    made = client.post("/invoices", json={"labels": ["b", "a"]})
    tag = made.headers["ETag"]
    assert tag == client.get("/invoices/3").headers["ETag"] and "ETag" not in client.get("/invoices").headers
    for amount, url in enumerate(["/invoices/3?select=id", "/invoices/3?include=payments"], start=1):
        current = client.get(url).headers["ETag"]
        changed = client.patch(
            "/invoices/3", json={"amount": amount}, headers={"If-Match": f'"other", W/{current}'}
        )
        assert data(changed)["amount"] == amount
    for method, url in (
        ("PATCH", "/invoices/3"),
        ("DELETE", "/invoices/3"),
        ("POST", "/invoices/3/set?status=sent"),
        ("PATCH", "/invoices/_batch"),
    ):
        error(
            client.request(method, url, json={"amount": "bad"}, headers={"If-Match": tag}),
            412,
            "PRECONDITION_FAILED",
        )
    error(client.patch("/invoices/2", json={}, headers={"If-Match": tag}), 404)
    acted = client.post("/invoices/3/set?status=sent", headers={"If-Match": changed.headers["ETag"]})
    assert client.delete("/invoices/3", headers={"If-Match": acted.headers["ETag"]}).status_code == 204
    assert client.patch("/invoices/1", json={}, headers={"If-Match": "*"}).is_success


def test_a_read_is_304_only_while_its_whole_reply_is_the_same(one_site):
    client, url = serve(one_site, optimistic_lock=True), "/invoices/1?include=payments"
    known = {"If-None-Match": client.get(url).headers["ETag"]}
    again = client.get(url, headers=known)
    assert (again.status_code, again.content, again.headers["ETag"]) == (304, b"", known["If-None-Match"])
    client.post("/payments", json={"invoice_id": 1})
    assert client.get(url, headers=known).status_code == 200


def test_a_tag_tells_nothing_of_a_concealed_field(one_site):
    client = serve(one_site, optimistic_lock=True)

    def tags():
        return [
            client.get("/invoices/1", headers={"X-Role": role}).headers["ETag"] for role in ("staff", "boss")
        ]

    before = tags()
    one_site.sql("UPDATE invoice SET margin = 5")
    assert [old == new for old, new in zip(before, tags(), strict=True)] == [True, False]


def test_a_locked_row_refuses_every_entrance(site):
    client = serve(site, LockedWhen(status=["paid", Status.SENT]))
    assert data(client.patch("/invoices/1", json={"status": "paid"}))["status"] == "paid"
    for method, url, body in [
        ("PATCH", "/invoices/1", {"amount": "bad"}),
        ("DELETE", "/invoices/1", None),
        ("PATCH", "/invoices/_batch", {"items": [{"id": 1}]}),
        ("DELETE", "/invoices/_batch", {"ids": [1]}),
        ("POST", "/invoices/1/set?status=draft", None),
    ]:
        error(client.request(method, url, json=body), 422, "RECORD_LOCKED")
    error(client.patch("/invoices/2", json={}), 404)
    assert data(client.post("/invoices/1/set?status=draft&unchecked=true"))["status"] == "draft"


def test_a_workflow_allows_only_its_transitions(site):
    paid = []

    async def record(ctx, row):
        await ctx.repo(Payment).create({"invoice_id": row.id})
        ctx.after_commit(paid.append, row.amount)
        if row.amount > 100:
            raise ApiError(402, "DECLINED", "too much")

    flow = Workflow("status", initial="draft").allow("draft", "sent", when=lambda ctx, row: row.amount > 0)
    client = serve(
        site, flow.allow("sent", Status.PAID, access=HasRole("boss"), then=record).allow("*", "draft")
    )

    def refusal(response):
        return error(response, 422, "INVALID_TRANSITION")["message"]

    assert "cannot begin as 'paid'" in refusal(client.post("/invoices", json={"status": "paid"}))
    skipped = error(client.patch("/invoices/1", json={"status": "paid"}), 422)["details"][0]
    assert (skipped["field"], skipped["from"], skipped["to"]) == ("status", "draft", "paid")
    assert "cannot go" in refusal(client.patch("/invoices/1", json={"status": "sent"}))
    data(client.patch("/invoices/1", json={"status": "sent", "amount": 101}))
    assert "the role 'boss'" in refusal(client.post("/invoices/1/set?status=paid"))
    client.headers["X-Role"] = "boss"
    assert data(client.post("/invoices/1/set?status=paid&catch=true"))["status"] == "sent"
    for _ in range(2):
        data(client.patch("/invoices/1", json={"status": "paid", "amount": 7}))
    assert (paid, site.count("payment")) == ([7], 1)
    assert data(client.patch("/invoices/1", json={"status": "draft"}))["status"] == "draft"


@pytest.mark.parametrize(("options", "status"), [({}, 422), ({"initial": "*"}, 201)])
def test_a_row_begins_in_the_default_state_unless_others_are_named(one_site, options, status):
    client = serve(one_site, Workflow("status", **options).allow("draft", "paid", access=HasRole("boss")))
    created(client.post("/invoices", json={"status": "draft"}))
    assert client.post("/invoices", json={"status": "paid"}).status_code == status


def test_a_workflow_on_a_field_with_no_default_needs_its_initial_states(one_site):
    class Ticket(new_base(), table=True):
        id: int = Field(primary_key=True)
        status: str

    with pytest.raises(ConfigurationError, match="Workflow needs initial="):
        one_site.serve(one_site.maniflex(Ticket).use(Workflow("status")))

    class Letter(new_base(), table=True):
        id: int = Field(primary_key=True)
        status: str | None = Field(None, sa_column_kwargs={"server_default": "draft"})

    with pytest.raises(ConfigurationError, match="Workflow needs initial="):
        one_site.serve(one_site.maniflex(Letter).use(Workflow("status")))


def test_a_transition_gets_the_whole_row_whatever_the_reply_selects(site):
    amounts = []

    async def record(ctx, row):
        amounts.append(row.amount)

    client = serve(site, Workflow("status").allow("draft", "sent", then=record))
    assert data(client.patch("/invoices/1?select=id", json={"status": "sent", "amount": 7})) == {"id": 1}
    assert amounts == [7]


@pytest.mark.not_mysql
def test_a_parent_is_locked_before_its_child_is_written(owned_site):
    client = serve(owned_site, prepare=lambda _, payments: payments.use(LockParent("invoice_id")))
    with recorded_statements() as statements:
        created(client.post("/payments", json={"invoice_id": 1}))
    assert "FROM invoice" in statements[0] and ("FOR NO KEY UPDATE" in statements[0]) != owned_site.is_sqlite
    assert bad_fields(client.patch("/payments/1", json={"invoice_id": 2})) == ["invoice_id"]
    created(client.post("/payments", json={}))
    assert client.delete("/payments/1").status_code == 204


def test_a_singleton_has_one_row_for_each_scope(site):
    mfx = site.maniflex(auth=by_headers)
    mfx.register(Config, path="/config", singleton=True, tenant_field="org", optimistic_lock=True)
    client = site.serve(mfx)
    first = client.get("/config")
    changed = data(
        client.patch("/config", json={"theme": "dark"}, headers={"If-Match": first.headers["ETag"]})
    )
    assert changed == data(client.get("/config")) and (changed["id"], changed["theme"]) == (
        data(first)["id"],
        "dark",
    )
    assert data(client.patch("/config", json={}, headers={"X-Org": "b"}))["theme"] == "light"
    assert site.count("configs") == 2
    assert [client.request(method, "/config").status_code for method in ("POST", "DELETE")] == [405, 405]
    assert list(client.get("/openapi.json").json()["paths"]) == ["/config"]


@pytest.mark.parametrize(
    ("feature", "options", "problem"),
    [
        (LockedWhen(state="paid"), {}, "did you mean 'status'"),
        (LockedWhen(status="payed"), {}, "can never be"),
        (Workflow("status").allow("draft", "snt"), {}, "can never be"),
        (LockParent("amount"), {}, "needs a foreign key"),
        (NestedWrites(), {"optimistic_lock": True}, "would not change"),
        (Batch(), {"singleton": True}, "Batch needs"),
    ],
)
def test_a_rule_that_cannot_work_stops_start_up(one_site, feature, options, problem):
    with pytest.raises(ConfigurationError, match=problem):
        serve(one_site, feature, **options)


def test_a_singleton_needs_defaults(one_site):
    class Banner(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        text: str

    mfx = one_site.maniflex()
    mfx.register(Banner, singleton=True)
    with pytest.raises(ConfigurationError, match="text needs a default"):
        one_site.serve(mfx)


def test_a_transition_that_a_child_makes_has_its_effect_once_and_shows_in_the_reply(owned_site):
    async def credit(ctx, row):
        await ctx.repo(Invoice).increment(row.id, "amount")

    def prepare(_, payments):
        payments.after(Step.DB)(
            lambda ctx: ctx.repo(Invoice).update(ctx.result.invoice_id, {"status": "paid"})
        )

    client = serve(
        owned_site, Workflow("status").allow("*", "*", then=credit), NestedWrites(), prepare=prepare
    )
    assert data(client.patch("/invoices/1", json={"payments": [{}]}))["amount"] == 1
    assert data(client.patch("/invoices/1", json={"status": "sent"}))["amount"] == 2


def test_a_child_can_be_frozen_with_its_parent(owned_site):
    def prepare(_, payments):
        payments.use(LockParent("invoice_id", frozen_with_parent=True))

    client = serve(owned_site, LockedWhen(status="paid"), prepare=prepare)
    created(client.post("/payments", json={"invoice_id": 1}))
    client.patch("/invoices/1", json={"status": "paid"})
    error(client.patch("/payments/1", json={"invoice_id": None}), 422, "RECORD_LOCKED")


def test_deleting_a_parent_does_not_change_a_locked_child(owned_site):
    client = serve(owned_site, prepare=lambda _, payments: payments.use(LockedWhen(lambda row: True)))
    created(client.post("/payments", json={"invoice_id": 1}))
    error(client.delete("/invoices/1"), 422, "RECORD_LOCKED")


def test_a_nested_write_changes_its_parents_tag(owned_site):
    base = new_base()

    class Item(Model, base, table=True):
        cart_id: UUID = Field(foreign_key="carts.id")

    class Cart(Model, base, table=True):
        items: list[Item] = Relationship()

    mfx = owned_site.maniflex(Item)
    mfx.register(Cart, optimistic_lock=True).use(NestedWrites())
    client = owned_site.serve(mfx)
    made = client.post("/carts", json={})
    url, headers = f"/carts/{created(made)['id']}", {"If-Match": made.headers["ETag"]}
    assert [client.patch(url, json={"items": [{}]}, headers=headers).status_code for _ in range(2)] == [
        200,
        412,
    ]
