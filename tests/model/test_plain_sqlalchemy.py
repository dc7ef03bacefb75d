"""Plain SQLAlchemy classes: declarative and dataclass mappings, their properties, and inheritance."""

from __future__ import annotations

import json
import uuid
from datetime import datetime
from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import BaseModel
from pydantic import Field as Constraint
from sqlalchemy import Column, ForeignKey, Integer, Numeric, String, func, select
from sqlalchemy.ext.associationproxy import AssociationProxy, association_proxy
from sqlalchemy.ext.hybrid import hybrid_property
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    MappedAsDataclass,
    column_property,
    declared_attr,
    mapped_column,
    relationship,
    validates,
)
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Aggregate,
    Batch,
    ConfigurationError,
    DeletionMark,
    Export,
    Filterable,
    Hidden,
    History,
    NestedWrites,
    QueryCache,
    Restore,
    Schemas,
    Searchable,
    Sortable,
)
from tests.support.harness import by_headers, column, created, data, error, new_base

ModelBase = new_base()
Key = Annotated[int, mapped_column(primary_key=True)]
OTHER_ORG = {"X-Org": "b"}


class Base(DeclarativeBase):
    metadata = ModelBase.metadata


class Order(Base):
    __tablename__ = "orders"

    id: Mapped[Key]
    org: Mapped[str] = mapped_column(default="a")
    customer_id: Mapped[int] = mapped_column(ForeignKey("customer.id"))
    code: Mapped[Annotated[str, Filterable, Constraint(min_length=2)]] = mapped_column("Code", String(5))
    total: Mapped[Decimal] = mapped_column(Numeric(8, 2), default=Decimal(0))
    placed: Mapped[datetime] = mapped_column(server_default=func.current_timestamp())
    quantity = Column(Integer)
    customer: Mapped[Customer] = relationship(back_populates="orders")

    @validates("code")
    def check_code(self, _, code):
        if code == "void":
            raise ValueError("That code is reserved")
        return code


