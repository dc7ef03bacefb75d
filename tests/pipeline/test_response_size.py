"""`Limits.response_bytes`: every way to get rows refuses a response past it, and serves one within it."""

import csv
import io
import json
import tracemalloc
from typing import Annotated

import pytest
from sqlalchemy import event
from sqlalchemy.orm import with_loader_criteria
from sqlmodel import JSON, Field, Relationship, Session

from fastapi_maniflex import (
    Aggregate,
    ApiError,
    Batch,
    Context,
    Envelope,
    Export,
    Filterable,
    Hidden,
    History,
    Limits,
    Public,
    Searchable,
    Settings,
    Sortable,
    Step,
    Transform,
    search_router,
)
from fastapi_maniflex.db.connection.threads import on_event_loop
from fastapi_maniflex.resolvespec import resolvespec_router
from tests.support.harness import Site, column, created, data, error, new_base

Base = new_base()
LIMIT = 100_000


class Shelf(Base, table=True):
    id: Annotated[int | None, Filterable, Sortable] = Field(default=None, primary_key=True)
    about: Annotated[str, Filterable, Searchable] = ""
    motto: str = ""
    plan: dict | None = Field(default=None, sa_type=JSON)
    scan: bytes | None = None
    notes: Annotated[str, Hidden] = ""
    parent_id: int | None = Field(default=None, foreign_key="shelf.id")
    jars: list["Jar"] = Relationship(back_populates="shelf")


