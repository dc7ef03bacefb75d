from typing import Annotated

import pytest
from fastapi import Header
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Batch,
    ConfigurationError,
    HasRole,
    Hidden,
    Immutable,
    Limits,
    NestedWrites,
    ReadOnly,
    SoftDelete,
    Step,
)
from tests.support.harness import bad_fields, by_headers, created, data, error, new_base, recorded_statements

Base = new_base()


class Keyed(Base):
    id: int | None = Field(default=None, primary_key=True)


class OrderTag(Base, SoftDelete, table=True):
    order_id: int = Field(foreign_key="order.id", primary_key=True)
    tag_id: int = Field(foreign_key="tag.id", primary_key=True)


class Tag(Keyed, table=True):
    org: str = "a"
    label: str


class Remark(Base, table=True):
    line_id: int = Field(foreign_key="line.id", primary_key=True)
    number: int = Field(primary_key=True)
    text: str = ""


class Line(Keyed, table=True):
    order_id: int = Field(foreign_key="order.id")
    quantity: int = Field(gt=0)
    cost: Annotated[int, Hidden] = 0
    remarks: list[Remark] = Relationship(cascade_delete=True)


class Address(Keyed, table=True):
    order_id: Annotated[int, ReadOnly] = Field(foreign_key="order.id", unique=True)
    city: str


class Order(Keyed, table=True):
    org: str = "a"
    note: str = ""
    lines: list[Line] = Relationship()
    tags: list[Tag] = Relationship(link_model=OrderTag)
    address: Address | None = Relationship(sa_relationship_kwargs={"uselist": False})


def serve(site, prepare=lambda resources: None, link=False, limits=None, **options):
    mfx = site.maniflex(Remark, auth=by_headers, limits=limits).use(NestedWrites())
    resources = {
        Order: mfx.register(Order, tenant_field="org").use(Batch()),
        Line: mfx.register(Line, **options),
        Tag: mfx.register(Tag, tenant_field="org", access={"write": HasRole("boss")}),
        Address: mfx.register(Address, operations=[]),
    }
    if link:
        resources[OrderTag] = mfx.register(OrderTag, operations=["list", "create", "delete"])
    prepare(resources)
    client = site.serve(mfx)
    site.add(Tag(label="red"), Tag(label="blue"), Tag(label="theirs", org="b"))
    return client


def quantities(order):
    return [(line["id"], line["quantity"]) for line in order["lines"]]


def test_a_row_is_created_with_its_children_and_links(site):
    client = serve(site)
    body = {
        "lines": [{"quantity": 1, "order_id": 9, "cost": 5, "remarks": [{"number": 1}]}, {"quantity": 2}],
        "tags": [2, {"id": 1}],
        "address": {"city": "Oslo"},
    }
    order = created(client.post("/orders", json=body))
    assert order == data(client.get("/orders/1?include=lines.remarks,tags,address"))
    assert (quantities(order), len(order["tags"]), order["address"]["city"]) == ([(1, 1), (2, 2)], 2, "Oslo")
    assert site.sql("SELECT order_id, cost FROM line") == [(1, 0), (1, 0)]
    assert data(client.patch("/orders/1", json=order)) == order


def test_each_child_says_what_becomes_of_it(site):
    client = serve(site)
    client.post("/orders", json={"lines": [{"quantity": n} for n in (1, 2, 3)], "address": {"city": "Oslo"}})
    client.post("/orders", json={"lines": [{"quantity": 4}]})
    lines = [
        {"id": 1, "quantity": 10, "remarks": [{"number": 1, "text": "a"}, {"number": 1, "text": "b"}]},
        {"quantity": 5},
        {"_request": "upsert", "id": 99, "quantity": 6},
        {"_request": "insert", "id": 3, "quantity": 7},
        {"_request": "delete", "id": 2},
        4,
    ]
    order = data(client.patch("/orders/1", json={"lines": lines, "address": {"city": "Rome"}}))
    assert quantities(order) == [(1, 10), (3, 3), (4, 4), (5, 5), (6, 6), (7, 7)]
    assert (order["lines"][0]["remarks"][0]["text"], order["address"]["id"], order["address"]["city"]) == (
        "b",
        1,
        "Rome",
    )
    assert data(client.patch("/orders/1", json={"address": {"_request": "delete"}}))["address"] is None


def test_an_error_gives_its_path_and_undoes_everything(site):
    client = serve(site)
    client.post("/orders", json={"lines": [{"quantity": 1}], "address": {"city": "Oslo"}})
    good = {"quantity": 1}
    for body, status, path in [
        ({"lines": [good, good, {"quantity": 0}]}, 422, "lines.2.quantity"),
        ({"lines": [good | {"remarks": [{"text": "x"}]}]}, 422, "lines.0.remarks.0.number"),
        ({"lines": [good, {"id": 1, "quantity": 9}]}, 404, "lines.1"),
        ({"lines": [{"_request": "delete", "id": 1}]}, 404, "lines.0"),
        ({"lines": [{"_request": "update"}]}, 422, "lines.0.id"),
        ({"lines": [{"_request": ["x"]}]}, 422, "lines.0._request"),
        ({"lines": [None]}, 422, "lines.0.id"),
        ({"lines": good}, 422, "lines"),
        ({"address": 1}, 422, "address"),
        ({"lines": [good], "tags": [1, 3]}, 422, "tags.1"),
        ({"tags": ["x"]}, 422, "tags.0"),
        ({"tags": [{"label": "new"}]}, 403, "tags.0"),
        ({"tags": [{"id": 1, "label": "pink"}]}, 403, "tags.0"),
    ]:
        assert bad_fields(client.post("/orders", json=body), status) == [path], body
    assert bad_fields(client.post("/orders/_batch", json={"items": [{}, {"lines": [{}]}]})) == [
        "items.1.lines.0.quantity"
    ]
    assert [site.count(table) for table in ("order", "line", "ordertag")] == [1, 1, 0]


