from typing import Annotated

import pytest
from fastapi import Depends, HTTPException, Request
from pydantic import field_validator
from sqlmodel import Field, Relationship, UniqueConstraint

from fastapi_maniflex import (
    ApiError,
    Batch,
    HasRole,
    Hidden,
    Limits,
    Model,
    RateLimit,
    SoftDelete,
    Step,
    WritableBy,
    as_step,
)
from tests.support.harness import (
    Site,
    by_headers,
    column,
    created,
    data,
    error,
    new_base,
    recorded_statements,
)

Base = new_base()


class Maker(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    items: list["Item"] = Relationship(back_populates="maker")


class Item(Base, table=True):
    __table_args__ = (UniqueConstraint("org", "code"),)
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    code: str
    count: int = Field(default=0, ge=0)
    secret: Annotated[str, Hidden] = "kept"
    maker_id: int | None = Field(default=None, foreign_key="maker.id")
    maker: Maker | None = Relationship(back_populates="items")

    @field_validator("code")
    @classmethod
    def lower(cls, code):
        return code.lower()


class Memo(Model, Base, SoftDelete, table=True):
    text: str = ""


class Cell(Base, table=True):
    row: int = Field(primary_key=True)
    col: str = Field(primary_key=True)
    value: int = 0


@pytest.fixture(params=["in bulk", "row by row"])
def prepare(request):
    return lambda mfx, items: request.param == "in bulk" or mfx.before(Step.SERVICE)(nothing)


async def nothing(ctx):
    pass


def serve(site, prepare, limits=None, **options):
    mfx = site.maniflex(Memo, Cell, auth=by_headers, limits=limits).use(Batch())
    mfx.register(Maker, tenant_field="org")
    prepare(mfx, mfx.register(Item, tenant_field="org", **options))
    client = site.serve(mfx)
    site.add(Maker(), Maker(org="b"), Item(code="one"), Item(code="two"), Item(code="one", org="b"))
    return client


def send(client, method, rows, path="/items", query=""):
    return client.request(
        method, f"{path}/_batch{query}", json={"ids" if method == "DELETE" else "items": rows}
    )


def fault(response, status):
    (detail,) = error(response, status)["details"]
    return detail["index"], detail["field"]


def test_rows_are_written_and_answered_in_input_order(site, prepare):
    client = serve(site, prepare)
    rows = [{"code": "Z", "maker_id": 1, "org": "b", "secret": "x"}, {"code": "y", "count": 2}]
    made = created(send(client, "POST", rows, query="?include=maker"))
    assert made == [data(client.get(f"/items/{key}?include=maker")) for key in (4, 5)]
    assert [(row["code"], row["org"]) for row in made] == [("z", "a"), ("y", "a")]
    changed = send(
        client,
        "PATCH",
        [{"id": 5, "count": 7}, {"id": "1", "code": "UNO"}, {"id": 2}],
        query="?select=code,count",
    )
    assert data(changed) == [
        {"code": "y", "count": 7},
        {"code": "uno", "count": 0},
        {"code": "two", "count": 0},
    ]
    assert send(client, "DELETE", [5, 2]).status_code == send(client, "DELETE", []).status_code == 204
    assert site.sql("SELECT code, secret FROM item ORDER BY id") == [
        ("uno", "kept"),
        ("one", "kept"),
        ("z", "kept"),
    ]
    assert send(client, "DELETE", [1], "/makers").status_code == 204
    assert data(client.get("/items/4"))["maker_id"] is None


def test_a_failing_row_gives_its_status_and_index_and_nothing_is_written(site, prepare):
    client = serve(site, prepare)
    before, good = site.sql("SELECT * FROM item ORDER BY id"), {"code": "new"}
    for method, rows, status, field in [
        ("POST", [good, {"code": "x", "count": -1}], 422, "items.1.count"),
        ("POST", [good, {"code": "x", "maker_id": 2}], 422, "items.1.maker_id"),
        ("POST", [good, 7], 422, "items.1"),
        ("PATCH", [{"id": 1, "count": 1}, {"id": 3, "count": 1}], 404, "items.1"),
        ("PATCH", [{"id": 1, "count": 1}, {"count": 1}], 422, "items.1.id"),
        ("PATCH", [{"id": 1, "count": 1}, {"id": 2, "maker_id": 2}], 422, "items.1.maker_id"),
        ("DELETE", [1, 3], 404, "ids.1"),
        ("DELETE", [1, 1], 404, "ids.1"),
        ("DELETE", [1, True], 404, "ids.1"),
        ("DELETE", [1, 2**70], 404, "ids.1"),
        ("DELETE", [1, None], 422, "ids.1.id"),
    ]:
        assert fault(send(client, method, rows), status) == (1, field), rows
    for method, rows in ("POST", [good, good]), ("PATCH", [{"id": 1, "count": 1}, {"id": 2, "code": "one"}]):
        assert {each["index"] for each in error(send(client, method, rows), 409)["details"]} == {1}
    assert site.sql("SELECT * FROM item ORDER BY id") == before


def test_an_upsert_goes_by_a_unique_key_within_the_scope(site, prepare):
    client = serve(site, prepare)
    reply = send(client, "POST", [{"code": "new"}, {"code": "ONE", "count": 5}], query="?upsert=code")
    assert [(row["id"], row["count"]) for row in data(reply)] == [(4, 0), (1, 5)]
    twice = data(
        send(client, "POST", [{"code": "x", "count": 1}, {"code": "x", "count": 2}], query="?upsert=code")
    )
    assert twice[0]["id"] == twice[1]["id"] and [row["count"] for row in twice] == [1, 2]
    assert site.sql("SELECT count FROM item WHERE org = 'b'") == [(0,)]
    assert fault(send(client, "POST", [{"count": 1}], query="?upsert=code"), 422) == (0, "items.0.code")
    by_key = data(
        send(
            client, "POST", [{"id": 2, "count": 8}, {"code": "q"}, {"id": 3, "code": "r"}], query="?upsert=id"
        )
    )
    assert [(row["code"], row["id"] > 3) for row in by_key] == [("two", False), ("q", True), ("r", True)]
    assert "choose from: code" in error(send(client, "POST", [], query="?upsert=secret"), 400)["message"]


def test_other_keys_and_soft_delete_work_too(owned_site, prepare):
    client = serve(owned_site, prepare)
    memos = created(send(client, "POST", [{"text": "a"}, {"text": "b"}], "/memos"))
    (changed,) = data(send(client, "PATCH", [memos[0] | {"text": "c"}], "/memos"))
    assert changed["updated_at"] > memos[0]["updated_at"]
    send(client, "DELETE", [memos[1]["id"]], "/memos")
    assert (column(client.get("/memos"), "text"), owned_site.count("memos")) == (["c"], 2)
    cells = [{"row": row, "col": col} for row in (1, 2) for col in "ab"]
    created(send(client, "POST", cells[:3], "/cells"))
    data(send(client, "POST", [cell | {"value": 9} for cell in cells[2:]], "/cells", "?upsert=row,col"))
    assert send(client, "DELETE", [[1, "b"], cells[2]], "/cells").status_code == 204
    assert [tuple(row.values()) for row in data(client.get("/cells"))] == [(1, "a", 0), (2, "b", 9)]


def test_a_malformed_or_oversized_batch_is_422(one_site):
    client = serve(one_site, lambda *_: None, Limits(batch_rows=2))
    for body in [], {"items": {}}, {"items": [], "upsert": "code"}, {"items": [{"code": "x"}] * 3}:
        error(client.post("/items/_batch", json=body), 422)


def test_each_row_passes_its_hooks_guards_overrides_and_field_rules(one_site):
    seen = []

    def guard(request: Request):
        if request.path_params.get("id") == "2":
            raise HTTPException(403, "not that one")

    def prepare(mfx, items):
        @items.after(Step.AUTH, operations=["update"])
        async def look(ctx):
            seen.append(ctx.key)

        @items.before(Step.DESERIALIZE)
        async def around(ctx, label: Annotated[str, Depends(lambda: "in")]):
            yield
            ctx.response.headers["X-Label"] = label

        @items.before(Step.RESPONSE, operations=["update"])
        async def mask(ctx):
            ctx.result.code = "***"

        prepare.items = items

    client = serve(
        one_site, prepare, dependencies=[Depends(guard)], fields={"count": [WritableBy(HasRole("boss"))]}
    )
    assert (column(send(client, "PATCH", [{"id": 1}]), "code"), seen) == (["***"], [1])
    assert fault(send(client, "PATCH", [{"id": 1}, {"id": 2}]), 403) == (1, "items.1")
    assert fault(send(client, "POST", [{"code": "x", "count": 1}]), 403) == (0, "items.0.count")

    async def refuse(ctx):
        raise ApiError(418, "NO", "no", details={"why": 1})

    client.app.dependency_overrides[prepare.items.steps.service] = as_step(refuse)
    assert error(send(client, "DELETE", [1]), 418, "NO")["details"] == [
        {"field": "ids.0", "message": "no", "details": {"why": 1}, "index": 0}
    ]


def test_an_upsert_needs_the_right_to_update(one_site):
    client = serve(one_site, lambda *_: None, access={"update": HasRole("boss")})
    error(send(client, "POST", [{"code": "one"}], query="?upsert=code"), 403)
    error(send(client, "PATCH", []), 403)


def test_a_plain_batch_takes_as_many_statements_for_many_rows_as_for_few(postgres_url):
    with Site(postgres_url, "owned") as site:
        client, counts = serve(site, lambda *_: None), []
        for size in 2, 200:
            with recorded_statements() as statements:
                rows = created(
                    send(client, "POST", [{"code": f"{size}-{n}", "maker_id": 1} for n in range(size)])
                )
                data(send(client, "PATCH", [row | {"count": 1} for row in rows]))
                send(client, "DELETE", [row["id"] for row in rows])
            counts.append(len(statements))
        assert counts[0] == counts[1]


def test_no_row_of_a_batch_may_land_outside_the_scope(owned_site, prepare):
    client = serve(owned_site, prepare, scope=lambda ctx: Item.count < 5)
    assert fault(send(client, "POST", [{"code": "x"}, {"code": "y", "count": 5}]), 403) == (1, "items.1")
    assert fault(send(client, "PATCH", [{"id": 1, "count": 5}]), 403) == (0, "items.0")


def test_an_upsert_counts_against_a_limit_on_updates(one_site):
    client = serve(one_site, lambda _, items: items.use(RateLimit("1/hour", operations=["update"])))
    assert [send(client, "POST", [{"code": "one"}], query="?upsert=code").status_code for _ in range(2)] == [
        200,
        429,
    ]
