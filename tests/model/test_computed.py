import enum
from decimal import Decimal
from typing import Annotated

import pytest
from fastapi import Header
from sqlalchemy import String, case, cast, func, literal_column, select, text
from sqlalchemy.orm import aliased
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Aggregate,
    ConfigurationError,
    Expression,
    Filterable,
    HasRole,
    Immutable,
    Principal,
    ReadableBy,
    SoftDelete,
    Sortable,
    Step,
)
from tests.support.harness import column, created, data, new_base, recorded_statements

Base = new_base()


class Item(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = "x"
    price: Decimal = Field(default=Decimal(1), max_digits=6, decimal_places=2)
    count: int = 1
    cost: Annotated[int, ReadableBy(HasRole("boss"))] = 0
    parent_id: int | None = Field(default=None, foreign_key="item.id")


class Review(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    stars: int = 1
    item_id: int = Field(foreign_key="item.id")
    item: Item = Relationship()


def login(x_role: Annotated[str, Header()] = "staff"):
    return Principal(user_id="1", tenant_id="a", roles=[x_role])


def serve(site, prepare):
    mfx = site.maniflex(auth=login)
    mfx.register(Review, tenant_field="org", access=HasRole("staff") | HasRole("boss"))
    prepare(mfx.register(Item, cursor_field="id").use(Aggregate()))
    client = site.serve(mfx)
    site.add(
        Item(name="a", price=Decimal("0.10"), count=3),
        Item(name="b", parent_id=1),
        Item(name="c", parent_id=1),
    )
    site.add(
        *(Review(item_id=2, stars=n) for n in (1, 1, 2)),
        Review(item_id=1),
        Review(item_id=3, org="b"),
        Review(item_id=3),
    )
    client.delete("/reviews/6")
    return client


def expressions(items):
    of_item, child = Review.item_id == Item.id, aliased(Item)
    items.use(
        Expression("worth", Item.price * Item.count, Annotated[Decimal, Filterable, Sortable]),
        Expression("label", func.upper(Item.name) + "!", Annotated[str, Filterable]),
        Expression("reviews", select(func.count()).where(of_item), Annotated[int, Filterable, Sortable]),
        Expression("all_reviews", select(func.count()).where(of_item), int, unscoped=True),
        Expression(
            "rating", select(func.avg(Review.stars)).where(of_item), Annotated[float | None, Sortable]
        ),
        Expression(
            "liked", select(Review.id).where(of_item, Review.stars > 1).exists(), Annotated[bool, Filterable]
        ),
        Expression("children", select(func.count()).where(child.parent_id == Item.id), int),
        Expression("markup", Item.count - Item.cost, Annotated[int, Filterable]),
    )


def test_an_expression_is_in_every_reply_and_sees_the_callers_rows(site):
    client = serve(site, expressions)
    rows = data(client.get("/items?select=worth,label,reviews,all_reviews,liked,children"))
    assert rows == [
        {"worth": "0.3", "label": "A!", "reviews": 1, "all_reviews": 1, "liked": False, "children": 2},
        {"worth": "1", "label": "B!", "reviews": 3, "all_reviews": 3, "liked": True, "children": 0},
        {"worth": "1", "label": "C!", "reviews": 0, "all_reviews": 2, "liked": False, "children": 0},
    ]
    read = data(client.get("/items/2"))
    assert data(client.get("/reviews/1?include=item"))["item"] == read
    assert data(client.patch("/items/2", json={"count": 2, "worth": "9", "reviews": 0}))["worth"] == "2"
    assert created(client.post("/items", json={}))["reviews"] == 0


def test_an_expression_is_filtered_sorted_and_aggregated(site):
    client = serve(site, expressions)
    for query, names in {
        "filter=worth:eq:0.3": "a",
        "filter=label:starts_with:b": "b",
        "filter=liked:eq:false": "ac",
        "filter=reviews:gt:0&sort=reviews:desc": "ba",
        "sort=rating:desc": "bac",
    }.items():
        assert "".join(column(client.get(f"/items?{query}"), "name")) == names, query
    assert column(client.get("/reviews?filter=item.reviews:eq:1&sort=item.rating"), "id") == [4]
    after = client.get("/items?sort=rating:desc&limit=1&cursor=").json()["meta"]["next_cursor"]
    assert column(client.get(f"/items?sort=rating:desc&cursor={after}"), "name") == ["a", "c"]
    spec = {"select": [{"op": "sum", "field": "reviews"}], "group_by": ["liked"]}
    assert column(client.request("GET", "/items/aggregate", json=spec), "sum_reviews") == [1, 3]


def test_an_expression_keeps_the_rules_of_what_it_reads(one_site):
    client = serve(one_site, expressions)
    for role, shown in {"guest": set(), "staff": {"reviews"}, "boss": {"reviews", "markup"}}.items():
        client.headers["X-Role"] = role
        assert data(client.get("/items/1")).keys() & {"reviews", "markup"} == shown
        for name in "reviews", "markup":
            assert client.get(f"/items?filter={name}:gt:0").status_code == (200 if name in shown else 403)


def test_functions_run_for_each_row_or_once_for_a_page(site):
    pages = []

    def prepare(items):
        @items.computed
        async def shout(ctx, row) -> str:
            """The name, louder."""
            return row.name.upper()

        @items.computed(name="stars", batch=True)
        async def total_stars(ctx, rows) -> list[Decimal]:
            pages.append([row.id for row in rows])
            reviews = await ctx.repo(Review).list(Review.item_id.in_(pages[-1]))
            return [Decimal(sum(each.stars for each in reviews if each.item_id == row.id)) for row in rows]

        @items.computed
        async def secret(ctx, row) -> Annotated[int, ReadableBy(HasRole("boss"))]:
            raise AssertionError("it ran for a caller who may not read it")

    client = serve(site, prepare)
    with recorded_statements() as statements:
        assert data(client.get("/items?select=shout,stars&limit=2")) == [
            {"shout": "A", "stars": "1"},
            {"shout": "B", "stars": "4"},
        ]
    assert len(statements) == 2
    assert [row["item"]["stars"] for row in data(client.get("/reviews?include=item"))] == ["4", "4", "4", "1"]
    assert data(client.get("/items/1?select=name")) == {"name": "a"}
    assert [sorted(page) for page in pages] == [[1, 2], [1, 2]]
    assert created(client.post("/items", json={"name": "d"}))["shout"] == "D"
    assert data(client.patch("/reviews/4?include=item", json={"stars": 5}))["item"]["stars"] == "5"
    assert "secret" not in data(client.patch("/items/1", json={}))
    schema = client.get("/openapi.json").json()["components"]["schemas"]["ItemRecord"]
    assert schema["properties"]["shout"] == {
        "type": "string",
        "title": "Shout",
        "description": "The name, louder.",
        "readOnly": True,
    }


def test_a_function_that_fails_is_logged_and_left_out(one_site, caplog):
    def prepare(items):
        @items.computed
        async def inverse(ctx, row):
            return 1 / (row.id - 2)

        @items.computed(batch=True)
        async def short(ctx, rows):
            return [1]

    assert data(serve(one_site, prepare).get("/items?select=inverse,short")) == [
        {"inverse": -1},
        {},
        {"inverse": 1},
    ]
    assert "ZeroDivisionError" in caplog.text and "given 3 rows" in caplog.text


@pytest.mark.parametrize("caught", [False, True])
def test_a_failed_statement_never_ends_in_a_lost_write(site, caught):
    def prepare(items):
        @items.computed
        async def broken(ctx, row):
            try:
                await ctx.run_sync(
                    lambda session: session.connection().execute(text("SELECT nothing FROM nowhere"))
                )
            except Exception:
                if not caught:
                    raise

    response = serve(site, prepare).post("/items", json={})
    assert site.count("item") == 3 + response.is_success
    assert response.is_success == (caught and (site.is_sqlite or site.is_mysql))


def test_a_hooks_own_result_gets_computed_fields_too(one_site):
    def prepare(items):
        items.replace(Step.DB, operations=["read"])(lambda ctx: setattr(ctx, "result", Item(id=9, name="z")))

        @items.computed
        async def shout(ctx, row):
            return row.name.upper()

    assert data(serve(one_site, prepare).get("/items/9"))["shout"] == "Z"


async def name(ctx, row):
    return ""


@pytest.mark.parametrize(
    ("declare", "problem"),
    [
        (lambda items: items.computed(name), "has that name already"),
        (lambda items: items.computed(name="x")(lambda ctx, row: 1), "async def"),
        (lambda items: items.use(Expression("a b", Item.count, int)), "not usable as a field's name"),
        (lambda items: items.use(Expression("x", Review.stars, int)), "names review without a join"),
        (
            lambda items: items.use(Expression("x", Item.count, Annotated[int, Immutable])),
            "Immutable does not apply",
        ),
        (
            lambda items: items.use(Expression("x", literal_column("(SELECT 1 FROM review)"), int)),
            "cannot be scoped",
        ),
    ],
)
def test_a_computed_field_that_cannot_work_stops_start_up(one_site, declare, problem):
    with pytest.raises(ConfigurationError, match=problem):
        serve(one_site, declare)


class Size(enum.Enum):
    SMALL = "small"
    BIG = "big"


def test_a_cursor_follows_an_expression_of_any_type(site):
    declared = {
        "text": (cast(Item.name, String(1)) + "x" + Item.name, str),
        "many": (Item.count > 1, bool),
        "either": ((Item.id == 1) | (Item.id == 3), bool),
        "size": (case((Item.count > 1, "big"), else_="SMALL"), Size),
        "half": (Item.count / 2, int),
    }
    client = serve(
        site,
        lambda items: items.use(
            *(
                Expression(name, sql, Annotated[kind, Filterable, Sortable])
                for name, (sql, kind) in declared.items()
            )
        ),
    )
    for name, expected in {
        "text": "abc",
        "many": "bca",
        "either": "bac",
        "size": "bca",
        "half": "bca",
    }.items():
        names, cursor = "", ""
        while cursor is not None and len(names) < 9:
            reply = client.get(f"/items?sort={name}&limit=1&cursor={cursor}").json()
            names, cursor = names + reply["data"][0]["name"], reply["meta"].get("next_cursor")
        assert names == expected, name
    assert column(client.get("/items?filter=size:eq:big&filter=either:eq:true"), "half") == [2]


def test_a_failed_statement_in_a_read_spares_the_other_functions(site):
    def prepare(items):
        @items.computed
        async def broken(ctx, row):
            return await ctx.execute("SELECT nothing FROM nowhere")

        @items.computed
        async def total(ctx, row):
            return await ctx.repo(Item).count()

    assert data(serve(site, prepare).get("/items/1?select=broken,total")) == {"total": 3}