@pytest.mark.parametrize("link", [False, True], ids=["plain link", "registered link"])
def test_a_plain_list_sets_the_links_and_requests_change_them(owned_site, link):
    client = serve(owned_site, link=link)
    client.headers["X-Role"] = "boss"
    client.post("/orders", json={"tags": [1, 1]})
    owned_site.add(OrderTag(order_id=1, tag_id=3))

    def labels(tags):
        return [
            tag["label"] for tag in data(client.patch("/orders/1?include=tags", json={"tags": tags}))["tags"]
        ]

    assert labels([2, {"label": "new"}]) == ["blue", "new"]
    assert labels([{"_request": "delete", "id": 2}, 1]) == ["red", "new"]
    assert labels([{"_request": "update", "id": 1, "label": "pink"}]) == labels(None) == ["pink", "new"]
    assert labels([]) == []
    assert (
        owned_site.count("tag"),
        owned_site.sql("SELECT tag_id FROM ordertag WHERE deleted_at IS NULL"),
    ) == (4, [(3,)])


def test_a_child_passes_its_own_hooks_with_their_dependencies(site):
    def prepare(resources):
        @resources[Line].before(Step.SERVICE, operations=["create"])
        async def price(ctx, x_rate: Annotated[int, Header()]):
            ctx.body["cost"] = ctx.body["quantity"] * x_rate
            await ctx.repo(Order).update(ctx.body["order_id"], {"note": "priced"})

    client = serve(site, prepare, operations=[])
    assert bad_fields(client.post("/orders", json={"lines": [{"quantity": 2}]})) == ["lines.0.x-rate"]
    order = created(client.post("/orders", json={"lines": [{"quantity": 2}]}, headers={"X-Rate": "3"}))
    assert (order["note"], site.sql("SELECT cost FROM line")) == ("priced", [(6,)])


def test_a_child_keeps_its_own_rules(one_site):
    client = serve(
        one_site,
        operations=["list", "create", "update"],
        access={"list": HasRole("boss")},
        fields={"order_id": [Immutable]},
    )
    assert "lines" not in created(client.post("/orders", json={"lines": [{"quantity": 1}]}))
    error(client.patch("/orders/1", json={"lines": [{"_request": "delete", "id": 1}]}), 403)
    assert bad_fields(client.post("/orders", json={"lines": [1]})) == ["lines.0.order_id"]


def test_the_number_and_the_depth_of_rows_are_limited(one_site):
    client = serve(one_site, limits=Limits(nested_rows=2, relation_depth=1))
    assert "at most 2" in str(error(client.post("/orders", json={"lines": [{}] * 3}), 422))
    assert "at most 1 deep" in str(
        error(client.post("/orders", json={"lines": [{"quantity": 1, "remarks": [{}]}]}), 422)
    )


def test_too_many_rows_are_refused_before_any_is_written(one_site):
    client = serve(one_site, lambda resources: resources[Order].use(Batch()), limits=Limits(nested_rows=3))
    order = {"lines": [{"quantity": 1, "remarks": [{}]}]}
    with recorded_statements() as statements:
        deep = client.post("/orders", json={"lines": order["lines"] * 2})
        batch = client.post("/orders/_batch", json={"items": [order] * 2})
    assert "at most 3" in str(error(deep, 422)) and "at most 3" in str(error(batch, 422))
    assert not [statement for statement in statements if statement.startswith("INSERT")]


def test_openapi_has_the_nested_rows(one_site):
    schemas = serve(one_site).get("/openapi.json").json()["components"]["schemas"]
    assert "LineNestedBody" in str(schemas["OrderCreateBody"]["properties"]["lines"])
    assert {"id", "_request", "remarks"} <= schemas["LineNestedBody"]["properties"].keys()


def test_a_relation_that_cannot_be_written_stops_start_up(one_site):
    with pytest.raises(ConfigurationError, match="did you mean 'lines'"):
        serve(one_site, lambda resources: resources[Order].use(NestedWrites("line")))


def test_a_parent_is_written_only_on_request_and_only_if_it_has_routes(one_site):
    base = new_base()

    class Owner(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        name: str = ""

    class Pet(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        owner_id: int | None = Field(default=None, foreign_key="owner.id")
        owner: Owner | None = Relationship()

    def serve(**options):
        mfx = one_site.maniflex(Pet).use(NestedWrites())
        mfx.register(Owner, **options)
        return one_site.serve(mfx)

    client, new = serve(), {"_request": "insert", "name": "Ann"}
    assert created(client.post("/pets", json={"owner": {"name": "Ann"}})) == {"id": 1, "owner_id": None}
    assert data(client.patch("/pets/1", json={"owner": new}))["owner"] == {"id": 1, "name": "Ann"}
    error(client.patch("/pets/9", json={"owner": new}), 404)
    error(client.patch("/pets/1", json={"owner": {"_request": "delete", "id": 1}}), 422)
    error(serve(operations=[]).post("/pets", json={"owner": new}), 403)
    assert one_site.count("owner") == 1