class Region(ModelBase, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: Annotated[str, Filterable]
    customers: Mapped[list[Customer]] = Relationship(
        sa_relationship=relationship(lambda: Customer, uselist=True, viewonly=True)
    )


class Audited:
    @declared_attr
    def remark(cls) -> Mapped[Annotated[str, Hidden]]:
        return mapped_column(default="hidden")


class Customer(Audited, Base):
    __tablename__ = "customer"

    id: Mapped[int] = mapped_column(primary_key=True)
    first: Mapped[Annotated[str, Searchable]]
    last: Mapped[str]
    _rank: Mapped[int] = mapped_column("rank", default=7)
    secret: Mapped[Annotated[str, Hidden]] = mapped_column(default="hidden")
    region_id: Mapped[int | None] = mapped_column(ForeignKey("region.id"))
    region = relationship(Region)
    orders: Mapped[list[Order]] = relationship(back_populates="customer")
    codes: AssociationProxy[list[str]] = association_proxy("orders", "code")
    buyers = association_proxy("orders", "customer")
    order_count: Mapped[int] = column_property(
        select(func.count(Order.id)).where(Order.customer_id == id).correlate_except(Order).scalar_subquery()
    )

    def __init__(self, name):
        self.first, self.last = name.split()

    @hybrid_property
    def name(self) -> str:
        return self.first + " " + self.last

    @hybrid_property
    def rank(self) -> int:
        return self._rank

    @hybrid_property
    def initials(self) -> str:
        return f"{self.first.upper()[0]}{self.last.upper()[0]}"


class DataBase(MappedAsDataclass, DeclarativeBase, kw_only=True):
    metadata = ModelBase.metadata


class Ticket(DataBase):
    __tablename__ = "ticket"

    id: Mapped[uuid.UUID] = mapped_column(primary_key=True, default_factory=uuid.uuid4, init=False)
    title: Mapped[str] = mapped_column(default="New")
    pin: Mapped[Annotated[str, Hidden]] = mapped_column(default="1234")
    region_id: Mapped[int | None] = mapped_column(ForeignKey("region.id"), default=None)
    region: Mapped[Region | None] = relationship(Region, default=None)


def shop(site, *features, **options):
    mfx = site.maniflex(Region, Ticket, auth=by_headers)
    mfx.register(Order, tenant_field="org").use(Batch(), Export(), History())
    return mfx, mfx.register(Customer, **options).use(NestedWrites("orders"), *features)


def fill(client):
    created(client.post("/regions", json={"name": "North"}))
    orders = [{"code": "aa", "total": "1.50"}, {"code": "bb", "quantity": 2}]
    created(
        client.post("/customers", json={"first": "Ada", "last": "King", "region_id": 1, "orders": orders})
    )
    created(client.post("/customers", json={"first": "Bo", "last": "Li", "secret": "mine"}))
    created(client.post("/orders", json={"code": "zz", "customer_id": 1}, headers=OTHER_ORG))


def test_declarative_classes_are_served_beside_sqlmodel_ones(site):
    client = site.serve(shop(site)[0])
    fill(client)
    assert data(client.get("/customers/2")) == {"id": 2, "first": "Bo", "last": "Li", "region_id": None}
    order = data(client.patch("/orders/1", json={"quantity": "3"}))
    assert (order["code"], order["total"], order["quantity"]) == ("aa", "1.50", 3)
    assert datetime.fromisoformat(order["placed"]).year > 2000
    assert column(
        client.get("/customers?filter=region.name:eq:North&filter=orders.code:eq:bb&q=ada"), "id"
    ) == [1]
    region = data(client.get("/regions/1?include=customers.orders"))
    assert [order["code"] for order in region["customers"][0]["orders"]] == ["aa", "bb"]
    for body in ({"code": "a"}, {"code": "too long"}, {"code": "void"}, {"code": None}, {"quantity": "x"}):
        assert error(client.patch("/orders/1", json=body), 422)["details"][0]["field"] in body
    assert error(client.post("/orders", json={"code": "cc", "customer_id": 9}), 422)
    assert len(data(client.get("/orders/1/history"))) == 2
    assert client.delete("/orders/1").status_code == 204
    assert len(client.get("/orders/export").text.splitlines()) == 2
    schemas = client.get("/openapi.json").json()["components"]["schemas"]
    assert schemas["OrderCreateBody"]["required"] == ["customer_id", "code"]
    assert "secret" not in json.dumps(schemas)


def test_a_dataclass_keeps_its_defaults_and_its_foreign_key(owned_site):
    mfx, customers = shop(owned_site)

    @customers.action("/tickets", method="GET")
    async def tickets(ctx) -> dict[str, list[Ticket | Customer]]:
        return {"rows": [*await ctx.repo(Ticket).list(), await ctx.repo(Customer).read(2)]}

    client = owned_site.serve(mfx)
    fill(client)
    ticket = created(client.post("/tickets", json={"region_id": 1}))
    assert ticket == {"id": str(uuid.UUID(ticket["id"])), "title": "New", "region_id": 1}
    assert data(client.get("/customers/tickets")) == {"rows": [ticket, data(client.get("/customers/2"))]}
    assert client.get("/openapi.json").status_code == 200


def test_properties_are_served_on_request_within_the_scope(site):
    fields = {
        "name": [Filterable, Sortable],
        "initials": [],
        "rank": [],
        "codes": [],
        "order_count": [Sortable],
    }
    client = site.serve(shop(site, fields=fields)[0])
    fill(client)
    rows = data(client.get("/customers?sort=order_count:asc&select=name,initials,codes,order_count"))
    assert rows == [
        {"name": "Bo Li", "initials": "BL", "codes": [], "order_count": 0},
        {"name": "Ada King", "initials": "AK", "codes": ["aa", "bb"], "order_count": 2},
    ]
    assert column(client.get("/customers?filter=name:eq:Bo Li"), "rank") == [7]
    assert data(client.patch("/customers/1", json=rows[1] | {"last": "Byron"}))["initials"] == "AB"
    record = client.get("/openapi.json").json()["components"]["schemas"]["CustomerRecord"]
    assert record["properties"]["codes"]["items"] == {"type": "string"}


def test_a_read_class_can_name_properties(one_site):
    class CustomerOut(BaseModel):
        name: str
        codes: list[str]
        order_count: int

    client = one_site.serve(shop(one_site, Schemas(read=CustomerOut))[0])
    fill(client)
    shown = data(client.get("/customers/1", headers=OTHER_ORG))
    assert shown == {"name": "Ada King", "codes": ["zz"], "order_count": 1}


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"initials": [Filterable]}, "gives no SQL"),
        ({"codes": [Sortable]}, "does not apply to a computed field"),
        ({"buyers": []}, "is a proxy for rows"),
    ],
)
def test_a_property_that_cannot_be_served_stops_start_up(one_site, fields, cause):
    with pytest.raises(ConfigurationError, match=cause):
        one_site.serve(shop(one_site, fields=fields)[0])


class StaffBase(DeclarativeBase):
    pass


class Team(StaffBase):
    __tablename__ = "team"

    id: Mapped[int] = mapped_column(primary_key=True)
    deleted: Mapped[Annotated[datetime | None, DeletionMark]]
    engineers: Mapped[list[Engineer]] = relationship(cascade="all, delete")


class Employee(StaffBase):
    __tablename__ = "employee"
    __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "employee"}

    id: Mapped[int] = mapped_column(primary_key=True)
    org: Mapped[str]
    kind: Mapped[str]
    name: Mapped[Annotated[str, Searchable]] = mapped_column(unique=True)
    deleted: Mapped[Annotated[datetime | None, DeletionMark]]
    boss_id: Mapped[int | None] = mapped_column(ForeignKey("employee.id"))
    boss: Mapped[Manager | None] = relationship(remote_side=id)


class Manager(Employee):
    __mapper_args__ = {"polymorphic_identity": "manager"}

    budget: Mapped[int | None]


