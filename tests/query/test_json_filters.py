from typing import Annotated

import pytest
from pydantic import BaseModel, SecretStr
from pydantic import Field as PydanticField
from sqlalchemy import ARRAY, JSON, Integer
from sqlalchemy.dialects.postgresql import JSONB
from sqlmodel import Field

from fastapi_maniflex import Filterable
from tests.support.harness import Site, column, created, error, new_base

Base = new_base()


class Login(BaseModel):
    user_name: str = PydanticField(default="", serialization_alias="userName")
    token: SecretStr | None = None
    pin: str = PydanticField(default="", exclude=True)


class Device(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    specs: Annotated[dict | None, Filterable] = Field(default=None, sa_type=JSON)
    tags: Annotated[list | None, Filterable] = Field(
        default=None, sa_type=JSON().with_variant(JSONB, "postgresql")
    )
    login: Annotated[Login | None, Filterable] = Field(default=None, sa_type=JSON)
    keys: Annotated[list[SecretStr] | None, Filterable] = Field(default=None, sa_type=JSON)
    other: dict | None = Field(default=None, sa_type=JSON)


class Grid(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    cells: Annotated[list[int], Filterable] = Field(sa_type=ARRAY(Integer))


ROWS = [
    {
        "specs": {"size": 10, "os": "Linux", "on": True, "box": {"w": 2.5, "ports": ["usb"]}},
        "tags": ["a", "é", 1],
    },
    {"specs": {"size": 9.0, "os": "10", "on": False, "big": 2**60 + 1}, "tags": ["ab", "1", True, ["a"]]},
    {
        "specs": {"size": "10", "os": None, "on": 1, "box": "usb"},
        "tags": [],
        "login": {"user_name": "ann", "token": "t"},
    },
    {},
]
MATCHES = {
    "specs.os:eq:Linux": [1],
    "specs.os:neq:Linux": [2],
    "specs.os:contains:LIN": [1],
    "specs.os:in:Linux,10": [1, 2],
    "specs.os:gt:A": [1],
    "specs.os:is_null": [3, 4],
    "specs.size:eq:10": [1, 3],
    "specs.size:eq:9": [2],
    "specs.size:not_in:9,x": [1, 3],
    "specs.size:gt:9": [1],
    "specs.size:between:1,1e2": [1, 2],
    f"specs.big:eq:{2**60 + 1}": [2],
    f"specs.big:eq:{2**60}": [],
    f"specs.size:lt:{10**90}": [1, 2],
    "specs.on:eq:true": [1],
    "specs.on:eq:1": [3],
    "specs.box:not_null": [1, 3],
    "specs.box:contains:usb": [3],
    "specs.box.w:lte:2.5": [1],
    "specs.box.ports:has:usb": [1],
    "specs.box:has:usb": [],
    "specs:has:Linux": [],
    "specs:is_null": [4],
    "tags:has:a": [1],
    "tags:has:é": [1],
    "tags:has:1": [1, 2],
    "tags:has:true": [2],
    'tags:has:"]': [],
    "tags.0:eq:a": [1],
    "login.userName:eq:ann": [3],
}


def test_keys_and_list_items_match_alike_on_both_databases(site):
    client = site.serve(site.maniflex(Device))
    for row in ROWS:
        created(client.post("/devices", json=row))
    assert {
        text: column(client.get("/devices", params={"filter": text}), "id") for text in MATCHES
    } == MATCHES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("specs.a'b:eq:x", "not a key that can be named"),
        ("specs.:eq:x", "not a key that can be named"),
        ("specs" + ".a" * 9 + ":eq:x", "at most 8 keys"),
        ("specs.a:eq:\0", "NUL"),
        ("specs:eq:x", "does not apply"),
        ("other.a:eq:x", "no filterable field"),
        ("login.token:starts_with:t", "has no key 'token'"),
        ("login.pin:eq:1", "has no key 'pin'"),
        ("keys:has:k", "does not apply"),
    ],
)
def test_a_bad_or_secret_key_is_400(one_site, text, cause):
    client = one_site.serve(one_site.maniflex(Device))
    assert cause in error(client.get("/devices", params={"filter": text}), 400)["message"]


@pytest.mark.parametrize("mode", ["owned", "async"])
def test_an_array_column_is_asked_for_an_item(postgres_url, mode):
    with Site(postgres_url, mode) as site:
        client = site.serve(site.maniflex(Grid))
        site.add(Grid(cells=[1, 2]), Grid(cells=[12]))
        assert column(client.get("/grids?filter=cells:has:2"), "id") == [1]
        for value in "x", 2**40:
            error(client.get(f"/grids?filter=cells:has:{value}"), 400)
