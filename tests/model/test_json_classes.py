"""JSON columns that are typed with the app's own classes."""

import json
from dataclasses import dataclass
from datetime import date, datetime
from typing import Annotated

import pydantic
import pytest
from pydantic import (
    Base64Bytes,
    BaseModel,
    HttpUrl,
    PlainSerializer,
    SecretStr,
    field_serializer,
    model_serializer,
)
from pydantic_core import core_schema
from sqlmodel import JSON, Field, String

from fastapi_maniflex import ConfigurationError, Hidden
from tests.support.harness import bad_fields, created, data, new_base

Base = new_base()


class Login(BaseModel):
    token: SecretStr
    remark: str = pydantic.Field("", exclude=True)
    port: int


class Card(BaseModel):
    number: str

    @field_serializer("number")
    def last_four(self, number):
        return number[-4:]


class Blank(BaseModel):
    word: str
    raw: Base64Bytes

    @model_serializer
    def nothing(self):
        return {"word": "-"}


@dataclass
class Plain:
    token: SecretStr


@pydantic.dataclasses.dataclass
class Checked:
    word: Annotated[str, PlainSerializer(lambda _: "-")]


class Day(BaseModel):
    on: Annotated[
        date,
        PlainSerializer(date.toordinal),
        pydantic.BeforeValidator(lambda day: date.fromordinal(day) if isinstance(day, int) else day),
    ]


class Visit(Card):
    at: Annotated[
        datetime,
        PlainSerializer(lambda at: f"{at:%d/%m/%Y}"),
        pydantic.BeforeValidator(lambda at: datetime.strptime(at, "%d/%m/%Y")),
    ] = datetime(2020, 1, 2, 3)


class Place(BaseModel):
    town: str
    site: HttpUrl | None = None


class Digits(str):
    @classmethod
    def __get_pydantic_core_schema__(cls, source, handler):
        last_four = core_schema.plain_serializer_function_ser_schema(lambda digits: digits[-4:])
        return core_schema.no_info_after_validator_function(
            cls, core_schema.str_schema(), serialization=last_four
        )


@dataclass
class Served:
    port: int
    card: str

    @field_serializer("card")
    def last_four(self, card):
        return card[-4:]


class OwnType(BaseModel):
    port: int
    card: Digits


class Deferred(OwnType, defer_build=True):
    pass


class Brief(BaseModel):
    port: int
    card: str

    @classmethod
    def __get_pydantic_core_schema__(cls, source, handler):
        last_four = core_schema.plain_serializer_function_ser_schema(lambda brief: brief.card[-4:])
        return handler(source) | {"serialization": last_four}


class Holding(BaseModel):
    inner: Served


class Labelled(BaseModel, extra="forbid"):
    port: int
    card: str

    @model_serializer
    def label(self):
        return {"label": self.card[-4:]}


class Open(BaseModel, extra="allow"):
    port: int

    @model_serializer
    def declared(self):
        return {"port": self.port}


class Account(Base, table=True):
    id: int | None = Field(None, primary_key=True)
    name: str = ""
    login: Login | None = Field(None, sa_type=JSON)
    cards: list[Card] | None = Field(None, sa_type=JSON)
    blank: Blank | None = Field(None, sa_type=JSON)
    plain: Plain | None = Field(None, sa_type=JSON)
    checked: Checked | None = Field(None, sa_type=JSON)
    day: Day | None = Field(None, sa_type=JSON)
    visit: Visit | None = Field(None, sa_type=JSON)
    word: SecretStr | None = Field(None, sa_type=String)
    place: Place | None = Field(None, sa_type=JSON)


def stored(site, name):
    return json.loads(site.sql(f"SELECT CAST({name} AS TEXT) FROM account")[0][0])


@pytest.mark.parametrize(
    ("name", "sent", "shown"),
    [
        ("cards", [{"number": "4111111111111234"}], [{"number": "1234"}]),
        ("blank", {"word": "kept", "raw": "/////w=="}, {"word": "-"}),
        ("plain", {"token": "kept"}, {"token": "**********"}),
        ("checked", {"word": "kept"}, {"word": "-"}),
        # This form reads back, and is the one that the app's own code has stored.
        ("day", {"on": 740_000}, {"on": 740_000}),
    ],
)
def test_a_mask_is_for_replies_and_is_never_stored(one_site, name, sent, shown):
    client = one_site.serve(one_site.maniflex(Account))
    assert created(client.post("/accounts", json={name: sent}))[name] == shown
    assert data(client.patch("/accounts/1", json={"name": "b"}))[name] == shown
    assert stored(one_site, name) == sent


