import asyncio
import threading
from typing import Annotated

import pytest
from passlib.context import CryptContext
from pydantic import SecretStr
from sqlmodel import Field, Text

from fastapi_maniflex import ConfigurationError, Step, WriteOnly
from fastapi_maniflex.auth import HashField, Passwords
from tests.support.harness import bad_fields, created, data, new_base, recorded_statements

Base = new_base()
QUICK = Passwords(rounds=1, memory_cost=64)


class Account(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = ""
    password: Annotated[str, WriteOnly] = Field(
        default="unset-yet", min_length=8, max_length=80, sa_type=Text
    )
    pin: Annotated[SecretStr | None, WriteOnly] = Field(default=None, sa_type=Text)
    short: Annotated[str, WriteOnly] = Field(default="", max_length=40)


def verifies(site, password, column="password", key=1):
    return asyncio.run(
        QUICK.verify(password, site.sql(f"SELECT {column} FROM account WHERE id = {key}")[0][0])
    )


def test_a_password_is_validated_and_then_stored_as_a_hash(site):
    client = site.serve(site.maniflex(Account).use(HashField("password", QUICK), HashField("pin", QUICK)))
    assert bad_fields(client.post("/accounts", json={"password": "short"})) == ["password"]
    assert created(client.post("/accounts", json={"password": "first one", "pin": "1234"})) == {
        "id": 1,
        "name": "",
    }
    assert site.sql("SELECT password FROM account")[0][0].startswith("$argon2id$")
    data(client.patch("/accounts/1", json={"name": "Ann"}))
    assert verifies(site, "first one") and verifies(site, "1234", "pin")
    data(client.patch("/accounts/1", json={"password": "second one", "pin": None}))
    assert verifies(site, "second one") and not verifies(site, "first one") and not verifies(site, "", "pin")
    created(client.post("/accounts", json={}))
    assert not verifies(site, "unset-yet", key=2)


def test_hashing_is_off_the_event_loop_and_before_any_statement(owned_site, monkeypatch):
    client = owned_site.serve(owned_site.maniflex(Account).use(HashField("password", QUICK)))
    real, seen = CryptContext.hash, []

    def spy(*arguments):
        seen.append((threading.current_thread().name.startswith("maniflex-hash"), len(statements)))
        return real(*arguments)

    monkeypatch.setattr(CryptContext, "hash", spy)
    for method, url in ("POST", "/accounts"), ("PATCH", "/accounts/1"):
        with recorded_statements() as statements:
            assert client.request(method, url, json={"password": "long enough"}).is_success
    assert seen == [(True, 0), (True, 0)]


def test_what_hooks_and_the_repository_write_is_hashed_too(one_site):
    mfx = one_site.maniflex(Account).use(HashField("password", QUICK))

    @mfx.before(Step.DB)
    async def write(ctx):
        ctx.body["password"] = "from a hook"
        for password in "created in code", "to be changed":
            account = await ctx.repo(Account).create({"password": password})
        await ctx.repo(Account).update(account.id, {"password": "updated in code"})

    created(one_site.serve(mfx).post("/accounts", json={}))
    for key, password in enumerate(["created in code", "updated in code", "from a hook"], start=1):
        assert verifies(one_site, password, key=key)


def test_bcrypt_refuses_what_it_would_cut_short(one_site):
    client = one_site.serve(
        one_site.maniflex(Account).use(HashField("password", Passwords("bcrypt", rounds=4)))
    )
    created(client.post("/accounts", json={"password": "x" * 72}))
    assert one_site.sql("SELECT password FROM account")[0][0].startswith("$2b$04$")
    assert verifies(one_site, "x" * 72) and not verifies(one_site, "x" * 73)
    assert bad_fields(client.patch("/accounts/1", json={"password": "é" * 37})) == ["password"]


@pytest.mark.parametrize("password", ["", "x" * 5000, "\ud800", "\x00"])
@pytest.mark.parametrize("hashed", [None, "", "plain", "$argon2id$broken"])
def test_verifying_nonsense_is_false(password, hashed):
    assert asyncio.run(QUICK.verify(password, hashed)) is False


@pytest.mark.parametrize(
    ("name", "message"),
    [("name", "could read the hash"), ("short", "128 characters"), ("pasword", "did you mean")],
)
def test_a_field_that_cannot_hold_a_hash_stops_start_up(one_site, name, message):
    mfx = one_site.maniflex()
    mfx.register(Account).use(HashField(name, QUICK))
    with pytest.raises(ConfigurationError, match=message):
        one_site.serve(mfx)


def test_a_feature_that_suits_no_model_stops_start_up(one_site):
    with pytest.raises(ConfigurationError, match="HashField suits none"):
        one_site.serve(one_site.maniflex(Account).use(HashField("pasword", QUICK)))
