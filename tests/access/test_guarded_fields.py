"""Fields that a caller, or the repository, may not simply read or write."""

from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import computed_field
from sqlmodel import Field

from fastapi_maniflex import HasRole, ReadableBy, WritableBy
from tests.support.harness import bad_fields, by_headers, data, error, new_base


class Wallet(new_base(), table=True):
    id: int | None = Field(None, primary_key=True)
    org: str = "a"
    balance: Decimal = Field(Decimal(0), max_digits=6, decimal_places=2)
    seal: Annotated[bytes, WritableBy(HasRole("admin"))] = b"\x01\x02"

    @computed_field
    @property
    def is_empty(self) -> Annotated[bool, ReadableBy(HasRole("admin"))]:
        return not self.balance


@pytest.fixture
def client(one_site):
    mfx = one_site.maniflex(auth=by_headers, camel_case=True)
    wallets = mfx.register(Wallet, tenant_field="org")

    @wallets.action("/{id}/set")
    async def assign(ctx, values: dict, unscoped: bool = False) -> Wallet:
        repo = ctx.repo(Wallet)
        return await (repo.unscoped() if unscoped else repo).update(ctx.key, values)

    @wallets.action("/{id}/top-up")
    async def top_up(ctx) -> Wallet:
        return await ctx.repo(Wallet).increment(ctx.key, "balance", 0.1, maximum=Decimal("0.1"))

    client = one_site.serve(mfx)
    one_site.add(Wallet())
    return client


def test_a_reply_can_be_sent_back(client):
    row = data(client.get("/wallets/1"))
    assert data(client.patch("/wallets/1", json=row | {"is_empty": 1, "isEmpty": 1})) == row
    for other in "AQM=", "!":
        assert bad_fields(client.patch("/wallets/1", json={"seal": other}), 403) == ["seal"]


def test_the_repository_refuses_to_move_a_row_rather_than_pass_over_it(client):
    assert data(client.post("/wallets/1/set", json={"id": 1, "org": "a", "balance": 2}))["balance"] == "2.00"
    assert bad_fields(client.post("/wallets/1/set", json={"id": 2, "org": "b"})) == ["id", "org"]
    assert data(client.post("/wallets/1/set?unscoped=true", json={"org": "b"}))["org"] == "b"


def test_an_increment_from_zero_may_reach_its_bound(client):
    assert data(client.post("/wallets/1/top-up"))["balance"] == "0.10"
    error(client.post("/wallets/1/top-up"), 409, "OUT_OF_RANGE")