class Engineer(Employee):
    __tablename__ = "engineer"
    __mapper_args__ = {"polymorphic_identity": "engineer"}

    id: Mapped[int] = mapped_column(ForeignKey("employee.id"), primary_key=True)
    language: Mapped[str]
    team_id: Mapped[int | None] = mapped_column(ForeignKey("team.id"))
    laptops: Mapped[list[Laptop]] = relationship()


class Laptop(StaffBase):
    __tablename__ = "laptop"

    id: Mapped[int] = mapped_column(primary_key=True)
    engineer_id: Mapped[int] = mapped_column(ForeignKey("engineer.id", ondelete="CASCADE"))


@pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")
def test_single_table_and_joined_inheritance(site):
    mfx = site.maniflex(Team, Laptop, auth=by_headers)
    for cls in (Engineer, Manager, Employee):
        staff = mfx.register(cls, tenant_field="org", fields={"*": [Filterable, Sortable]}, cursor_field="id")
        staff.use(Batch(), Aggregate(), Export())
    mfx.use(Restore(), QueryCache())
    client = site.serve(mfx)
    created(client.post("/teams", json={}))
    assert (
        created(client.post("/managers", json={"name": "Mo", "budget": 5, "kind": "x"}))["kind"] == "manager"
    )
    body = {"name": "Eve", "language": "Go", "boss_id": 1, "team_id": 1}
    assert created(client.post("/engineers", json=body))["id"] == 2
    created(client.post("/engineers", json={"name": "Zed", "language": "C"}, headers=OTHER_ORG))
    created(client.post("/laptops", json={"engineer_id": 2}))
    assert column(client.get("/employees"), "kind") == ["manager", "engineer"]
    assert column(client.get("/managers"), "name") == ["Mo"]
    for path in ("/managers/2", "/engineers/1", "/engineers/3"):
        assert {
            client.request(method, path, json={}).status_code for method in ("GET", "PATCH", "DELETE")
        } == {404}
    for path, refused in (("/laptops", {"engineer_id": 1}), ("/laptops", {"engineer_id": 3})):
        assert error(client.post(path, json=refused), 422)
    assert error(client.patch("/engineers/2", json={"boss_id": 2}), 422)
    assert error(client.patch("/engineers/2", json={"name": "Mo"}), 409)["details"][0]["field"] == "name"
    data(client.patch("/engineers/2", json={"name": "Eva", "language": "Rust"}))
    assert column(client.get("/employees"), "name") == ["Mo", "Eva"]
    query = "filter=boss.budget:eq:5&filter=laptops.id:eq:1&sort=boss.name:asc&include=boss,laptops&q=eva"
    (eva,) = data(client.get(f"/engineers?{query}&counts=laptops"))
    assert (eva["language"], eva["boss"]["name"], eva["_counts"]) == ("Rust", "Mo", {"laptops": 1})
    assert column(client.get("/engineers?cursor=&sort=language:asc"), "id") == [2]
    where = {"or": [{"id": 9}, {"engineers": {"some": {"name": "Eva", "language": "Rust"}}}]}
    teams = data(client.get("/teams", params={"where": json.dumps(where), "include": "engineers"}))
    assert [each["name"] for each in teams[0]["engineers"]] == ["Eva"]
    spec = json.dumps({"group_by": ["language"], "select": [{"op": "count"}]})
    assert data(client.get("/engineers/aggregate", params={"spec": spec})) == [
        {"language": "Rust", "count": 1}
    ]
    assert len(client.get("/engineers/export").text.splitlines()) == 2
    changed = client.patch("/engineers/_batch", json={"where": {"name": "Eva"}, "set": {"language": "Zig"}})
    assert column(changed, "language") == ["Zig"]
    assert client.delete("/teams/1").status_code == 204
    assert column(client.get("/employees"), "name") == ["Mo"]
    assert client.post("/teams/1/restore").is_success
    assert column(client.get("/engineers"), "name") == ["Eva"]
    assert client.delete("/employees/2").status_code == 204
    assert data(client.get("/engineers")) == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tenant_field": "org"}, "Give both the same scope"),
        ({"fields": {"org": [Hidden]}}, "is hidden in Employee"),
    ],
)
def test_a_subclass_cannot_show_what_its_base_hides(one_site, options, cause):
    mfx = one_site.maniflex(Manager, auth=by_headers)
    mfx.register(Employee, **options)
    with pytest.raises(ConfigurationError, match=cause):
        one_site.serve(mfx)


def test_an_action_returns_objects_that_are_partly_loaded(site):
    mfx = site.maniflex(Team, Laptop, Manager, Engineer)

    @mfx.register(Employee).action("/all", method="GET")
    async def everyone(ctx) -> list[Employee]:
        return await ctx.run_sync(lambda session: list(session.scalars(select(Employee))))

    client = site.serve(mfx)
    eve = created(client.post("/engineers", json={"org": "a", "name": "Eve", "language": "Go"}))
    assert data(client.get("/employees/all")) == [eve]
