"""A secret's mask that comes back in a body changes nothing, or is refused. It is never stored."""

import json
from datetime import datetime
from typing import Annotated, TypeVar

import pydantic
import pytest
from pydantic import BaseModel, Secret, SecretStr, field_serializer, field_validator, model_validator
from sqlmodel import JSON, Field, String
from typing_extensions import TypeAliasType

from fastapi_maniflex import Batch, HasRole, Immutable, ReadableBy, WritableBy, WriteOnly
from tests.support.harness import bad_fields, by_headers, created, data, new_base

MASK, ADMIN = "**********", {"X-Role": "admin"}
T = TypeVar("T")
Pairs = TypeAliasType("Pairs", list[tuple[T, SecretStr]], type_params=(T,))


class Dots(Secret[str]):
    def _display(self):
        return "..."


class Hook(BaseModel):
    token: SecretStr
    scopes: set[str]
    until: datetime
    remark: str | None = None

    @field_serializer("token", when_used="json")
    def last_two(self, token):
        return "~" + token.get_secret_value()[-2:]


class Login(BaseModel):
    user: str
    key: SecretStr
    token: Dots = pydantic.Field(alias="apiToken")


class Key(new_base(), table=True):
    id: int | None = Field(None, primary_key=True)
    code: str = Field(unique=True)
    hashed: SecretStr | None = Field(None, sa_type=String)
    long: SecretStr | None = Field(None, sa_type=String(100), min_length=16)
    fixed: Annotated[SecretStr | None, Immutable] = Field(None, sa_type=String)
    guarded: Annotated[SecretStr | None, WritableBy(HasRole("admin"))] = Field(None, sa_type=String)
    login: Login | None = Field(None, sa_type=JSON)
    pairs: Pairs[int] | None = Field(None, sa_type=JSON)
    hooks: list[Hook] | None = Field(None, sa_type=JSON)

    @model_validator(mode="before")
    @classmethod
    def renamed(cls, body):
        return body | {"guarded": body["older"]} if "older" in body else body

    @field_validator("code")
    @classmethod
    def lowered(cls, code):
        return code.lower()

    @field_validator("hashed")
    @classmethod
    def hash(cls, word):
        return word and SecretStr(f"hash of {word.get_secret_value()}")


LOGIN = {"user": "root", "key": "old", "apiToken": "old"}
ROW = {
    "code": "a",
    "hashed": "h",
    "long": "l" * 16,
    "fixed": "f",
    "guarded": "g",
    "login": LOGIN,
    "pairs": [[1, "p"]],
}


def serve(site, **options):
    mfx = site.maniflex(auth=by_headers)
    mfx.register(Key, **options).use(Batch())
    client = site.serve(mfx)
    return client, created(client.post("/keys", json=ROW, headers=ADMIN))


def test_a_reply_that_is_sent_back_changes_no_secret(one_site):
    client, shown = serve(one_site)
    before = one_site.sql("SELECT * FROM key")
    assert shown["login"] == {"user": "root", "key": MASK, "apiToken": "..."}
    assert data(client.patch("/keys/1", json=shown)) == shown
    assert data(client.patch("/keys/_batch", json={"items": [shown]})) == [shown]
    assert data(client.post("/keys/_batch?upsert=code", json={"items": [{"code": "A", "fixed": MASK}]})) == [
        shown
    ]
    assert one_site.sql("SELECT * FROM key") == before


@pytest.mark.parametrize("change", [{"key": "new"}, {"apiToken": "new"}, {"user": "bo"}])
def test_a_change_beside_a_mask_is_refused_rather_than_lost(one_site, change):
    client, shown = serve(one_site)
    assert bad_fields(client.patch("/keys/1", json={"login": shown["login"] | change})) == ["login"]
    data(client.patch("/keys/1", json={"login": LOGIN | change}))
    assert json.loads(one_site.sql("SELECT CAST(login AS TEXT) FROM key")[0][0]) == LOGIN | change


@pytest.mark.parametrize("marker", [WriteOnly, ReadableBy(HasRole("admin"))])
def test_a_mask_confirms_no_guess_at_what_the_caller_cannot_read(one_site, marker):
    client, _ = serve(one_site, fields={"login": [marker]})
    guess = {"user": "root", "key": MASK, "apiToken": "..."}
    assert bad_fields(client.patch("/keys/1", json={"login": guess})) == ["login"]


def test_a_reply_may_come_back_in_the_clients_own_spelling(one_site):
    client, _ = serve(one_site)
    hooks = [{"token": f"hush{n}", "scopes": [*"abc"], "until": "2030-01-01T00:00:00Z"} for n in (11, 22)]
    shown = data(client.patch("/keys/1", json={"hooks": hooks}))["hooks"]
    before = one_site.sql("SELECT * FROM key")
    respelled = [
        {"token": each["token"], "scopes": each["scopes"][::-1], "until": "2030-01-01T00:00:00.000+00:00"}
        for each in shown
    ]
    assert data(client.patch("/keys/1", json={"hooks": respelled}))["hooks"] == shown
    assert bad_fields(client.patch("/keys/1", json={"hooks": shown[1:]})) == ["hooks"]
    assert one_site.sql("SELECT * FROM key") == before


def test_a_mask_that_only_validation_reveals_is_refused(one_site):
    client, _ = serve(one_site)
    assert bad_fields(client.patch("/keys/1", json={"older": MASK}, headers=ADMIN)) == ["guarded"]
    assert bad_fields(client.post("/keys", json={"code": "b", "login": LOGIN | {"apiToken": "..."}})) == [
        "login"
    ]
