"""Less common things that SQLModel, pydantic and SQLAlchemy allow a class to do."""

import enum
import json
import secrets
from datetime import datetime
from decimal import Decimal
from typing import Annotated, Optional

import pytest
from pydantic import (
    AliasPath,
    BaseModel,
    PrivateAttr,
    SecretStr,
    computed_field,
    field_validator,
    model_serializer,
    model_validator,
)
from pydantic import Field as PydanticField
from sqlalchemy import JSON, REAL, BigInteger, Integer, String, TypeDecorator
from sqlalchemy.dialects.postgresql import ARRAY, TSVECTOR
from sqlalchemy.orm import validates
from sqlmodel import Field, Relationship

from fastapi_maniflex import Filterable, Step
from tests.support.harness import Site, bad_fields, column, created, data, error, new_base

Base = new_base()


class Keyed(Base):
    id: int | None = Field(default=None, primary_key=True)


class Login(BaseModel):
    token: SecretStr
    note: str = PydanticField(exclude=True)
    host_name: str = PydanticField(default="h", serialization_alias="host")


class Cents(TypeDecorator):
    impl = BigInteger
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return None if value is None else int(value * 100)

    def process_result_value(self, value, dialect):
        return None if value is None else Decimal(value) / 100


class Rights(enum.IntFlag):
    READ = 1
    WRITE = 2


class Device(Keyed, table=True):
    logins: list[Login] = Field(default_factory=list, sa_type=JSON)
    tags: list[str] = Field(default_factory=list, sa_type=JSON)
    price: Annotated[Decimal | None, Filterable] = Field(default=None, sa_type=Cents)
    ratio: Annotated[float | None, Filterable] = Field(default=None, sa_type=REAL)
    rights: Rights = Field(default=Rights.READ, sa_type=Integer)
    city: str = Field(default="", schema_extra={"validation_alias": AliasPath("address", "city")})
    bought: datetime | None = None


class Span(Keyed, table=True):
    _unit: str = PrivateAttr(default="m")
    start: int = 0
    end: int = 100
    label: str = ""
    scaled: int = 1
    salted: str = ""
    tags: list[str] = Field(default_factory=list, sa_type=JSON)

    @field_validator("end")
    @classmethod
    def after_start(cls, value, info):
        if value < info.data.get("start", 0):
            raise ValueError("ends before it starts")
        return value

    @model_validator(mode="wrap")
    @classmethod
    def transform(cls, values, handler):
        span = handler(values)
        span.scaled *= 100
        span.salted += secrets.token_hex(4)
        span.label = span.describe()
        return span

    @model_validator(mode="after")
    def tag(self):
        if self.start > 5 and not self.tags:
            self.tags.append("late")
        return self

    @validates("start")
    def not_unlucky(self, _, value):
        if value == 13:
            raise ValueError("unlucky")
        return value

    def describe(self):
        return f"{self.start}{self._unit}"

    @computed_field
    @property
    def unit(self) -> str:
        return self._unit

    @model_serializer(mode="wrap")
    def shout(self, handler):
        json = handler(self)
        return json | {"loud": json["label"].upper()}


class Node(Keyed, table=True):
    parent_id: int | None = Field(default=None, foreign_key="node.id")
    parent: Optional["Node"] = Relationship(
        back_populates="children", sa_relationship_kwargs={"remote_side": "Node.id"}
    )
    children: list["Node"] = Relationship(back_populates="parent", cascade_delete=True)


class Seat(Base, table=True):
    number: int = Field(primary_key=True)


class Blob(Base, table=True):
    digest: bytes = Field(primary_key=True)


class Document(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)
    codes: list = Field(default_factory=list, sa_type=ARRAY(String(3)))
    words: Annotated[str | None, Filterable] = Field(default=None, sa_type=TSVECTOR)


@pytest.fixture
def mfx(owned_site):
    return owned_site.maniflex(Device, Span, Node, Seat, Blob)


@pytest.fixture
def client(owned_site, mfx):
    return owned_site.serve(mfx)


