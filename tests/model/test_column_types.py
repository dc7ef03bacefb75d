import enum
import json
import uuid
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Network
from pathlib import Path
from typing import Annotated, Any, Literal

import pytest
from pydantic import AwareDatetime, BaseModel, EmailStr, HttpUrl, NaiveDatetime, SecretStr
from sqlalchemy import JSON, BigInteger, Column, Computed, DateTime, Integer, SmallInteger, String, Text, func
from sqlalchemy import Enum as SqlEnum
from sqlalchemy.dialects.postgresql import ARRAY, INET, JSONB
from sqlalchemy.types import TypeDecorator
from sqlmodel import Field

from fastapi_maniflex import Filterable
from tests.support.harness import Site, bad_fields, column, created, data, error, new_base

Base = new_base()


class Size(enum.IntEnum):
    SMALL = 1
    LARGE = 2


class Colour(enum.StrEnum):
    RED = "red"


class Address(BaseModel):
    city: str
    since: date | None = None


class Csv(TypeDecorator):
    impl = Text
    cache_ok = True

    def process_bind_param(self, value, dialect):
        if value and any("," in item for item in value):
            raise ValueError("no commas")
        return None if value is None else ",".join(value)

    def process_result_value(self, value, dialect):
        return None if value is None else value.split(",")


