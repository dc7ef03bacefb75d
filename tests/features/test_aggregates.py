import enum
import json
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import field_serializer
from sqlalchemy import JSON, BigInteger
from sqlmodel import Field, Relationship

from fastapi_maniflex import Aggregate, Filterable, Limits, Searchable, SoftDelete, Sortable, Step
from tests.support.harness import data, error, new_base

Base = new_base()
DAY = datetime(2030, 1, 1, tzinfo=UTC)


class Status(enum.Enum):
    new = "is-new"
    done = "is-done"


class Shop(Base, table=True):
    id: int = Field(primary_key=True)
    name: Annotated[str, Filterable]
    sales: list["Sale"] = Relationship(back_populates="shop")


class Sale(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    status: Annotated[Status, Filterable] = Status.new
    amount: Annotated[Decimal | None, Filterable] = Field(default=None, max_digits=15, decimal_places=2)
    units: Annotated[int, Sortable] = Field(default=1, sa_type=BigInteger)
    weight: Annotated[float, Filterable] = 0.5
    paid: Annotated[bool, Filterable] = False
    at: Annotated[datetime, Filterable] = DAY
    note: Annotated[str, Searchable] = ""
    card: Annotated[str, Filterable] = "4111"
    extra: Annotated[dict, Filterable] = Field(default_factory=dict, sa_type=JSON)
    shop_id: int | None = Field(default=None, foreign_key="shop.id")
    shop: Shop | None = Relationship(back_populates="sales")

    @field_serializer("card")
    def mask(self, card):
        return "****"


def serve(site, prepare=lambda sales: None, **options):
    mfx = site.maniflex(Shop, **options).use(Aggregate())
    prepare(mfx.register(Sale))
    client = site.serve(mfx)
    site.add(
        Shop(id=1, name="North"),
        Sale(amount=Decimal("0.10"), shop_id=1, note="gift", extra={"via": "web"}),
        Sale(amount=Decimal("0.20"), units=2, paid=True, at=DAY.replace(day=2), extra={"via": "web"}),
        Sale(status=Status.done, amount=Decimal("-5"), units=4, shop_id=1),
        Sale(status=Status.done),
        Sale(amount=Decimal(999), deleted_at=DAY),
    )
    return client


def ask(client, path="/sales", parameters=None, **spec):
    return client.get(f"{path}/aggregate", params={"spec": json.dumps(spec), **(parameters or {})})


def measures(field, *functions):
    return [{"op": function, "field": field} for function in functions]


COUNT = [{"op": "count"}]


def test_every_measure_has_one_type_on_both_databases(site):
    select = [
        *COUNT,
        *measures("amount", "count", "sum", "avg", "min", "max"),
        *measures("units", "sum", "avg", "count_distinct"),
        *measures("weight", "sum", "avg"),
        *measures("at", "max"),
    ]
    client = serve(site)
    (row,) = data(ask(client, select=select))
    assert repr(row) == repr(
        {
            "count": 4,
            "count_amount": 3,
            "sum_amount": "-4.70",
            "avg_amount": "-1.5666666667",
            "min_amount": "-5.00",
            "max_amount": "0.20",
            "sum_units": 8,
            "avg_units": 2.0,
            "count_distinct_units": 3,
            "sum_weight": 2.0,
            "avg_weight": 0.5,
            "max_at": "2030-01-02T00:00:00Z",
        }
    )
    (empty,) = data(ask(client, select=select, where=[{"field": "weight", "operator": "gt", "value": 9}]))
    assert {name: value for name, value in empty.items() if value is not None} == {
        "count": 0,
        "count_amount": 0,
        "count_distinct_units": 0,
    }


def test_large_sums_keep_every_digit(owned_site):
    client = serve(owned_site)
    owned_site.add(
        *(Sale(amount=Decimal("9999999999999.99"), units=2**63 - 1, paid=True) for _ in range(101))
    )
    assert data(ask(client, select=[*measures("amount", "sum"), *measures("units", "sum")])) == [
        {"sum_amount": "1009999999999994.29", "sum_units": 101 * (2**63 - 1) + 8}
    ]


def test_groups_are_filtered_and_ordered(site):
    client = serve(site)
    select = [
        {"op": "sum", "field": "amount", "as": 'a "b"; --'},
        *measures("units", "avg"),
        *measures("at", "min"),
    ]

    def statuses(**spec):
        return [row["status"] for row in data(ask(client, select=select, group_by=["status"], **spec))]

    assert statuses() == ["is-new", "is-done"]
    assert (
        statuses(order_by=[{"field": 'a "b"; --'}])
        == statuses(order_by=[{"field": "avg_units", "direction": "desc"}])
        == ["is-done", "is-new"]
    )
    for alias, operator, value, expected in [
        ('a "b"; --', "eq", "0.30", ["is-new"]),
        ('a "b"; --', "lt", 0, ["is-done"]),
        ("avg_units", "between", [2.5, 3], ["is-done"]),
        ("status", "in", ["is-new"], ["is-new"]),
        ("min_at", "gt", "2030-01-01T00:00:00Z", []),
    ]:
        assert statuses(having=[{"alias": alias, "operator": operator, "value": value}]) == expected
    assert data(ask(client, select=COUNT, group_by=["shop.name", "extra.via"])) == [
        {"shop.name": name, "extra.via": via, "count": 1} for name in ("North", None) for via in ("web", None)
    ]
    assert data(ask(client, group_by=["paid"])) == [{"paid": False}, {"paid": True}]


@pytest.mark.parametrize(
    "query",
    [
        "filter[0]=paid:eq:true&filter[0]=shop.name:eq:North",
        "filter=amount:between:0,1",
        "filter=deleted_at:not_null",
        "q=gifts",
    ],
)
@pytest.mark.not_mysql
def test_a_count_equals_the_lists_total(owned_site, query):
    client = serve(owned_site)
    total = client.get(f"/sales?{query}").json()["meta"]["total"]
    assert 0 < total < 4
    assert data(client.request("GET", f"/sales/aggregate?{query}", json={"select": COUNT})) == [
        {"count": total}
    ]


def test_groups_past_the_limit_are_flagged(one_site):
    client = serve(one_site, limits=Limits(aggregate_groups=2))
    reply = ask(client, group_by=["units"], limit=10**30).json()
    assert reply == {"data": [{"units": 1}, {"units": 2}], "meta": {"limit": 2, "has_more": True}}


def test_list_hooks_narrow_it_and_those_for_rows_are_passed_over(one_site):
    def prepare(sales):
        sales.before(Step.DB, operations=["list"])(lambda ctx: ctx.query.where("paid", "eq", True))
        sales.after(Step.DB, operations=["list"])(lambda ctx: ctx.result[0]["note"])
        sales.after(Step.RESPONSE)(lambda ctx: ctx.response.headers.update({"X-Seen": "1"}))

    response = ask(serve(one_site, prepare), select=COUNT)
    assert (data(response), response.headers["X-Seen"]) == ([{"count": 1}], "1")


def test_the_repository_aggregates_any_field_into_python_values(site):
    found = []

    def prepare(sales):
        @sales.before(Step.SERVICE)
        async def total(ctx):
            select = [*measures("amount", "sum"), *measures("note", "max")]
            found.extend(
                await ctx.repo(Sale).aggregate(Sale.units < 3, select=select, group_by=["status"], limit=1)
            )

    serve(site, prepare).get("/sales")
    assert found == [{"status": Status.new, "sum_amount": Decimal("0.30"), "max_note": "gift"}]


def test_a_bad_aggregate_is_400_with_its_cause(owned_site):
    client = serve(owned_site)

    def where(**condition):
        return {"select": COUNT, "where": [{"field": "amount", "operator": "eq", **condition}]}

    for spec, cause in [
        ({}, 'needs "select" or "group_by"'),
        ({"select": [{"op": "median"}]}, "select.0.op"),
        ({"select": [1]}, "should be an object"),
        ({"select": COUNT, "groupby": []}, "groupby"),
        ({"select": COUNT, "limit": 0}, "limit"),
        ({"select": COUNT * 2}, "twice"),
        ({"select": COUNT * 17}, "at most 16"),
        ({"select": [{"op": "sum"}]}, 'needs a "field"'),
        ({"select": measures("at", "sum")}, "sum does not apply"),
        ({"select": measures("paid", "max")}, "max does not apply"),
        ({"select": measures("extra.via", "sum")}, "a key in JSON"),
        ({"select": measures("note", "max")}, "no filterable or sortable field"),
        ({"select": measures("card", "max")}, "do not show"),
        ({"group_by": ["card"]}, "do not show"),
        ({"group_by": ["extra"]}, "group_by does not apply"),
        ({"select": COUNT, "order_by": [{"field": "cont"}]}, "did you mean 'count'"),
        (
            {"select": COUNT, "having": [{"alias": "count", "operator": "like", "value": "1"}]},
            "does not apply",
        ),
        (
            {"select": COUNT, "having": [{"alias": "count", "operator": "gt", "value": 2**70}]},
            "not a valid value",
        ),
        (where(value="lots"), "not a valid value"),
        (where(value={"a": 1}), "not a valid value"),
        (where(value=[1]), "takes one value"),
        (where(operator="in", value=1), "takes a list"),
        (where(operator="gt"), "needs a value"),
        (where(field="units", value=1), "no filterable field"),
    ]:
        assert cause in error(ask(client, **spec), 400, "INVALID_QUERY")["message"], spec
    assert (
        "many of them"
        in error(ask(client, "/shops", select=[{"op": "count", "field": "sales.paid"}]), 400)["message"]
    )
    for query, cause in {
        "": "send the aggregate",
        "spec={": "spec is not JSON",
        "spec=[]": "JSON object",
        "spec={}&sort=units": "sort does not",
    }.items():
        assert cause in error(client.get(f"/sales/aggregate?{query}"), 400)["message"]
