"""`$inc`, batches by filter, and the order of nested writes."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import BaseModel
from sqlalchemy import UniqueConstraint
from sqlmodel import JSON, Field, Relationship

from fastapi_maniflex import (
    Batch,
    Filterable,
    HasRole,
    History,
    Limits,
    LockedWhen,
    NestedWrites,
    ReadableBy,
    ReadOnly,
    Schemas,
    Step,
    WriteOnly,
)
from tests.support.harness import bad_fields, by_headers, column, created, data, error, new_base

Base = new_base()


class Slot(Base, table=True):
    __table_args__ = (UniqueConstraint("part_id", "position"),)
    id: int | None = Field(default=None, primary_key=True)
    part_id: int = Field(foreign_key="part.id")
    position: int


class Part(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    kind: Annotated[str, Filterable] = "bolt"
    stock: Annotated[int, Filterable] = Field(default=0, ge=0)
    price: Decimal | None = Field(default=None, max_digits=6, decimal_places=2)
    cost: Annotated[int, Filterable, ReadableBy(HasRole("buyer"))] = 0
    pin: Annotated[int, WriteOnly] = 0
    views: Annotated[int, ReadOnly] = 0
    extra: dict = Field(default_factory=dict, sa_type=JSON)
    slots: list[Slot] = Relationship()


def serve(site, *features, limits=None, **options):
    mfx = site.maniflex(auth=by_headers, limits=limits or Limits())
    mfx.register(Slot, operations=[])
    parts = mfx.register(Part, tenant_field="org", **options).use(Batch(), *features)
    return mfx, parts


def inc(amount):
    return {"$inc": amount}


def test_an_increment_is_validated_against_its_result(site):
    client = site.serve(serve(site)[0])
    created(client.post("/parts", json={"stock": 2}))
    body = {"stock": inc(-1), "price": inc("0.10"), "views": inc(1), "extra": inc(1)}
    part = data(client.patch("/parts/1", json=body))
    assert (part["stock"], part["price"], part["views"], part["extra"]) == (1, "0.10", 0, {"$inc": 1})
    assert data(client.patch("/parts/1", json={"price": inc(0.2)}))["price"] == "0.30"
    for value in inc(-2), inc(1.5), inc("x"), inc(None), inc(True), inc([1]), inc(2**63), inc(1) | {"by": 1}:
        assert bad_fields(client.patch("/parts/1", json={"stock": value})) == ["stock"]
    assert bad_fields(client.patch("/parts/1", json={"price": inc(9999.7), "kind": inc(1)})) == [
        "kind",
        "price",
    ]
    assert bad_fields(client.patch("/parts/1", json={"cost": inc(1), "pin": inc(1)})) == ["cost", "pin"]
    assert bad_fields(client.post("/parts", json={"stock": inc(1)})) == ["stock"]
    error(client.patch("/parts/1", json={"stock": inc(1)}, headers={"X-Org": "b"}), 404)
    twice = client.patch("/parts/_batch", json={"items": [{"id": 1, "stock": inc(2)}] * 2})
    assert column(twice, "stock") == [3, 5]


def test_hooks_and_request_classes_see_the_resulting_number(one_site):
    class PartUpdate(BaseModel):
        stock: int = Field(default=0, le=5)

    mfx, parts = serve(one_site, Schemas(update=PartUpdate))
    seen = []
    parts.before(Step.VALIDATE, operations=["update"])(lambda ctx: seen.append(ctx.body["stock"]))
    client = one_site.serve(mfx)
    one_site.add(Part(stock=3))
    assert data(client.patch("/parts/1", json={"stock": inc(2)}))["stock"] == 5
    assert bad_fields(client.patch("/parts/1", json={"stock": inc(1)})) == ["stock"]
    assert seen == [5]


@pytest.mark.slow
def test_concurrent_decrements_sell_each_item_once(site):
    client = site.serve(serve(site)[0])
    site.add(Part(stock=25))
    with ThreadPoolExecutor(8) as pool:
        statuses = list(
            pool.map(lambda _: client.patch("/parts/1", json={"stock": inc(-1)}).status_code, range(40))
        )
    assert sorted(statuses) == [200] * 25 + [422] * 15
    assert site.sql("SELECT stock FROM part") == [(0,)]


def delete(client, **body):
    return client.request("DELETE", "/parts/_batch", json=body)


def test_the_rows_that_match_a_filter_are_written_within_the_scope(site):
    client = site.serve(serve(site)[0])
    site.add(Part(), Part(stock=5), Part(kind="nut"), Part(org="b"), Slot(part_id=2, position=1))
    response = client.patch("/parts/_batch", json={"where": {"kind": "bolt"}, "set": {"stock": inc(1)}})
    assert (column(response, "stock"), response.json()["meta"]["total"]) == ([1, 6], 2)
    assert column(client.patch("/parts/_batch", json={"where": {"id": 3}, "set": {"stock": 9}}), "stock") == [
        9
    ]
    assert data(client.patch("/parts/_batch", json={"where": {"id": 4}, "set": {"stock": 9}})) == []
    response = delete(client, where={"slots": {"none": {}}})
    assert (response.status_code, response.headers["X-Total-Count"]) == (204, "2")
    assert site.sql("SELECT id, stock FROM part ORDER BY id") == [(2, 6), (4, 0)]


def test_each_matching_row_has_its_rules_hooks_and_history_and_a_dry_run_keeps_none(owned_site):
    mfx, parts = serve(owned_site, History(), LockedWhen(kind="rare"))
    committed = []
    parts.after(Step.DB, operations=["update", "delete"])(
        lambda ctx: ctx.after_commit(committed.append, ctx.key)
    )
    client = owned_site.serve(mfx)
    owned_site.add(Part(), Part(), Part(kind="rare"))
    body = {"where": {"kind": "bolt"}, "set": {"stock": 4}}
    trial = client.patch("/parts/_batch", json=body | {"dry_run": True})
    assert (column(trial, "stock"), trial.json()["meta"]) == ([4, 4], {"total": 2, "dry_run": True})
    assert data(delete(client, where={"kind": "bolt"}, dry_run=True)) == [{"id": 1}, {"id": 2}]
    refusal = error(client.patch("/parts/_batch", json=body | {"where": {"stock": 0}}), 422, "RECORD_LOCKED")
    assert refusal["message"].endswith("(in Part 3)")
    assert (committed, owned_site.count("part_history")) == ([], 0)
    assert owned_site.sql("SELECT sum(stock), count(*) FROM part") == [(0, 3)]
    data(client.patch("/parts/_batch", json=body))
    assert committed == [1, 2]
    assert data(client.get("/parts/2/history"))[0]["diff"] == {"stock": {"old": 0, "new": 4}}


def test_a_filtered_batch_is_refused_whole(one_site):
    client = one_site.serve(serve(one_site, limits=Limits(batch_rows=2))[0])
    one_site.add(Part(), Part(), Part())
    for where in (
        {},
        None,
        [],
        {"and": []},
        {"or": [{}, {"id": 1}]},
        {"not": {"or": []}},
        {"slots": {"every": {}}},
    ):
        assert bad_fields(delete(client, where=where)) == ["where"]
    assert "More than 2 rows match" in error(delete(client, where={"stock": 0}), 422)["details"][0]["message"]
    assert bad_fields(delete(client, where={"id": 1}, dryrun=True)) == ["dryrun"]
    assert bad_fields(delete(client, where={"id": 1}, dry_run="yes")) == ["dry_run"]
    assert bad_fields(delete(client, where={"id": 1}, ids=[1])) == ["where"]
    assert bad_fields(client.patch("/parts/_batch", json={"set": {"stock": 1}})) == ["where"]
    assert bad_fields(client.patch("/parts/_batch", json={"where": {"id": 1}})) == ["set"]
    error(client.request("DELETE", "/parts/_batch?dry_run=true", json={"where": {"id": 1}}), 400)
    error(delete(client, where={"pin": 0}), 400)
    error(delete(client, where={"cost": 0, "id": 1}), 403)
    assert one_site.count("part") == 3


@pytest.mark.parametrize(
    "options", [{"access": {"list": HasRole("admin")}}, {"operations": ["read", "delete"]}]
)
def test_a_filtered_batch_needs_the_right_to_list(one_site, options):
    client = one_site.serve(serve(one_site, **options)[0])
    one_site.add(Part())
    error(delete(client, where={"id": 1}, dry_run=True), 403)
    assert delete(client, ids=[1]).status_code == 204


def test_a_child_takes_the_unique_value_that_another_gives_up(owned_site):
    client = owned_site.serve(serve(owned_site, NestedWrites())[0])
    created(client.post("/parts", json={"slots": [{"position": 1}, {"position": 2}]}))
    slots = [{"position": 2}, {"id": 2, "position": 1}, {"id": 1, "_request": "delete"}]
    assert data(client.patch("/parts/1", json={"slots": slots}))["slots"] == [
        {"id": 2, "part_id": 1, "position": 1},
        {"id": 3, "part_id": 1, "position": 2},
    ]
