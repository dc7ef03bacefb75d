"""`Schemas(read=, list=, page=)`: the app's own response classes decide what leaves."""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Optional

import pytest
from fastapi_pagination import LimitOffsetPage, Page
from jsonschema import validate
from pydantic import BaseModel, ConfigDict, SecretStr, computed_field, field_serializer
from pydantic import Field as PydanticField
from pydantic.alias_generators import to_camel
from sqlalchemy import JSON, func
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Aggregate,
    Batch,
    ConfigurationError,
    Export,
    Expression,
    Filterable,
    HasRole,
    History,
    ReadableBy,
    RouteOptions,
    Schemas,
    Searchable,
    Sortable,
    Style,
    search_router,
)
from fastapi_maniflex.admin import admin_router
from fastapi_maniflex.events import Emit, MemoryBus
from fastapi_maniflex.mcp import McpTools, mcp_router
from fastapi_maniflex.realtime import realtime_router
from fastapi_maniflex.resolvespec import resolvespec_router
from tests.support.harness import by_headers, created, data, error, new_base, recorded_statements
from tests.support.openapi import conforming

Base = new_base()


class Team(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: Annotated[str, Filterable]
    budget: Annotated[str, Filterable, Sortable] = "secret-budget"
    heroes: list["Hero"] = Relationship(back_populates="team")


class Hero(Base, table=True):
    id: Annotated[int | None, Sortable] = Field(default=None, primary_key=True)
    name: Annotated[str, Filterable, Sortable, Searchable]
    real_name: Annotated[str, Filterable, Sortable, Searchable] = "secret-name"
    org: str = "a"
    team_id: int | None = Field(default=None, foreign_key="team.id")
    team: Optional[Team] = Relationship(back_populates="heroes")  # noqa: UP045


class HeroPublic(BaseModel):
    id: int
    name: str


class TeamPublic(BaseModel):
    id: int
    name: str


class HeroWithTeam(HeroPublic):
    team: TeamPublic | None = None


class TeamWithHeroes(TeamPublic):
    heroes: list[HeroWithTeam]

    @computed_field
    def size(self) -> int:
        return len(self.heroes)


def add_rows(site):
    site.add(Team(id=1, name="Red"), Team(id=2, name="Blue"))
    site.add(*(Hero(name=f"h{n}", team_id=1 + n % 2, org="ab"[n == 4]) for n in range(5)))


def test_nested_classes_are_loaded_within_scopes_with_one_statement_each(site):
    mfx = site.maniflex(auth=by_headers)
    mfx.register(Hero, tenant_field="org").use(Schemas(read=HeroWithTeam, list=HeroPublic))
    mfx.register(Team).use(Schemas(read=TeamWithHeroes), Style(envelope=False))
    client = conforming(site.serve(mfx))
    add_rows(site)
    with recorded_statements() as statements:
        red, _ = client.get("/teams").json()
    assert len([each for each in statements if "FROM team" in each or "FROM hero" in each]) == 3
    team = {"id": 1, "name": "Red"}
    heroes = [{"id": 1, "name": "h0", "team": team}, {"id": 3, "name": "h2", "team": team}]
    assert red == team | {"size": 2, "heroes": heroes}
    assert data(client.get("/heroes?limit=1")) == [{"id": 1, "name": "h0"}]
    assert created(client.post("/heroes", json={"name": "new", "team_id": 1}))["team"] == team
    assert data(client.patch("/heroes/1", json={"team_id": None}))["team"] is None
    for query in "/heroes?include=team", "/heroes/1?include=team.heroes", "/heroes/1?select=id":
        error(client.get(query), 400)


def test_a_nested_model_that_the_caller_may_not_read_is_empty(one_site):
    mfx = one_site.maniflex(auth=by_headers)
    mfx.register(Hero, access=HasRole("admin"))
    mfx.register(Team).use(Schemas(read=TeamWithHeroes))
    client = conforming(one_site.serve(mfx))
    add_rows(one_site)
    assert data(client.get("/teams/1")) == {"id": 1, "name": "Red", "size": 0, "heroes": []}
    assert data(client.get("/teams/1", headers={"X-Role": "admin"}))["size"] == 3
    error(client.get("/teams/1?include=heroes"), 403)


def test_no_output_shows_a_field_outside_the_read_class(owned_site):
    # The MCP SDK cannot be installed beside the oldest pydantic that the library supports.
    pytest.importorskip("mcp")
    site = owned_site
    bus = MemoryBus()
    mfx = site.maniflex(auth=by_headers)
    heroes = mfx.register(Hero).use(History(), Export(), Aggregate(), Batch(), Emit(bus), McpTools())
    heroes.use(Schemas(read=HeroWithTeam))
    mfx.register(Team, operations=[])
    heroes.action("/{id}/show", method="GET", name="show")(lambda ctx: ctx.stored)
    app = site.app(mfx)
    app.include_router(search_router(mfx))
    app.include_router(realtime_router(mfx, bus))
    app.include_router(admin_router(mfx, auth=by_headers), prefix="/admin")
    app.include_router(resolvespec_router(mfx), prefix="/rs")
    app.include_router(mcp_router(mfx), prefix="/mcp")
    client = site.serve(app)
    site.add(Team(id=1, name="Red"))

    def call(method, **params):
        return client.post("/mcp", json={"jsonrpc": "2.0", "id": 1, "method": method, "params": params})

    with client.websocket_connect("/ws") as socket:
        socket.send_json({"op": "subscribe", "patterns": ["*"]})
        socket.receive_json()
        hero = created(client.post("/heroes", json={"name": "Rusty", "team_id": 1}))
        assert socket.receive_json()["data"]["data"] == {"id": 1, "name": "Rusty"}
    assert client.get("/heroes/export?include=team").text.split() == [
        "\ufeffid,name,team.id,team.name",
        "1,Rusty,1,Red",
    ]
    assert data(client.get("/heroes/1/show")) == hero
    assert data(client.patch("/heroes/_batch", json={"items": [{"id": 1}]})) == [hero]
    tool_result = call("tools/call", name="heroes_get", arguments={"id": 1, "include": ["team"]})
    tools = {tool["name"]: tool for tool in call("tools/list").json()["result"]["tools"]}
    validate(tool_result.json()["result"]["structuredContent"], tools["heroes_get"]["outputSchema"])
    responses = [
        tool_result,
        call("tools/call", name="heroes_list", arguments={"select": ["name"]}),
        client.post("/rs/heroes", json={"operation": "read", "options": {"preload": [{"relation": "team"}]}}),
        *map(client.get, ["/heroes/1/history", "/admin/heroes", "/admin/heroes/1", "/search?q=rusty"]),
    ]
    assert [("Rusty" in each.text, "secret-" in each.text) for each in responses] == [(True, False)] * 7
    assert data(client.get("/heroes?q=secret")) == data(client.get("/search?q=secret")) == []
    assert len(data(client.get("/heroes?filter=team.name:eq:Red"))) == 1
    assert "team.budget" not in client.get("/openapi.json").text + call("tools/list").text
    preload = {"relation": "team", "filters": [{"column": "budget", "operator": "eq", "value": "x"}]}
    assert (
        client.post("/rs/heroes", json={"operation": "read", "options": {"preload": [preload]}}).status_code
        == 400
    )
    aggregate = '/aggregate?spec={"group_by":["real_name"]}'
    for query in "?filter=real_name:starts_with:s", "?sort=real_name", "?sort=team.budget", aggregate:
        error(client.get(f"/heroes{query}"), 400)


def test_an_include_has_the_related_models_read_class(one_site):
    mfx = one_site.maniflex(Team)
    mfx.register(Hero).use(Schemas(read=HeroWithTeam))
    client = conforming(one_site.serve(mfx))
    add_rows(one_site)
    first = data(client.get("/teams/1?include=heroes"))["heroes"][0]
    assert first == {"id": 1, "name": "h0", "team": {"id": 1, "name": "Red"}}
    error(client.get("/teams?filter=heroes.real_name:not_null"), 400)


class Invoice(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    due_at: Annotated[datetime, Filterable] = datetime(2026, 1, 2)
    total: Decimal = Field(default=Decimal("1.5"), max_digits=9, decimal_places=2)
    card: Annotated[str, Filterable] = "4242424242424242"
    margin: Annotated[int, ReadableBy(HasRole("admin"))] = 7
    payer: dict = Field(default_factory=lambda: {"name": "Ann", "iban": "secret"}, sa_type=JSON)

    @property
    def number(self):
        return f"INV-{self.id}"


class Payer(BaseModel):
    name: str


class InvoiceOut(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel)
    key: int = PydanticField(validation_alias="id")
    number: str
    due_at: datetime
    total: float
    card: str = PydanticField(min_length=8)
    margin: int | None = None
    payer: Payer
    currency: str = "EUR"
    card_length: int

    @field_serializer("card")
    def mask(self, card):
        return card[-4:]


def test_a_class_converts_renames_and_derives_values(site, caplog):
    mfx = site.maniflex(auth=by_headers)
    mfx.register(Invoice).use(
        Schemas(read=InvoiceOut), Expression("card_length", func.length(Invoice.card), int)
    )
    client = site.serve(mfx)
    invoice = created(client.post("/invoices", json={}))
    assert invoice.pop("dueAt").startswith("2026-01-02T00:00:00")
    assert invoice == {
        "key": 1,
        "number": "INV-1",
        "total": 1.5,
        "card": "4242",
        "payer": {"name": "Ann"},
        "currency": "EUR",
        "cardLength": 16,
    }
    assert (
        data(client.get("/invoices?filter=dueAt:gt:2026-01-01", headers={"X-Role": "admin"}))[0]["margin"]
        == 7
    )
    site.sql("""UPDATE invoice SET card = '123456', payer = '{"iban": "secret"}'""")
    odd = data(client.get("/invoices/1"))
    assert (odd["card"], "payer" in odd, odd["total"]) == ("3456", False, 1.5)
    assert "does not fit InvoiceOut.payer" in caplog.text


def test_a_required_field_that_some_callers_lack_is_reported(one_site, caplog):
    class Margin(BaseModel):
        margin: int

    mfx = one_site.maniflex(auth=by_headers)
    mfx.register(Invoice).use(Schemas(read=Margin))
    assert created(one_site.serve(mfx).post("/invoices", json={})) == {}
    assert "Margin.margin is required, but a marker or a field rule" in caplog.text


def test_a_required_relation_that_may_be_null_is_reported(one_site, caplog):
    class Member(BaseModel):
        team: TeamPublic

    mfx = one_site.maniflex(auth=by_headers)
    mfx.register(Team, access=HasRole("admin"))
    mfx.register(Hero).use(Schemas(read=Member))
    one_site.serve(mfx)
    assert "Member.team is null for a caller who may not read that Team" in caplog.text


def test_a_mask_of_the_read_class_is_never_stored(one_site):
    class Masked(BaseModel):
        card: SecretStr

    mfx = one_site.maniflex()
    mfx.register(Invoice).use(Schemas(read=Masked))
    client = one_site.serve(mfx)
    shown = created(client.post("/invoices", json={"card": "1234"}))
    assert data(client.patch("/invoices/1", json=shown)) == {"card": "**********"}
    assert one_site.sql("SELECT card FROM invoice") == [("1234",)]


class Heroes(BaseModel):
    count: int
    data: list[HeroPublic]
    has_more: bool
    version: str = "v1"


class Feed(BaseModel):
    items: list[HeroPublic]
    next_cursor: str | None


H3 = [{"id": 3, "name": "h2"}, {"id": 4, "name": "h3"}]


@pytest.mark.parametrize(
    ("page", "query", "expected", "name"),
    [
        (Heroes, "page=2&limit=2", {"count": 5, "data": H3, "has_more": True, "version": "v1"}, "Heroes"),
        (
            Page,
            "page=2&size=2",
            {"items": H3, "total": 5, "page": 2, "size": 2, "pages": 3},
            "Page_HeroPublic_",
        ),
        (
            Page[HeroPublic],
            "page=9",
            {"items": [], "total": 5, "page": 9, "size": 20, "pages": 1},
            "Page_HeroPublic_",
        ),
        (
            LimitOffsetPage,
            "offset=2&limit=2",
            {"items": H3, "total": 5, "limit": 2, "offset": 2},
            "LimitOffsetPage_HeroPublic_",
        ),
    ],
)
def test_a_page_class_is_filled_in(one_site, page, query, expected, name):
    mfx = one_site.maniflex().use(Schemas(page=page))
    mfx.register(Hero).use(Schemas(read=HeroPublic))
    client = conforming(one_site.serve(mfx))
    add_rows(one_site)
    assert list(client.get(f"/heroes?{query}").json().items()) == list(expected.items())
    documented = client.app.openapi()["paths"]["/heroes"]["get"]
    assert documented["responses"]["200"]["content"]["application/json"]["schema"]["$ref"].endswith(
        f"/{name}"
    )
    assert {each.partition("=")[0] for each in query.split("&")} <= {
        each["name"] for each in documented["parameters"]
    }


def test_a_page_class_with_a_cursor_and_no_total_counts_nothing(one_site):
    mfx = one_site.maniflex()
    mfx.register(Hero, cursor_field="id").use(Schemas(page=Feed))
    client = conforming(one_site.serve(mfx))
    add_rows(one_site)
    with recorded_statements() as statements:
        first = client.get("/heroes?limit=2").json()
    assert not [each for each in statements if "count(" in each]
    assert client.get("/heroes", params={"limit": 2, "cursor": first["next_cursor"]}).json()["items"] == H3
    assert client.get("/heroes").json()["next_cursor"] is None


def test_one_route_may_have_a_class_of_its_own(one_site):
    mfx = one_site.maniflex(Team)
    mfx.register(Hero).use(Schemas(read=HeroPublic), RouteOptions("read", response_model=HeroWithTeam))
    client = conforming(one_site.serve(mfx))
    assert created(client.post("/heroes", json={"name": "a"})) == {"id": 1, "name": "a"}
    assert data(client.get("/heroes/1")) == {"id": 1, "name": "a", "team": None}


class Misspelt(BaseModel):
    nane: str


class Wider(HeroPublic):
    real_name: str


class Twice(HeroPublic):
    label: str = PydanticField(validation_alias="name")


class Flat(BaseModel):
    team: str


class Endless(BaseModel):
    team: "EndlessTeam"


class EndlessTeam(BaseModel):
    heroes: list[Endless]


class Unfillable(BaseModel):
    rows: list[HeroPublic]
    links: dict


@pytest.mark.parametrize(
    ("schemas", "problem"),
    [
        (Schemas(read=Misspelt), "Misspelt.nane is no field of Hero.*did you mean 'name'"),
        (Schemas(read=HeroPublic, list=Wider), "Wider shows Hero.real_name, which its read class"),
        (Schemas(read=Twice), "Twice.label and name both read name"),
        (Schemas(read=Flat), "Flat.team is a relationship"),
        (Schemas(read=Endless), "nests Endless without end"),
        (Schemas(page=Unfillable), "Unfillable.links cannot be filled in"),
        (Schemas(page=Heroes, list=HeroWithTeam), "Heroes holds HeroPublic, and the list has HeroWithTeam"),
    ],
)
def test_a_mistake_stops_start_up(one_site, schemas, problem):
    mfx = one_site.maniflex(Team)
    mfx.register(Hero).use(schemas)
    with pytest.raises(ConfigurationError, match=problem):
        one_site.serve(mfx)