class Sample(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    text: str | None = None
    short: str | None = Field(default=None, sa_type=String(3))
    whole: int | None = None
    small: int | None = Field(default=None, sa_type=SmallInteger)
    big: int | None = Field(default=None, sa_type=BigInteger)
    real: float | None = None
    flag: bool | None = None
    money: Decimal | None = Field(default=None, max_digits=20, decimal_places=4)
    ratio: Decimal | None = None
    moment: datetime | None = None
    # SQLModel before 0.0.45 has no column for these two, and these are the ones that it has had since.
    aware: AwareDatetime | None = None
    naive: NaiveDatetime | None = None
    zoned: datetime | None = Field(default=None, sa_type=DateTime(timezone=True))
    unzoned: datetime | None = Field(default=None, sa_type=DateTime())
    day: date | None = None
    clock: time | None = None
    span: timedelta | None = None
    guid: uuid.UUID | None = None
    guid_as_text: uuid.UUID | None = Field(default=None, sa_type=String(36))
    blob: bytes | None = None
    size: Size | None = None
    size_as_number: Size | None = Field(default=None, sa_type=Integer)
    colour_as_text: Colour | None = Field(default=None, sa_type=String)
    grade: str | None = Field(default=None, sa_type=SqlEnum("a", "b", name="grade"))
    side: Literal["left", "right"] | None = Field(default=None, sa_type=String)
    email: EmailStr | None = None
    host: IPv4Address | None = None
    network: IPv6Network | None = None
    path: Path | None = None
    url: HttpUrl | None = Field(default=None, sa_type=String)
    secret: SecretStr | None = Field(default=None, sa_type=String)
    document: dict[str, Any] | None = Field(default=None, sa_type=JSON)
    address: Address | None = Field(default=None, sa_type=JSON)
    words: list[str] | None = Field(default=None, sa_type=Csv)


class Made(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    side: int = 2
    area: int | None = Field(default=None, sa_column=Column(Integer, Computed("side * side", persisted=True)))
    at: Annotated[datetime | None, Filterable] = Field(
        default=None, sa_column=Column(DateTime(timezone=True), server_default=func.now(), nullable=False)
    )
    rank: int | None = 9
    label: str | None = Field(default=None, sa_column_kwargs={"server_default": "none"})


GUID = "3f0e7b1c-5a52-4d0b-9a57-0c6f6f1a2b3c"
# The field, what is sent, and what comes back if that is different.
ROUND_TRIPS = [
    ("text", "O'Brien; -- 🐴", ...),
    ("short", "abc", ...),
    ("whole", -(2**31), ...),
    ("big", 2**63 - 1, ...),
    ("real", 0.1234567890123456, ...),
    ("flag", False, ...),
    ("money", "1234.5", "1234.5000"),
    ("ratio", "0.25", ...),
    ("moment", "2024-03-01T12:00:00", "2024-03-01T12:00:00Z"),
    ("aware", "2024-03-01T12:00:00.5", "2024-03-01T12:00:00.500000Z"),
    ("naive", "2024-03-01T12:00:00+02:00", "2024-03-01T10:00:00"),
    ("zoned", "2024-03-01T12:00:00+02:00", "2024-03-01T10:00:00Z"),
    ("unzoned", "2024-03-01T12:00:00-02:00", "2024-03-01T14:00:00"),
    ("day", "2024-02-29", ...),
    ("clock", "23:59:01", ...),
    ("span", "P1DT2H", ...),
    ("guid", GUID, ...),
    ("guid_as_text", GUID, ...),
    ("size", 2, ...),
    ("size_as_number", 2, ...),
    ("colour_as_text", "red", ...),
    ("grade", "b", ...),
    ("side", "left", ...),
    ("email", "ann@example.com", ...),
    ("host", "192.0.2.1", ...),
    ("network", "2001:db8::/32", ...),
    ("path", "a/b.txt", ...),
    ("url", "https://example.com/a", ...),
]
UNFILTERED = [
    ("blob", "/wD+gA==", ...),
    ("secret", "hunter2", "**********"),
    ("document", {"a": [1, 0.12345678901234568, None, {"b": "é"}]}, ...),
    ("address", {"city": "Oslo", "since": "2020-01-01"}, ...),
    ("words", ["a", "b"], ...),
]
UNSTORABLE = [
    ("text", "a\x00"),
    ("short", "abcd"),
    ("whole", 2**63),
    ("big", -(2**63) - 1),
    ("real", "NaN"),
    ("real", "inf"),
    ("money", "0.00001"),
    ("money", "1e16"),
    ("ratio", "1e9999"),
    ("ratio", "NaN"),
    ("moment", "0001-01-01T00:00:00+05:00"),
    ("naive", "9999-12-31T23:00:00-05:00"),
    ("clock", "10:00:00+01:00"),
    ("span", "P9999999D"),
    ("blob", "not base64!"),
    ("size", "LARGE"),
    ("grade", "c"),
    ("document", {"a": ["\x00"]}),
    ("document", {"\x00": 1}),
]


@pytest.fixture
def client(site):
    mfx = site.maniflex(Made)
    mfx.register(Sample, fields={name: [Filterable] for name in Sample.model_fields})
    return site.serve(mfx)


def test_every_type_reads_back_the_same_after_create_and_update(client):
    sent = {name: value for name, value, _ in ROUND_TRIPS + UNFILTERED}
    expected = {name: value if back is ... else back for name, value, back in ROUND_TRIPS + UNFILTERED}
    empty = created(client.post("/samples", json={}))
    assert set(empty.values()) == {1, None}
    assert created(client.post("/samples", json=sent)) == empty | expected | {"id": 2}
    assert data(client.patch("/samples/1", json=sent)) == data(client.get("/samples/1")) == empty | expected
    assert data(client.patch("/samples/1", json=dict.fromkeys(sent))) == empty


def test_every_type_can_be_filtered_by_what_was_sent(client):
    created(client.post("/samples", json={name: value for name, value, _ in ROUND_TRIPS + UNFILTERED}))
    created(client.post("/samples", json={"document": None}))
    for name, value, _ in ROUND_TRIPS:
        spelled = value if isinstance(value, str) else json.dumps(value)
        for operator in ("eq", "in"):
            assert column(
                client.get("/samples", params={"filter": f"{name}:{operator}:{spelled}"}), "id"
            ) == [1], name
    for name, *_ in ROUND_TRIPS + UNFILTERED:
        assert column(client.get("/samples", params={"filter": f"{name}:is_null"}), "id") == [2], name


def test_a_value_that_its_column_cannot_hold_is_named(client, site):
    created(client.post("/samples", json={}))
    for name, value in UNSTORABLE:
        assert bad_fields(client.post("/samples", json={name: value})) == [name], value
        assert bad_fields(client.patch("/samples/1", json={name: value})) == [name], value
    error(client.post("/samples", json={"words": ["a,b"]}), 422)
    assert site.count("sample") == 1


def test_integer_width_is_the_databases_own(client, site):
    response = client.post("/samples", json={"whole": 2**31, "small": 2**15})
    if site.is_sqlite:
        assert created(response)["whole"] == 2**31
    else:
        assert bad_fields(response) == ["small", "whole"]
    assert data(client.get(f"/samples?filter=whole:gt:{2**40}")) == []


@pytest.mark.parametrize("spelled", ['"123456789012345.6789"', "123456789012345.6789"])
def test_a_long_decimal_is_kept_whole_or_refused(client, site, spelled):
    response = client.post(
        "/samples", content=f'{{"money": {spelled}}}', headers={"Content-Type": "application/json"}
    )
    if site.is_sqlite:
        assert "SQLite" in error(response, 422)["details"][0]["message"]
        return
    assert created(response)["money"] == "123456789012345.6789"
    assert column(client.get("/samples?filter=money:eq:123456789012345.6789"), "id") == [1]
    assert column(client.get("/samples?filter=money:eq:123456789012345.67891"), "id") == []


def test_a_json_value_that_python_calls_equal_is_still_written(client):
    created(client.post("/samples", json={"document": {"on": 1}}))
    assert data(client.patch("/samples/1", json={"document": {"on": True}}))["document"]["on"] is True


def test_operators_that_a_type_lacks_are_refused(client):
    for text in ("document:eq:1", "whole:contains:1", "flag:gt:true", "size:like:1", "blob:gt:YQ=="):
        assert "does not apply" in error(client.get("/samples", params={"filter": text}), 400)["message"]


def test_values_made_by_the_database_come_back(client):
    row = created(client.post("/mades", json={"side": 3, "area": 1}))
    assert (row["area"], row["rank"], row["label"]) == (9, 9, "none")
    assert data(client.patch("/mades/1", json={"side": 4}))["area"] == 16
    # SQLite spells its own clock without the microseconds that SQLAlchemy adds.
    for operator, found in {
        "eq": [1],
        "in": [1],
        "gte": [1],
        "lte": [1],
        "gt": [],
        "lt": [],
        "neq": [],
    }.items():
        assert column(client.get(f"/mades?filter=at:{operator}:{row['at']}"), "id") == found, operator


def test_an_explicit_null_beats_a_default(client):
    row = created(client.post("/mades", json={"rank": None, "label": None}))
    assert (row["rank"], row["label"]) == (None, None)
    assert bad_fields(client.post("/mades", json={"at": None})) == ["at"]


@pytest.mark.parametrize("mode", ["owned", "async"])
def test_postgresql_types(postgres_url, mode):
    class Special(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        numbers: Annotated[list[int], Filterable] = Field(sa_type=ARRAY(Integer))
        settings: Annotated[dict, Filterable] = Field(sa_type=JSONB)
        host: Annotated[IPv4Address, Filterable] = Field(sa_type=INET)
        name: str = Field(default="", index=True)

    with Site(postgres_url, mode) as site:
        client = site.serve(site.maniflex(Special))
        body = {"numbers": [1, 2], "settings": {"a": 1}, "host": "192.0.2.1", "name": ""}
        assert created(client.post("/specials", json=body)) == {"id": 1, **body}
        assert column(client.get("/specials?filter=host:eq:192.0.2.1&filter=settings:not_null"), "id") == [1]
        error(client.get("/specials?filter=host:eq:nonsense"), 400)
        error(client.post("/specials", json=body | {"numbers": [2**40]}), 422)
        too_long_to_index = "".join(uuid.uuid4().hex for _ in range(400))
        error(client.post("/specials", json=body | {"name": too_long_to_index}), 422)


@pytest.mark.parametrize("name", ["host", "network"])
def test_a_boolean_is_not_an_address(one_site, name):
    client = one_site.serve(one_site.maniflex(Sample))
    assert bad_fields(client.post("/samples", json={name: True})) == [name]