@pytest.mark.not_mysql
def test_a_value_that_its_class_now_refuses_shows_no_secret_and_is_kept(owned_site, caplog):
    client, old = owned_site.serve(owned_site.maniflex(Account)), {"token": "hush", "remark": "hush"}
    owned_site.sql(
        "INSERT INTO account (name, login, place) VALUES ('a', :login, :place)",
        login=json.dumps(old),
        place='{"city": "Oslo"}',
    )
    for reply in client.get("/accounts/1"), client.patch("/accounts/1", json={"name": "b"}):
        assert "login" not in data(reply)
        assert data(reply)["place"] == {"city": "Oslo"}
    assert stored(owned_site, "login") == old
    assert "Account.login does not fit its class" in caplog.text
    owned_site.sql("INSERT INTO account (name, login) SELECT name, login FROM account")
    caplog.clear()
    assert len(data(client.get("/accounts"))) == 2
    assert caplog.text.count("does not fit its class") == 1


def test_a_marker_inside_a_json_value_is_refused(one_site):
    class Pin(BaseModel):
        digits: Annotated[str, Hidden]

    @dataclass
    class Wallet:
        pins: dict[str, Pin]

    class Owner(new_base(), table=True):
        id: int | None = Field(None, primary_key=True)
        wallet: Wallet | None = Field(None, sa_type=JSON)

    with pytest.raises(ConfigurationError, match=r"Owner\.wallet: Hidden on Pin\.digits protects nothing"):
        one_site.serve(one_site.maniflex(Owner))


def test_a_form_that_the_class_needs_is_kept_beside_a_mask_that_is_not(one_site):
    created(
        one_site.serve(one_site.maniflex(Account)).post("/accounts", json={"visit": {"number": "123456"}})
    )
    assert stored(one_site, "visit") == {"number": "123456", "at": "02/01/2020"}


def test_a_secrets_mask_that_is_sent_back_does_not_replace_it(one_site):
    client, login = one_site.serve(one_site.maniflex(Account)), {"token": "hush", "remark": "a", "port": 1}
    shown = created(client.post("/accounts", json={"login": login, "word": "hush"}))
    assert data(client.patch("/accounts/1", json=shown | {"name": "b"})) == shown | {"name": "b"}
    assert bad_fields(client.patch("/accounts/1", json={"login": shown["login"] | {"port": 2}})) == ["login"]
    assert bad_fields(client.post("/accounts", json=shown)) == ["login", "word"]
    assert (stored(one_site, "login"), one_site.sql("SELECT word FROM account")) == (login, [("hush",)])


def test_a_row_from_the_apps_own_session_is_masked_too(one_site):
    mfx = one_site.maniflex(Account)

    @mfx.action("/first", method="GET")
    def first(ctx):
        return ctx.session.get(Account, 1)

    client = one_site.serve(mfx)
    shown = created(client.post("/accounts", json={"login": {"token": "hush", "port": 1}}))
    assert data(client.get("/first")) == shown


CARD = {"port": 1, "card": "4111111111111234"}


@pytest.mark.parametrize(
    ("kind", "sent"),
    [
        (Served, CARD),
        (OwnType, CARD),
        (Deferred, CARD),
        (Brief, CARD),
        (Holding, {"inner": CARD}),
        (Labelled, CARD),
        (Open, CARD),
    ],
)
def test_any_kind_of_serialiser_shapes_replies_alone(one_site, kind, sent):
    class Account(new_base(), table=True):
        id: int | None = Field(None, primary_key=True)
        value: kind = Field(sa_type=JSON)

    client = one_site.serve(one_site.maniflex(Account))
    shown = created(client.post("/accounts", json={"value": sent}))["value"]
    assert CARD["card"] not in json.dumps(shown)
    assert stored(one_site, "value") == sent
    one_site.sql("UPDATE account SET value = :old", old=json.dumps({"card": CARD["card"]}))
    assert data(client.get("/accounts/1")) == {"id": 1}
