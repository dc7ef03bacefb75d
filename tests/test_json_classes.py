"""JSON columns that are typed with the app's own classes."""

import json
from dataclasses import dataclass
from datetime import date
from typing import Annotated

import pydantic
import pytest
from pydantic import BaseModel, PlainSerializer, SecretStr, field_serializer, model_serializer
from sqlmodel import JSON, Field

from fastapi_maniflex import ConfigurationError, Hidden
from tests.harness import created, data, new_base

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


class Place(BaseModel):
    town: str


class Account(Base, table=True):
    id: int | None = Field(None, primary_key=True)
    name: str = ""
    login: Login | None = Field(None, sa_type=JSON)
    cards: list[Card] | None = Field(None, sa_type=JSON)
    blank: Blank | None = Field(None, sa_type=JSON)
    plain: Plain | None = Field(None, sa_type=JSON)
    checked: Checked | None = Field(None, sa_type=JSON)
    day: Day | None = Field(None, sa_type=JSON)
    place: Place | None = Field(None, sa_type=JSON)


def stored(site, name):
    return json.loads(site.sql(f"SELECT CAST({name} AS TEXT) FROM account")[0][0])


@pytest.mark.parametrize(
    ("name", "sent", "shown"),
    [
        ("cards", [{"number": "4111111111111234"}], [{"number": "1234"}]),
        ("blank", {"word": "kept"}, {"word": "-"}),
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