class Jar(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    label: str = ""
    shelf_id: int | None = Field(default=None, foreign_key="shelf.id")
    shelf: Shelf | None = Relationship(back_populates="jars")


def pantry(site, limit=LIMIT, **options):
    mfx = site.maniflex(limits=Limits(response_bytes=limit), **options).use(Batch(), Export(), Aggregate())
    return mfx, mfx.register(Shelf, path="/shelves", cursor_field="id"), mfx.register(Jar)


def add_jars(site, count, **shelf):
    site.add(Shelf(**shelf, jars=[Jar() for _ in range(count)]))


def refused(response, limit=LIMIT):
    message = error(response, 400, "RESPONSE_TOO_LARGE")["message"]
    assert f"{limit} bytes" in message and "fewer rows" in message


def peak_memory(call):
    """Return what a function returns, and the most memory that was in use during it."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_every_copy_of_a_shared_row_counts(site):
    client = site.serve(pantry(site)[0])
    add_jars(site, 12, about="a" * 9_000)
    assert len(data(client.get("/jars?include=shelf&limit=10"))) == 10
    refused(client.get("/jars?include=shelf"))
    refused(client.get("/jars/export?include=shelf"))
    for path in "/shelves/1", "/shelves/export":
        refused(client.get(path + "?include=jars.shelf"))


@pytest.mark.parametrize("size", [50, 40_000])
def test_the_limit_is_exact(sqlite_url, size):
    def get(limit):
        with Site(sqlite_url, "owned") as site:
            client = site.serve(pantry(site, limit)[0])
            if not site.count("jar"):
                add_jars(site, 4, about='é"\n' * size, plan={"a": [1.5, None]})
                site.add(Jar(), Shelf())
            return client.get("/jars?include=shelf.jars.shelf")

    whole = get(10**9)
    assert json.dumps(whole.json(), ensure_ascii=False, separators=(",", ":")) == whole.text
    assert data(whole)[3]["shelf"]["jars"][3]["shelf"]["about"] == 'é"\n' * size
    assert get(len(whole.content)).content == whole.content
    refused(get(len(whole.content) - 1), len(whole.content) - 1)


def test_the_copies_are_never_made(owned_site):
    mfx, shelves, _ = pantry(owned_site, 30_000_000)
    # The stored row is tiny, so only its serialized form shows the size.
    shelves.use(Transform("motto", lambda text: text * 100_000))
    client = owned_site.serve(mfx)
    add_jars(owned_site, 40, motto="a")
    response, peak = peak_memory(lambda: client.get("/jars?limit=40&include=shelf.jars.shelf"))
    refused(response, 30_000_000)
    assert peak < 10_000_000


def test_large_stored_rows_are_refused_before_they_are_fetched(site):
    client = site.serve(pantry(site)[0])
    site.add(*(Shelf(about="a" * 1_000_000) for _ in range(20)), Jar(shelf_id=1))
    # The second run of a statement may take a fast path.
    for path in [
        "/shelves",
        "/shelves?count=false",
        "/shelves?cursor=",
        "/shelves/1",
        "/jars?include=shelf",
    ] * 2:
        refused(client.get(path))
    response, peak = peak_memory(lambda: client.get("/shelves"))
    refused(response)
    assert peak < 1_000_000
    assert len(data(client.get("/shelves?select=id"))) == 20


@pytest.mark.parametrize(
    "values", [{"notes": "é" * 20_000}, {"plan": {"a": "a" * 40_000}}, {"scan": b"\0" * 40_000}], ids=list
)
def test_a_page_is_measured_without_the_rows_that_it_skips(owned_site, values):
    client = owned_site.serve(pantry(owned_site)[0])
    owned_site.add(*(Shelf(**values) for _ in range(6)))
    refused(client.get("/shelves?limit=3"))
    assert column(client.get("/shelves?limit=1&page=4&sort=id:desc"), "id") == [3]


def test_hidden_columns_of_a_shared_row_count_once(owned_site):
    client = owned_site.serve(pantry(owned_site)[0])
    add_jars(owned_site, 20, notes="a" * 60_000)
    assert len(data(client.get("/jars?include=shelf"))) == 20
    # Two statements that fetch it are past the limit together.
    refused(client.get("/shelves?include=jars.shelf"))


def test_a_write_whose_response_is_too_large_stores_nothing(site):
    client = site.serve(pantry(site)[0])
    add_jars(site, 12, about="a" * 9_000)
    refused(client.post("/jars?include=shelf.jars.shelf", json={"shelf_id": 1}))
    refused(client.patch("/shelves/1?include=jars.shelf", json={"plan": {}}))
    refused(client.post("/jars/_batch?include=shelf", json={"items": [{"shelf_id": 1}] * 12}))
    assert (site.count("jar"), data(client.get("/shelves/1"))["plan"]) == (12, None)
    assert len(created(client.post("/jars/_batch?include=shelf", json={"items": [{"shelf_id": 1}] * 9}))) == 9


@pytest.mark.parametrize("fast_paths", [True, False])
def test_rows_past_the_limit_can_still_be_written(owned_site, fast_paths):
    client = owned_site.serve(pantry(owned_site, settings=Settings(fast_paths=fast_paths))[0])
    owned_site.add(*(Shelf(about="a" * 500_000) for _ in range(24)))
    items = [{"id": n, "plan": {"n": n}} for n in range(1, 25)]
    refused(client.patch("/shelves/_batch", json={"items": items}))
    response, peak = peak_memory(lambda: client.patch("/shelves/_batch?select=plan", json={"items": items}))
    assert column(response, "plan") == [item["plan"] for item in items]
    assert peak < 10_000_000
    assert data(client.patch("/shelves/1", json={"about": "short"}))["about"] == "short"
    assert client.request("DELETE", "/shelves/_batch", json={"ids": [2, 3]}).status_code == 204


def test_history_search_aggregates_trees_and_actions(owned_site):
    mfx, shelves, _ = pantry(owned_site)
    shelves.use(History())

    @mfx.action("/tree", method="GET")
    async def tree(ctx: Context, depth: int) -> int:
        return len(await ctx.repo(Shelf).descendants(1, depth=depth))

    @mfx.action("/all", method="GET")
    async def every(ctx: Context, shown: int) -> list[Shelf]:
        return (await ctx.repo(Shelf).list())[:shown]

    app = owned_site.app(mfx)
    app.include_router(search_router(mfx))
    client = owned_site.serve(app)
    for n in range(4):
        created(client.post("/shelves", json={"about": f"jam {n} " + "a " * 15_000, "parent_id": n or None}))
    spec = '/shelves/aggregate?spec={"group_by":["about"],"select":[{"op":"count"}],"limit":%d}'
    for path in (
        "/shelf_histories?limit=%d",
        "/search?q=jam&limit=%d",
        spec,
        "/tree?depth=%d",
        "/all?shown=%d",
    ):
        assert data(client.get(path % 1))
        refused(client.get(path % 4))


def test_a_caught_refusal_does_not_hide_an_aborted_transaction(postgres_url):
    with Site(postgres_url, "owned") as site:
        mfx, _, jars = pantry(site)

        @jars.after(Step.DB)
        async def walk(ctx: Context):
            with pytest.raises(ApiError, match="100000 bytes"):
                await ctx.repo(Shelf).descendants(1)

        client = site.serve(mfx)
        site.add(Shelf(about="a" * 2 * LIMIT))
        assert client.post("/jars", json={}).status_code == 500
        assert site.count("jar") == 0


def test_an_export_reads_large_rows_a_few_at_a_time(site):
    client = site.serve(pantry(site)[0])
    site.add(*(Shelf(about=str(n) * 30_000) for n in range(10)))
    rows = csv.DictReader(io.StringIO(client.get("/shelves/export").text))
    assert [row["about"] for row in rows] == [str(n) * 30_000 for n in range(10)]
    site.add(Shelf(about="a" * 2 * LIMIT))
    refused(client.get("/shelves/export"))


def test_a_sessions_criteria_apply_to_a_measured_statement(owned_site):
    def only_even(state):
        if state.is_select and state.bind_mapper is Shelf.__mapper__:
            state.statement = state.statement.where(Shelf.id > 2)
            state.statement = state.statement.options(with_loader_criteria(Shelf, Shelf.id % 2 == 0))

    client = owned_site.serve(pantry(owned_site)[0])
    owned_site.add(*(Shelf(about="a" * 40_000) for _ in range(6)))
    event.listen(Session, "do_orm_execute", only_even)
    owned_site.callback(event.remove, Session, "do_orm_execute", only_even)
    assert column(client.get("/shelves"), "id") == [4, 6]


def test_a_shared_row_is_serialized_once_and_a_large_one_off_the_event_loop(owned_site):
    calls = []
    mfx, shelves, _ = pantry(owned_site, 10**8)
    shelves.use(Transform("motto", lambda text: calls.append(on_event_loop()) or text))
    client = owned_site.serve(mfx)
    add_jars(owned_site, 3, about="a")
    add_jars(owned_site, 3, about="a" * 600_000)
    for page in 1, 2:
        assert len(data(client.get(f"/jars?include=shelf&limit=3&page={page}"))) == 3
    assert calls == [True, False]


def test_app_code_gets_its_own_copy_of_each_shared_row(owned_site):
    def mark(rows):
        for row in rows:
            row["shelf"]["plan"]["marks"] += 1
        return [row["shelf"]["plan"]["marks"] for row in rows]

    mfx, _, jars = pantry(owned_site)
    jars.use(Envelope(lambda ctx, rows, meta: [mark(rows), mark(ctx.serialize(ctx.result))]))
    client = owned_site.serve(mfx)
    add_jars(owned_site, 20, about="a" * 40_000, plan={"marks": 0})
    assert client.get("/jars?include=shelf&limit=2").json() == [[1, 1], [1, 1]]
    refused(client.get("/jars?include=shelf"))


def test_resolvespec(owned_site):
    mfx, _, _ = pantry(owned_site, 1_000_000)
    app = owned_site.app(mfx)
    app.include_router(resolvespec_router(mfx), prefix="/rs")
    client = owned_site.serve(app)
    add_jars(owned_site, 12, about="a" * LIMIT)

    def read(limit):
        options = {"limit": limit, "preload": [{"relation": "shelf"}]}
        return client.post("/rs/jars", json={"operation": "read", "options": options})

    for limit in 1, 9:
        metadata = {"total": 12, "filtered": 12, "count": limit, "offset": 0, "limit": limit}
        rows = data(client.get(f"/jars?include=shelf&limit={limit}"))
        assert read(limit).json() == {"success": True, "data": rows, "metadata": metadata}
    error(read(12), 400, "response_too_large")


@pytest.mark.service
def test_mcp_counts_both_of_its_copies(owned_site):
    pytest.importorskip("mcp")
    from fastapi_maniflex.mcp import McpTools
    from tests.support.mcp_client import Agent

    mfx, _, jars = pantry(owned_site, 2_000_000)
    jars.use(McpTools())
    agent = Agent(owned_site, mfx)
    add_jars(owned_site, 12, about='é\\"\n' + "a" * LIMIT)
    expected = agent.client.get("/jars?include=shelf&limit=9").json()
    assert agent.call("jars_list", include=["shelf"], limit=9) == expected
    assert len(data(agent.client.get("/jars?include=shelf"))) == 12
    assert agent.fails("jars_list", include=["shelf"])["code"] == "RESPONSE_TOO_LARGE"


@pytest.mark.service
def test_the_admin_counts_its_html(owned_site):
    from fastapi_maniflex.admin import admin_router

    mfx, _, _ = pantry(owned_site)
    app = owned_site.app(mfx)
    app.include_router(admin_router(mfx, access=Public), prefix="/admin")
    client = owned_site.serve(app)
    owned_site.add(Shelf(about="a"), Shelf(plan={"a": "<" * 30_000}), Shelf(about="a" * LIMIT))
    assert client.get("/admin/shelves/1").status_code == client.get("/shelves/2").status_code == 200
    for path in "/admin/shelves/2", "/admin/shelves/3", "/admin/shelves":
        page = client.get(path)
        assert page.status_code == 400 and f"{LIMIT} bytes" in page.text
