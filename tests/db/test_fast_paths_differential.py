"""The same requests give the same responses and stored rows, with the fast paths on and with them off."""

import enum
import json
import random
from collections import Counter
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated
from uuid import UUID

import pytest
from pydantic import model_validator
from sqlalchemy import JSON, MetaData, select
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Batch,
    DeletionMark,
    Filterable,
    Hidden,
    Immutable,
    Principal,
    Restore,
    Settings,
    Sortable,
    fast_paths,
)
from fastapi_maniflex.auth import APIKeyAuth
from tests.support.harness import Site, new_base

REQUESTS = 250
FAST_PATHS = [name for name in vars(fast_paths) if name.startswith("can_")]


class Rank(enum.StrEnum):
    LOW = "low"
    HIGH = "high"


def build(site, settings):
    base = new_base()

    class Team(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        org: str
        name: Annotated[str, Filterable, Sortable] = Field(max_length=8)
        notes: dict | None = Field(default=None, sa_type=JSON)
        is_deleted: Annotated[bool, DeletionMark] = False
        heroes: list["Hero"] = Relationship(back_populates="team")

    # The client chooses its key. A failed bulk write would use up values of a sequence.
    class Hero(base, table=True):
        code: str = Field(primary_key=True)
        org: str
        name: Annotated[str, Filterable, Sortable] = Field(unique=True)
        age: Annotated[int | None, Filterable, Sortable] = Field(default=None, ge=0)
        rank: Annotated[Rank, Filterable, Sortable] = Rank.LOW
        pay: Decimal = Field(default=Decimal(0), max_digits=8, decimal_places=2)
        speed: float | None = None
        born: Annotated[date | None, Immutable] = None
        seen: Annotated[datetime | None, Filterable] = None
        badge: UUID | None = None
        secret: Annotated[str, Hidden] = "hidden"
        city: str | None = Field(default=None, sa_column_kwargs={"server_default": "Oslo"})
        edited: str | None = Field(default=None, sa_column_kwargs={"onupdate": lambda: "yes"})
        team_id: int | None = Field(default=None, foreign_key="team.id")
        team: Team | None = Relationship(back_populates="heroes")

        @model_validator(mode="after")
        def veterans_join_the_first_team(self):
            if self.age == 90:
                self.team_id = 1
            return self

    mfx = site.maniflex(
        auth=APIKeyAuth({org: Principal(user_id=org, tenant_id=org) for org in "ab"}), settings=settings
    )
    mfx.register(Team, tenant_field="org").use(Restore())
    mfx.register(Hero, tenant_field="org").use(Batch())
    return mfx


# For each field: valid values, then one that is rejected.
HERO_VALUES = {
    "age": [None, 0, 7, 90, -1],
    "rank": ["low", "high", "none"],
    "pay": ["1.50", 12, "0.005"],
    "speed": [None, 0.1, 1e300, "fast"],
    "born": [None, "2000-02-29", "2001-02-29"],
    "seen": [None, "2024-01-01T12:00:00+02:00", "2024-01-01T10:00:00.5Z", "noon"],
    "badge": [None, str(UUID(int=7)), "7"],
    "secret": ["guess", "guess"],
    "city": [None, "Åre", "\x00"],
    "team_id": [None, 1, 2, 3, 999],
}
QUERIES = [
    "",
    "?include=team",
    "?select=name,pay",
    "?filter=age:in:0,7,90&sort=age:desc",
    "?filter=rank:eq:high&filter=name:contains:1&count=false",
    "?filter=seen:gte:2024-01-01T10:00:00Z&limit=2&page=2",
    "?filter=team.name:neq:x&sort=rank:asc",
]


def script(seed):
    """Yield requests as (method, path, body, API key). They do not depend on any response."""
    rng = random.Random(seed)

    def code():
        return f"h{rng.randrange(30)}"

    def changes():
        fields = rng.sample(sorted(HERO_VALUES), rng.randrange(4))
        is_valid = rng.random() < 0.9
        return {name: rng.choice(HERO_VALUES[name][: -1 if is_valid else None]) for name in fields}

    def hero():
        return {"code": code(), "name": f"n{rng.randrange(200)}", **changes()}

    def team():
        return {"name": "t" * rng.randrange(1, 10), "notes": rng.choice([None, {"a": 1}, {"a": True}])}

    for _ in range(REQUESTS):
        team_path = f"/teams/{rng.randrange(1, 5)}"
        shape = rng.choice(QUERIES[:3])
        requests = [
            ("POST", "/teams", team()),
            ("PATCH", team_path, team()),
            ("GET", "/teams?include=heroes&sort=name:desc", None),
            rng.choice([("DELETE", team_path, None), ("POST", f"{team_path}/restore", None)]),
            *[("POST", f"/heroes{shape}", hero())] * 2,
            *[("PATCH", f"/heroes/{code()}{shape}", changes())] * 3,
            ("GET", f"/heroes{rng.choice(QUERIES)}", None),
            (rng.choice(["GET", "GET", "HEAD", "OPTIONS", "PUT", "DELETE"]), f"/heroes/{code()}", None),
            ("POST", f"/heroes/_batch{shape}", {"items": [hero(), hero()]}),
            ("POST", "/heroes/_batch?upsert=code", {"items": [hero(), hero()]}),
            ("PATCH", "/heroes/_batch", {"items": [{"code": code(), **changes()} for _ in range(2)]}),
            ("DELETE", "/heroes/_batch", {"ids": [code()]}),
        ]
        yield *rng.choice(requests), rng.choice([*"a" * 24, *"b" * 5, "unknown", None])


def play(url, mode, seed, settings):
    """Run a script on empty tables. Return each response, and then the rows of each table."""
    with Site(url, mode) as site:
        client = site.serve(build(site, settings))
        responses = []
        for method, path, body, key in script(seed):
            headers = {"x-request-id": "fixed"} | ({"x-api-key": key} if key else {})
            response = client.request(method, path, json=body, headers=headers)
            responses.append(
                (method, path, body, response.status_code, dict(response.headers), response.text)
            )
        tables = MetaData()
        tables.reflect(site.engine)
        with site.engine.connect() as connection:
            rows = {
                name: json.dumps(
                    [*map(list, connection.execute(select(table).order_by(table.c[0])))], default=str
                )
                for name, table in tables.tables.items()
            }
    tables.drop_all(site.engine)
    site.engine.dispose()
    return responses, rows


@pytest.fixture
def taken(monkeypatch):
    """Counts how often each fast path is allowed. It changes no decision."""
    counts = Counter()

    def counting(name, decide):
        def wrapper(*arguments, **options):
            is_allowed = decide(*arguments, **options)
            counts[name] += bool(is_allowed)
            return is_allowed

        return wrapper

    for name in FAST_PATHS:
        monkeypatch.setattr(fast_paths, name, counting(name, getattr(fast_paths, name)))
    return counts


@pytest.mark.parametrize(
    ("mode", "seed"), [("owned", 1), ("owned", 2), ("engine", 3), ("sync", 4), ("async", 5)]
)
def test_fast_paths_change_no_response_and_no_row(database_url, mode, seed, taken):
    slow_responses, slow_rows = play(database_url, mode, seed, Settings(fast_paths=False))
    assert not +taken
    fast_responses, fast_rows = play(database_url, mode, seed, Settings())

    for fast, slow in zip(fast_responses, slow_responses, strict=True):
        assert fast == slow
    assert fast_rows == slow_rows

    statuses = Counter(response[3] for response in fast_responses)
    assert statuses.keys() >= {200, 201, 204, 401, 404, 409, 422}
    assert max(statuses) < 500
    impossible = set()
    if mode != "owned" or database_url.startswith("sqlite"):
        impossible.add("can_autocommit_reads")
    if mode in ("sync", "async"):
        impossible.add("can_call_auth_directly")
    if mode == "async":
        impossible.add("can_commit_inline")
    assert set(+taken) == set(FAST_PATHS) - impossible