@pytest.mark.not_mysql
def test_a_nested_model_is_stored_whole_and_sent_masked(owned_site, client):
    sent = {"token": "secret", "note": "keep", "host_name": "a"}
    assert created(client.post("/devices", json={"logins": [sent]}))["logins"] == [
        {"token": "**********", "host": "a"}
    ]
    assert json.loads(owned_site.sql("SELECT CAST(logins AS text) FROM device")[0][0]) == [sent]


def test_a_hook_may_edit_a_stored_list_in_place(owned_site, mfx):
    @mfx.before(Step.SERVICE, operations=["update"])
    async def add_tag(ctx):
        ctx.stored.tags.append("seen")
        ctx.body["tags"] = ctx.stored.tags

    client = owned_site.serve(mfx)
    client.post("/devices", json={})
    assert data(client.patch("/devices/1", json={}))["tags"] == ["seen"]


def test_flags_alias_paths_and_single_precision(client):
    device = created(client.post("/devices", json={"rights": 3, "address": {"city": "Oslo"}, "ratio": 0.1}))
    assert (device["rights"], device["city"]) == (3, "Oslo")
    assert column(client.get("/devices?filter=ratio:eq:0.1&filter=ratio:in:0.1,1e300"), "id") == [1]


@pytest.mark.parametrize("price", ["1e30", "1e999999"])
@pytest.mark.not_mysql
def test_a_value_that_overflows_a_custom_type_is_refused(client, price):
    error(client.post("/devices", json={"price": price}), 422)
    error(client.get(f"/devices?filter=price:eq:{price}"), 400)


def test_an_update_writes_what_validators_derive_but_repeats_no_transformation(client):
    before = created(client.post("/spans", json={"scaled": 2}))
    assert (before["scaled"], before["label"], before["unit"], before["loud"]) == (200, "0m", "m", "0M")
    assert data(client.patch("/spans/1", json={})) == before
    changed = {"start": 9, "label": "9m", "loud": "9M", "tags": ["late"]}
    assert data(client.patch("/spans/1", json={"start": 9})) == before | changed
    assert data(client.get("/spans/1?select=id")) == {"id": 1}


def test_validators_of_both_libraries_see_an_update(client):
    assert bad_fields(client.post("/spans", json={"start": 13})) == ["start"]
    client.post("/spans", json={})
    assert bad_fields(client.patch("/spans/1", json={"start": 13})) == ["start"]
    assert bad_fields(client.patch("/spans/1", json={"start": 101})) == ["end"]


@pytest.mark.parametrize("parent", [1, 2])
def test_a_row_that_is_its_own_ancestor_can_be_deleted(owned_site, client, parent):
    client.post("/nodes", json={})
    client.post("/nodes", json={"parent_id": 1})
    data(client.patch("/nodes/1", json={"parent_id": parent}))
    assert (client.delete("/nodes/1").status_code, owned_site.count("node")) == (204, 0)


def test_made_keys_step_over_chosen_ones(client):
    for number in (1, 2, 3):
        created(client.post("/seats", json={"number": number}))
    assert [created(client.post("/seats", json={}))["number"] for _ in range(2)] == [4, 5]


def test_a_binary_key_is_addressed_in_base64(client):
    created(client.post("/blobs", json={"digest": "/+8="}))
    assert data(client.get("/blobs/_-8=")) == {"digest": "/+8="}


def test_types_that_only_postgresql_has(postgres_url):
    with Site(postgres_url, "owned") as site:
        client = site.serve(site.maniflex(Document))
        assert created(client.post("/documents", json={"codes": ["abc"]}))["codes"] == ["abc"]
        for codes in (["abcdef"], [1, "a", {}], ["a", ["b"]]):
            error(client.post("/documents", json={"codes": codes}), 422)
        error(client.post("/documents", json={"words": "a:b:'"}), 422)
        error(client.get("/documents?filter=words:eq:'"), 400)


def test_the_servers_time_zone_does_not_matter(postgres_url):
    with Site(postgres_url + "?options=-ctimezone%3DEurope/Berlin", "owned") as site:
        last = "9999-12-31T23:59:59Z"
        client = site.serve(site.maniflex(Device))
        assert created(client.post("/devices", json={"bought": last}))["bought"] == last
