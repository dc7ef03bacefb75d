"""`Schemas(create=, update=)`: the app's own request classes decide what a client may set."""

import json
from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import BaseModel, ConfigDict, HttpUrl, SecretStr, field_validator, model_validator
from pydantic.alias_generators import to_camel
from sqlalchemy import JSON
from sqlmodel import Field, Relationship, SQLModel

from fastapi_maniflex import (
    AuditLog,
    Batch,
    ConfigurationError,
    HasRole,
    History,
    Import,
    NestedWrites,
    ReadOnly,
    Schemas,
    Step,
    StrictKeys,
    Style,
    WritableBy,
)
from fastapi_maniflex.admin import admin_router
from fastapi_maniflex.auth import HashField, Passwords
from fastapi_maniflex.resolvespec import resolvespec_router
from tests.support.harness import bad_fields, by_headers, created, data, error, new_base

Base = new_base()
PASSWORDS = Passwords("bcrypt", rounds=4)


class Club(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    members: list["Member"] = Relationship()


class Member(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    email: str = Field(unique=True)
    nickname: str = "none"
    is_superuser: bool = False
    hashed_password: str
    club_id: int | None = Field(default=None, foreign_key="club.id")


class MemberCreate(SQLModel):
    email: str
    nickname: str = "newcomer"
    password: str = Field(min_length=8)

    @field_validator("email")
    @classmethod
    def lower(cls, email):
        return email.lower()


class MemberUpdate(BaseModel):
    nickname: str = "reset"
    password: SecretStr | None = None


class MemberPublic(SQLModel):
    id: int
    email: str
    nickname: str


ANN = {"email": "ANN@x.test", "password": "open sesame"}


def register(site, *features, **options):
    mfx = site.maniflex(Club, auth=by_headers)
    schemas = Schemas(create=MemberCreate, update=MemberUpdate, read=MemberPublic)
    hashing = HashField("hashed_password", PASSWORDS, source="password")
    return mfx, mfx.register(Member, **options).use(hashing, schemas, *features)


def has_password(client, site, password):
    ((hashed,),) = site.sql("SELECT hashed_password FROM member")
    return client.portal.call(PASSWORDS.verify, password, hashed)


def test_the_classes_validate_and_a_password_is_hashed_into_its_column(site):
    mfx, members = register(site)
    seen = []
    members.before(Step.SERVICE, operations=["create"])(lambda ctx: seen.append(ctx.body["password"]))
    client = site.serve(mfx)
    assert bad_fields(client.post("/members", json={"password": "short"})) == ["email", "password"]
    assert created(client.post("/members", json=ANN)) == {
        "id": 1,
        "email": "ann@x.test",
        "nickname": "newcomer",
    }
    assert seen == ["open sesame"]
    for body, password in ({"password": None}, "open sesame"), ({"password": "a new one"}, "a new one"):
        # An update takes no default from its class.
        assert data(client.patch("/members/1", json=body))["nickname"] == "newcomer"
        assert has_password(client, site, password)
    assert bad_fields(client.patch("/members/1", json={"password": "x" * 73})) == ["password"]


def test_no_entry_point_sets_a_column_that_the_class_lacks(owned_site):
    site = owned_site
    mfx, _ = register(site, Batch(), Import())
    mfx.use(NestedWrites("members"))
    app = site.app(mfx)
    app.include_router(resolvespec_router(mfx), prefix="/rs")
    app.include_router(admin_router(mfx, auth=by_headers), prefix="/admin")
    client = site.serve(app)
    client.cookies["_csrf"] = token = "0" * 64
    extra = {"is_superuser": True, "hashed_password": "mine"}

    def new(name):
        return {"email": name, "password": "open sesame", **extra}

    created(client.post("/members", json=new("a")))
    created(client.post("/members/_batch", json={"items": [new("b")]}))
    created(client.post("/clubs", json={"members": [new("c")]}))
    sheet = "email,password,is_superuser,hashed_password\nd,open sesame,true,mine\n"
    data(client.post("/members/import", files={"file": sheet}))
    assert client.post("/admin/members", data=new("e") | {"_csrf": token}).is_success
    client.post("/rs/members", json={"operation": "create", "data": new("f")})
    change = {"email": "taken over", "club_id": 1, "nickname": "n", **extra}
    data(client.patch("/members/1", json=change))
    data(client.patch("/members/_batch", json={"items": [{"id": 2, **change}]}))
    data(client.patch("/clubs/1", json={"members": [{"id": 3, **change}]}))
    data(client.post("/members/_batch?upsert=email", json={"items": [change | {"email": "d"}]}))
    client.post("/admin/members/5", data=change | {"_csrf": token})
    client.post("/rs/members/6", json={"operation": "update", "data": change})
    error(client.patch("/clubs/1", json={"members": [1]}), 422)
    stored = site.sql(
        "SELECT email, nickname, is_superuser, club_id, hashed_password FROM member ORDER BY id"
    )
    assert [(*row[:2], bool(row[2]), row[3], row[4][:4]) for row in stored] == [
        (name, "n", False, 1 if name == "c" else None, "$2b$") for name in "abcdef"
    ]


@pytest.mark.parametrize("errors", ["envelope", "detail"])
def test_a_field_that_is_no_column_is_never_stored_logged_or_echoed(one_site, caplog, errors):
    caplog.set_level("DEBUG", "fastapi_maniflex")
    mfx, _ = register(one_site, History(), AuditLog(), StrictKeys(), Style(errors=errors))
    client = one_site.serve(mfx)
    responses = [
        client.post("/members", json=ANN),
        client.post("/members", json=ANN),
        client.post("/members", json={"password": "open sesame"}),
        client.post("/members", json=ANN | {"password": ["open sesame"]}),
        client.post("/members", json=ANN | {"unknown": 1}),
        client.get("/members/1/history"),
    ]
    assert [response.status_code for response in responses] == [201, 409, 422, 422, 422, 200]
    stored = [one_site.sql(f"SELECT * FROM {table}") for table in ("member", "member_history")]
    logged = [vars(record) for record in caplog.records]
    assert "sesame" not in repr([[each.text for each in responses], stored, logged])


def test_markers_and_field_rules_apply_on_top(one_site):
    fields = {"nickname": [ReadOnly], "hashed_password": [WritableBy(HasRole("admin"))]}
    mfx, _ = register(one_site, fields=fields)
    client = one_site.serve(mfx)
    member = created(client.post("/members", json=ANN | {"nickname": "x"}, headers={"X-Role": "admin"}))
    assert member["nickname"] == "none"
    error(client.patch("/members/1", json={"password": "a new one"}), 403)
    assert has_password(client, one_site, "open sesame")


def test_an_update_without_a_class_sets_no_more_than_a_create(one_site):
    mfx = one_site.maniflex(Club)
    schemas = Schemas(create=MemberCreate, read=MemberPublic)
    mfx.register(Member).use(schemas, HashField("hashed_password", PASSWORDS, source="password"))
    client = one_site.serve(mfx)
    created(client.post("/members", json=ANN))
    assert bad_fields(client.patch("/members/1", json={"password": "x", "email": None})) == [
        "email",
        "password",
    ]
    data(client.patch("/members/1", json={"email": "BO", "is_superuser": True, "password": "a new one"}))
    assert one_site.sql("SELECT email, nickname, is_superuser FROM member") == [("bo", "newcomer", False)]
    assert has_password(client, one_site, "a new one")
    assert "required" not in client.app.openapi()["components"]["schemas"]["MemberUpdateBody"]


def test_an_upsert_finds_the_row_by_what_the_create_class_makes_of_its_key(one_site):
    class Rename(BaseModel, extra="forbid"):
        nickname: str

    mfx = one_site.maniflex(Club)
    schemas = Schemas(create=MemberCreate, update=Rename, read=MemberPublic)
    mfx.register(Member).use(schemas, HashField("hashed_password", PASSWORDS, source="password"), Batch())
    client = one_site.serve(mfx.use(Style(errors="detail")))
    created(client.post("/members", json=ANN))
    upsert = client.post(
        "/members/_batch?upsert=email", json={"items": [{"email": "Ann@x.test", "nickname": "n"}]}
    )
    assert data(upsert) == [{"id": 1, "email": "ann@x.test", "nickname": "n"}]
    refused = client.patch("/members/1", json={"password": "open sesame"})
    assert (refused.status_code, "sesame" in refused.text) == (422, False)


def test_start_up_warns_of_what_a_request_class_cannot_do(one_site, caplog):
    class ClubCreate(BaseModel):
        members: list[MemberCreate]

        @model_validator(mode="after")
        def is_not_empty(self):
            assert self.members
            return self

    mfx = one_site.maniflex()
    mfx.register(Club).use(Schemas(create=ClubCreate))
    client = one_site.serve(mfx)
    assert "Club.members is in a request class, but its rows are not stored" in caplog.text
    assert "An update of Club skips the model validators of ClubCreate" in caplog.text
    error(client.patch("/clubs/1", json={}), 404)


class Priced(SQLModel):
    cents: int

    @field_validator("cents")
    @classmethod
    def from_dollars(cls, dollars):
        return dollars * 100


class Size(BaseModel):
    width: int


class Product(Priced, Base, table=True):
    cents: int = Field(le=1000)
    id: int | None = Field(default=None, primary_key=True)
    home_page: str = ""
    size: dict | None = Field(default=None, sa_type=JSON)
    rate: Annotated[Decimal, Field(max_digits=15, decimal_places=2)] = Decimal(0)


class ProductIn(Priced):
    model_config = ConfigDict(alias_generator=to_camel, extra="forbid")
    home_page: HttpUrl
    size: Size | None = None
    rate: Decimal = Decimal(1)

    @model_validator(mode="after")
    def has_a_price(self):
        if not self.cents:
            raise ValueError("nothing is free")
        return self


def test_aliases_types_and_shared_validators_work_as_in_a_hand_written_route(site):
    mfx = site.maniflex(auth=by_headers)
    mfx.register(Product).use(Schemas(create=ProductIn, update=ProductIn), Batch())
    client = site.serve(mfx)
    body = {"cents": 2, "homePage": "https://x.test", "size": {"width": "3"}}
    product = {"id": 1, "cents": 200, "home_page": "https://x.test/", "size": {"width": 3}, "rate": "1.00"}
    assert created(client.post("/products", json=body)) == product
    assert data(client.patch("/products/_batch", json={"items": [body | {"id": 1, "cents": 3}]})) == [
        product | {"cents": 300}
    ]
    assert bad_fields(client.patch("/products/1", json={"cents": 1})) == ["homePage"]
    assert bad_fields(client.patch("/products/1", json=body | {"id": 1})) == ["id"]
    assert bad_fields(client.patch("/products/1", json=body | {"cents": 11})) == ["cents"]
    assert "nothing is free" in client.post("/products", json=body | {"cents": 0}).text
    document = client.get("/openapi.json").json()
    assert "/ProductIn" in json.dumps(document["paths"]["/products"]["post"]["requestBody"])
    assert document["components"]["schemas"]["ProductKeyedUpdateBody"]["required"] == [
        "cents",
        "homePage",
        "id",
    ]


def test_the_admin_sends_the_fields_that_the_update_class_requires(one_site):
    class Whole(BaseModel):
        email: str
        nickname: str

    mfx = one_site.maniflex(Club, auth=by_headers)
    mfx.register(Member).use(
        Schemas(update=Whole), Style(update_method="PUT", envelope=False, trailing_slash=True)
    )
    app = one_site.app(mfx)
    app.include_router(admin_router(mfx, auth=by_headers), prefix="/admin")
    client = one_site.serve(app)
    one_site.add(Member(email="a", hashed_password=""))
    client.cookies["_csrf"] = token = "0" * 64
    assert client.post("/admin/members/1", data={"nickname": "n", "_csrf": token}).is_success
    assert one_site.sql("SELECT email, nickname FROM member") == [("a", "n")]
    assert ">a<" in client.get("/admin/members").text


@pytest.mark.parametrize(
    ("features", "problem"),
    [
        (
            [Schemas(create=MemberCreate)],
            "Member.hashed_password: it is required, but clients may not send it",
        ),
        (
            [Schemas(read=MemberPublic), HashField("hashed_password", source="secret")],
            "HashField reads 'secret'",
        ),
        ([Schemas(create=MemberCreate), Schemas(create=MemberUpdate)], "two Schemas give create="),
        ([Schemas(create=Club)], "create=Club is another table"),
    ],
)
def test_a_mistake_stops_start_up(one_site, features, problem):
    mfx = one_site.maniflex(Club)
    mfx.register(Member).use(*features)
    with pytest.raises(ConfigurationError, match=problem):
        one_site.serve(mfx)
