"""Computed fields that read a relationship."""

import logging
from typing import Annotated

import pytest
from pydantic import BaseModel, computed_field
from pydantic import Field as PydanticField
from sqlmodel import Field, Relationship

from fastapi_maniflex import Export, HasRole, Limits, QueryCache, ReadableBy, Schemas
from tests.support.harness import by_headers, column, created, data, new_base, recorded_statements

Base = new_base()


class Product(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    price: int
    cost: Annotated[int, ReadableBy(HasRole("buyer"))] = 1


class Line(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    cart_id: int = Field(foreign_key="cart.id")
    product_id: int = Field(foreign_key="product.id")
    product: Product = Relationship()

    @property
    def amount(self):
        return self.product.price


def costs_of(cart):
    return sum(line.product.cost for line in cart.lines)


class Cart(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    lines: list[Line] = Relationship()

    @computed_field
    @property
    def total(self) -> int:
        return sum(line.amount for line in self.lines)

    @computed_field
    @property
    def costs(self) -> int:
        return costs_of(self)


class Topic(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    parent_id: int | None = Field(default=None, foreign_key="topic.id")
    parent: "Topic" = Relationship(sa_relationship_kwargs={"remote_side": "Topic.id"})

    @computed_field
    @property
    def trail(self) -> str:
        return f"{self.parent.trail}/{self.id}" if self.parent else str(self.id)


@pytest.fixture(autouse=True)
def errors(caplog):
    caplog.set_level(logging.ERROR)
    return caplog


def shop(site, *features, products=None, **options):
    mfx = site.maniflex(Topic, auth=by_headers, **options)
    mfx.register(Product, access=products)
    mfx.register(Line, tenant_field="org")
    return mfx, mfx.register(Cart).use(*features)


def fill(site):
    site.add(Product(price=5), Product(price=20), Cart(), Cart())
    site.add(
        Line(cart_id=1, product_id=1), Line(cart_id=1, product_id=2), Line(cart_id=1, product_id=2, org="b")
    )


def test_the_relations_are_loaded_within_the_scope_and_are_not_shown(site, errors):
    mfx, carts = shop(site, Export(), QueryCache())
    carts.action("/{id}/show", method="GET", name="show")(lambda ctx: ctx.repo(Cart).read(ctx.key))

    @carts.action("/all", method="GET")
    async def every(ctx):
        return {"carts": await ctx.repo(Cart).list()}

    client = site.serve(mfx)
    fill(site)
    with recorded_statements() as statements:
        assert data(client.get("/carts")) == [{"id": 1, "total": 25}, {"id": 2, "total": 0, "costs": 0}]
    assert len(statements) == 3
    with recorded_statements() as statements:
        data(client.get("/carts?select=id"))
    assert len(statements) == 1
    assert data(client.get("/carts/1", headers={"X-Org": "b", "X-Role": "buyer"})) == {
        "id": 1,
        "total": 20,
        "costs": 1,
    }
    narrowed = data(client.get("/carts/1?include=lines&lines.limit=1&select=total,lines.id"))
    assert narrowed == {"total": 25, "lines": [{"id": 1}]}
    assert created(client.post("/carts", json={}))["total"] == 0
    assert (
        data(client.patch("/carts/1", json={}))["total"] == data(client.get("/carts/1/show"))["total"] == 25
    )
    assert data(client.get("/carts/all"))["carts"][0] == {"id": 1, "total": 25}
    assert client.get("/carts/export").text.split()[1] == "1,25,"
    data(client.patch("/products/1", json={"price": 6}))
    assert column(client.get("/carts"), "total")[0] == 26
    assert errors.text == ""


def test_a_field_is_left_out_for_a_caller_who_may_not_read_the_relation(one_site, errors):
    client = one_site.serve(shop(one_site, products=HasRole("admin"))[0])
    fill(one_site)
    assert data(client.get("/carts/1")) == {"id": 1}
    assert data(client.get("/carts/1", headers={"X-Role": "admin"})) == {"id": 1, "total": 25}
    assert errors.text == ""


def test_what_the_caller_may_not_read_is_never_loaded(one_site, errors):
    mfx, carts = shop(one_site)

    @carts.computed
    async def products(ctx, row) -> list[dict]:
        return [dict(line.product) for line in row.lines]

    client = one_site.serve(mfx)
    fill(one_site)
    assert data(client.get("/carts/1"))["products"][0] == {"id": 1, "price": 5}
    assert data(client.get("/carts/1", headers={"X-Role": "buyer"}))["products"][0]["cost"] == 1
    assert errors.text == ""


def test_a_field_that_only_mentions_a_forbidden_relation_is_shown(one_site):
    mfx = one_site.maniflex(Line, auth=by_headers)
    mfx.register(Product, access=HasRole("admin"))
    mfx.register(Cart)

    @mfx.register(Line, name="Item").computed
    async def kind(ctx, row) -> str:
        return "product" if row.product_id else "other"

    client = one_site.serve(mfx)
    fill(one_site)
    assert data(client.get("/items/1"))["kind"] == "product"


def test_functions_response_classes_and_chains_of_parents(one_site, errors):
    class LineOut(BaseModel):
        id: int

    class CartOut(BaseModel):
        total: int
        line_ids: list[int]
        lines: list[LineOut] = PydanticField(exclude=True)

        @computed_field
        @property
        def size(self) -> int:
            return len(self.lines)

    mfx, carts = shop(one_site, Schemas(read=CartOut))

    @carts.computed
    async def line_ids(ctx, row) -> list[int]:
        return [line.id for line in row["lines"]]

    client = one_site.serve(mfx)
    fill(one_site)
    one_site.add(Topic(), Topic(parent_id=1), Topic(parent_id=2))
    assert data(client.get("/carts/1")) == {"total": 25, "line_ids": [1, 2], "size": 2}
    assert column(client.get("/topics"), "trail") == ["1", "1/2", "1/2/3"]
    assert errors.text == ""


def test_a_value_is_never_computed_from_part_of_a_relation(one_site, errors):
    client = one_site.serve(shop(one_site, limits=Limits(included_per_parent=1, included_rows=4))[0])
    fill(one_site)
    assert data(client.get("/carts/1?include=lines"))["total"] == 25
    one_site.add(Line(cart_id=1, product_id=1))
    assert data(client.get("/carts/1")) == {"id": 1}
    assert "Limits.included_rows" in errors.text
