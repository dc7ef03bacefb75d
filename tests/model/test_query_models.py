import enum
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated

import pytest
from fastapi import Header
from sqlalchemy import case, func, inspect, literal_column, select, text, union_all
from sqlalchemy import column as sql_column
from sqlalchemy.orm import aliased
from sqlmodel import Field, Relationship, SQLModel

from fastapi_maniflex import (
    Aggregate,
    ConfigurationError,
    Filterable,
    HasRole,
    Hidden,
    Principal,
    QueryModel,
    ReadableBy,
    SoftDelete,
    Sortable,
    Step,
)
from tests.support.harness import Site, column, data, error, new_base

Base = new_base()
DAY = datetime(2030, 1, 1, tzinfo=UTC)


class Client(Base, SoftDelete, table=True):
    id: int = Field(primary_key=True)
    name: str
    invoices: list["Invoice"] = Relationship()


class Invoice(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    client_id: int = Field(foreign_key="client.id")
    amount: Decimal = Field(max_digits=8, decimal_places=2)
    margin: Annotated[int, ReadableBy(HasRole("boss"))] = 1
    at: datetime = DAY


def revenue_over(query, unscoped=False):
    class Revenue(QueryModel, table=True):
        __query__ = query
        __unscoped__ = unscoped

        name: Annotated[str, Filterable, Sortable] = Field(primary_key=True)
        total: Annotated[Decimal | None, Filterable, Sortable] = Field(max_digits=10, decimal_places=2)
        invoices: Annotated[int, Sortable]
        latest: Annotated[datetime | None, Hidden]

    return Revenue


def grouped(invoices):
    return (
        select(
            Client.name,
            func.sum(invoices.amount).label("total"),
            func.count(invoices.id).label("invoices"),
            func.max(invoices.at).label("latest"),
        )
        .outerjoin(invoices, invoices.client_id == Client.id)
        .group_by(Client.name)
    )


ALIAS = aliased(Invoice)
SUMS = grouped(Invoice).subquery()
FIRST = grouped(Invoice).cte("walk", recursive=True)
WALK = FIRST.union_all(select(FIRST).where(FIRST.c.invoices < 0))
QUERIES = {
    "relationship": select(
        Client.name,
        *(
            literal_column(sql).label(name)
            for name, sql in [("total", "sum(amount)"), ("invoices", "count(amount)"), ("latest", "max(at)")]
        ),
    )
    .outerjoin(Client.invoices)
    .group_by(Client.name),
    "subquery": select(SUMS).join(Client, Client.name == SUMS.c.name),
    "recursive": select(WALK.alias("again")),
    "added cte": select(*map(literal_column, ["name", "total", "invoices", "latest"]))
    .select_from(text("mine"))
    .add_cte(grouped(Invoice).cte("mine")),
    "select": grouped(Invoice),
    "alias": grouped(ALIAS),
    "cte": select(grouped(Invoice).cte("first").select().cte("second")),
    "union": union_all(grouped(Invoice).where(Client.id == 1), grouped(Invoice).where(Client.id > 1)),
    "text": """
        WITH billed AS (SELECT client_id, amount, id, at FROM Invoice)
        SELECT c.name, sum(amount) AS total, count(b.id) AS invoices, max(at) AS latest
        FROM client c LEFT JOIN billed b ON b.client_id = c.id
        WHERE c.name NOT LIKE '%:none?' GROUP BY c.name -- by client
    """,
}


def login(x_org: Annotated[str, Header()] = "a", x_role: Annotated[str, Header()] = "clerk"):
    return Principal(user_id="1", tenant_id=x_org, roles=[x_role])


def serve(site, revenue, prepare=lambda resource: None):
    mfx = site.maniflex(Client, auth=login)
    mfx.register(Invoice, tenant_field="org", access=HasRole("clerk") | HasRole("boss"))
    prepare(mfx.register(revenue, cursor_field="name").use(Aggregate()))
    client = site.serve(mfx)
    site.add(
        *(Client(id=1, name="Ann"), Client(id=2, name="Bob"), Client(id=3, name="Gone", deleted_at=DAY)),
        *(Invoice(client_id=1, amount=Decimal(amount)) for amount in ("0.10", "0.20")),
        Invoice(client_id=1, amount=Decimal(50), deleted_at=DAY),
        Invoice(client_id=2, amount=Decimal(7), org="b"),
    )
    return client


@pytest.mark.parametrize("form", QUERIES)
def test_a_query_sees_only_the_callers_live_rows(owned_site, form):
    if owned_site.is_mysql and form in ("recursive", "added cte", "cte", "text"):
        with pytest.raises(ConfigurationError, match="a WITH clause cannot be scoped"):
            serve(owned_site, revenue_over(QUERIES[form]))
        return
    client = serve(owned_site, revenue_over(QUERIES[form]))
    assert data(client.get("/revenues")) == [
        {"name": "Ann", "total": "0.30", "invoices": 2},
        {"name": "Bob", "total": None, "invoices": 0},
    ]
    assert column(client.get("/revenues", headers={"X-Org": "b"}), "total") == [None, "7.00"]
    error(client.get("/revenues", headers={"X-Role": "guest"}), 403)


@pytest.mark.parametrize("form", ["select", pytest.param("text", marks=pytest.mark.not_mysql)])
def test_it_is_filtered_sorted_paged_and_read_like_a_table(site, form):
    revenue, found = revenue_over(QUERIES[form]), []

    def prepare(resource):
        @resource.before(Step.SERVICE, operations=["read"])
        async def look(ctx):
            found.extend(await ctx.repo(revenue).list(revenue.invoices > 0))

    client = serve(site, revenue, prepare)
    assert column(client.get("/revenues?filter=total:eq:0.3"), "name") == ["Ann"]
    assert column(client.get("/revenues?sort=invoices&limit=1"), "name") == ["Bob"]
    assert client.get("/revenues?page=9").json()["meta"]["total"] == 2
    after = client.get("/revenues?sort=total&limit=1&cursor=").json()["meta"]["next_cursor"]
    assert column(client.get(f"/revenues?sort=total&cursor={after}"), "name") == ["Bob"]
    assert data(client.get('/revenues/aggregate?spec={"select":[{"op":"sum","field":"invoices"}]}')) == [
        {"sum_invoices": 2}
    ]
    assert data(client.get("/revenues/Ann"))["invoices"] == 2
    assert [(row.name, row.latest) for row in found] == [("Ann", DAY)]
    error(client.get("/revenues/Gone"), 404)
    error(client.post("/revenues", json={}), 405)
    assert sorted(inspect(site.engine).get_table_names()) == ["client", "invoice"]
    assert "query_revenue" not in SQLModel.metadata.tables


def test_an_unscoped_one_sees_every_row(owned_site):
    client = serve(owned_site, revenue_over(QUERIES["select"], unscoped=True))
    assert column(client.get("/revenues", headers={"X-Role": "guest"}), "total") == ["50.30", "7.00", None]


@pytest.mark.parametrize(
    "query",
    [
        grouped(ALIAS).where(ALIAS.margin > 0),
        select(Invoice, *grouped(Invoice).selected_columns),
        grouped(Invoice).having(func.sum(sql_column("margin")) > 0),
        "SELECT * FROM invoice",
        QUERIES["text"].replace("amount, id", "amount, margin, id"),
    ],
)
def test_a_column_that_it_reads_keeps_its_rule(one_site, query):
    client = serve(one_site, revenue_over(query))
    assert "Invoice.margin" in error(client.get("/revenues"), 403)["message"]


@pytest.mark.parametrize(
    ("query", "options", "problem"),
    [
        (None, {}, "needs __query__"),
        (select(Client.name), {}, "no column 'total'"),
        ("SELECT 1 FROM public.client", {}, "by a schema's name"),
        (QUERIES["text"], {"operations": ["create"]}, "only be listed and read"),
    ],
)
def test_a_query_that_cannot_work_stops_start_up(one_site, query, options, problem):
    mfx = one_site.maniflex(Client)
    mfx.register(revenue_over(query), **options)
    with pytest.raises(ConfigurationError, match=problem):
        one_site.serve(mfx)


def test_an_enum_column_may_be_declared_as_text(owned_site):
    class Kind(enum.Enum):
        z = "z"
        a = "a"

    class Thing(new_base(), table=True):
        kind: Kind = Field(primary_key=True)

    class Label(QueryModel, table=True):
        __query__ = select(Thing.kind)
        kind: Annotated[str, Filterable] = Field(primary_key=True)

    client = owned_site.serve(owned_site.maniflex(Thing, Label))
    owned_site.add(Thing(kind=Kind.z), Thing(kind=Kind.a))
    assert column(client.get("/labels?filter=kind:in:a,z,x"), "kind") == ["a", "z"]


def test_a_translated_schema_fails_rather_than_leaks(postgres_url, caplog):
    with Site(postgres_url, "sync") as site:
        client = serve(site, revenue_over(QUERIES["select"]))
        site.app_engine.update_execution_options(schema_translate_map={None: "public"})
        error(client.get("/revenues"), 500)
        assert "schema_translate_map" in caplog.text


def test_a_null_key_comes_last_and_an_enum_keeps_its_order(site):
    class Size(enum.StrEnum):
        SMALL = "small"
        BIG = "big"

    sized = case((Client.id == 1, Size.BIG), (Client.id == 2, Size.SMALL))

    class Group(QueryModel, table=True):
        __query__ = select(sized.label("size"))
        size: Annotated[Size | None, Sortable] = Field(primary_key=True)

    mfx = site.maniflex(Client)
    mfx.register(Group, cursor_field="size")
    client = site.serve(mfx)
    site.add(*(Client(id=key, name="") for key in (1, 2, 3)))
    after = client.get("/groups?limit=1&cursor=").json()["meta"]["next_cursor"]
    assert column(client.get("/groups"), "size") == ["small", "big", None]
    assert column(client.get(f"/groups?cursor={after}"), "size") == ["big", None]


@pytest.mark.parametrize("source", ["`app`.`invoice`", "client c, app.invoice i"])
def test_a_table_named_with_its_database_cannot_be_scoped(one_site, source):
    query = f"SELECT 'a' AS name, sum(amount) AS total, 1 AS invoices, NULL AS latest FROM {source}"
    with pytest.raises(ConfigurationError, match="by a schema's name"):
        serve(one_site, revenue_over(query))
