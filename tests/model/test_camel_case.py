from datetime import datetime
from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import computed_field
from sqlalchemy import JSON
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Aggregate,
    Batch,
    ConfigurationError,
    Export,
    Expression,
    Filterable,
    History,
    Import,
    Locales,
    NestedWrites,
    Public,
    ReadOnly,
    Searchable,
    Sortable,
    Upload,
    search_router,
)
from fastapi_maniflex.admin import admin_router
from fastapi_maniflex.events import Emit, MemoryBus
from fastapi_maniflex.mcp import McpTools
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.realtime import realtime_router
from fastapi_maniflex.resolvespec import ClientSql, resolvespec_router
from fastapi_maniflex.storage import LocalStorage
from tests.support.admin_app import submit
from tests.support.harness import bad_fields, column, created, data, error, new_base
from tests.support.mcp_client import Agent
from tests.support.versions import LocaleStringWithField

Base, Other = new_base(), new_base()


class OrderLine(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    order_id: int = Field(foreign_key="order.id")
    unit_price: Annotated[Decimal, Filterable] = Field(gt=0, max_digits=6, decimal_places=2)


class Order(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    buyer_name: Annotated[str, Filterable, Sortable]
    post_code: str = Field(default="", alias="zip_code")
    gift_note: LocaleStringWithField = Field(default_factory=dict, sa_type=JSON)
    order_lines: list[OrderLine] = Relationship()

    @computed_field
    @property
    def name_length(self) -> int:
        return len(self.buyer_name)


@pytest.fixture
def client(one_site):
    mfx = one_site.maniflex(OrderLine, camel_case=True)
    orders = mfx.register(Order).use(
        NestedWrites(), Export(), Import(), History(), Aggregate(), Locales(mode="split")
    )
    orders.use(Expression("next_id", Order.id + 1, Annotated[int, Sortable]))

    @orders.computed()
    async def loud_name(ctx, row) -> str:
        return row.buyer_name.upper()

    return one_site.serve(mfx)


def test_every_name_on_the_wire_is_in_camel_case_unless_it_has_an_alias(client):
    sent = {"buyerName": "Ann", "zip_code": "1", "giftNote": "hi", "orderLines": [{"unitPrice": 2}]}
    row = created(client.post("/orders", json=sent))
    assert row == sent | {
        "id": 1,
        "giftNoteI18n": {"en": "hi"},
        "nameLength": 3,
        "nextId": 2,
        "loudName": "ANN",
        "orderLines": [{"id": 1, "orderId": 1, "unitPrice": "2.00"}],
    }
    assert data(client.patch("/orders/1", json=row)) == row
    assert set(client.app.openapi()["components"]["schemas"]["OrderRecord"]["properties"]) == {
        *row,
        "_counts",
    }
    query = (
        "filter=orderLines.unitPrice:gt:1&sort=nextId&include=orderLines&select=loudName,orderLines.orderId"
    )
    assert data(client.get(f"/orders?{query}")) == [{"loudName": "ANN", "orderLines": [{"orderId": 1}]}]
    assert "did you mean 'buyerName'" in error(client.get("/orders?sort=buyer_name"), 400)["message"]
    assert bad_fields(client.patch("/orders/1", json={"orderLines": [{"unitPrice": 0}]})) == [
        "orderLines.0.unitPrice"
    ]
    assert data(client.patch("/orders/1", json={"buyer_name": "Bo"}))["buyerName"] == "Bo"
    assert list(data(client.get("/orders/1/history"))[0]["diff"]) == ["buyerName"]
    assert data(client.get('/orders/aggregate?spec={"group_by":["buyerName"]}')) == [{"buyerName": "Bo"}]
    sheet = client.get("/orders/export").content
    assert sheet.decode("utf-8-sig").startswith(
        "id,buyerName,zip_code,giftNote,giftNoteI18n,nextId,nameLength,loudName"
    )
    assert client.post("/orders/import", files={"file": sheet}).is_success
    assert data(client.get("/orders/2"))["buyerName"] == "Bo"


def test_two_names_with_one_spelling_are_refused(one_site):
    class Clash(new_base(), table=True):
        id: int = Field(primary_key=True)
        a_b: int
        aB: int

    with pytest.raises(ConfigurationError, match="two fields are called 'aB'"):
        one_site.serve(one_site.maniflex(Clash, camel_case=True))


class Depot(Other, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str


class Parcel(Other, table=True):
    id: int | None = Field(default=None, primary_key=True)
    updated_at: Annotated[datetime, ReadOnly] = Field(
        default_factory=utc_now, sa_column_kwargs={"onupdate": utc_now}
    )
    sent_to: Annotated[str, Filterable, Sortable, Searchable] = Field(unique=True)
    gift_note: LocaleStringWithField = Field(default_factory=dict, sa_type=JSON)
    label_scan: Annotated[str | None, Upload] = None
    home_depot_id: int | None = Field(default=None, foreign_key="depot.id")
    home_depot: Depot | None = Relationship()


@pytest.fixture
def agent(one_site, tmp_path):
    """With every door open."""
    pytest.importorskip("mcp", reason="the MCP SDK needs pydantic 2.12")
    mfx, bus = one_site.maniflex(Depot, camel_case=True, storage=LocalStorage(tmp_path)), MemoryBus()
    mfx.register(Parcel, cursor_field="sent_to").use(
        NestedWrites(), Batch(), History(), Locales(mode="split"), Emit(bus), McpTools(), ClientSql()
    )
    app = one_site.app(mfx)
    app.include_router(admin_router(mfx, access=Public), prefix="/admin")
    app.include_router(resolvespec_router(mfx), prefix="/rs")
    app.include_router(search_router(mfx))
    app.include_router(realtime_router(mfx, bus))
    agent = Agent(one_site, mfx, app)
    one_site.add(Depot(name="North"), Parcel(sent_to="Ann", gift_note={"en": "Hi", "fr": "Salut"}))
    return agent


def test_mcp_has_the_same_names(agent):
    agent.call("parcels_update", id=1, homeDepotId=1)
    found = agent.call("parcels_list", include=["homeDepot"], select=["sentTo", "homeDepot.name"])
    assert found["data"] == [{"sentTo": "Ann", "homeDepot": {"name": "North"}}]


def test_the_panel_shows_translations_files_and_history(agent):
    client = agent.client
    assert "Salut" in client.get("/admin/parcels/1/edit").text
    files = {"label_scan": ("a.txt", b"scan")}
    typed = {"sent_to": "Bo", "home_depot_id": "1", "gift_note.en": "Hi", "gift_note.fr": "Salut"}
    assert submit(client, "/admin/parcels/1/edit", files=files, **typed).is_success
    assert data(client.get("/parcels/1"))["giftNoteI18n"] == {"en": "Hi", "fr": "Salut"}
    assert client.get("/admin/parcels/1/file?field=label_scan").content == b"scan"
    assert "North" in client.get("/admin/parcels?f_homeDepotId=1&sort=sentTo").text
    history = client.get("/admin/parcels/1/history").text
    assert "Sent to" in history and "Updated at" not in history


def test_resolvespec_takes_a_parent_under_either_name(agent):
    def send(operation, given=None, **options):
        body = {"operation": operation, "data": given, "options": options}
        return agent.client.post("/rs/parcels/1", json=body)

    assert data(send("update", {"home_depot": {"name": "South"}}))["homeDepotId"] == 2
    assert data(send("update", {"home_depot": {"id": 1}}))["homeDepotId"] == 1
    clash = [{"name": "giftNoteI18n", "expression": "sentTo"}]
    assert "a name of its own" in error(send("read", computedColumns=clash), 400)["message"]


def test_batches_cursors_uploads_search_and_events_have_the_same_names(agent):
    client, items = agent.client, [{"sentTo": "Ann", "homeDepotId": 1}, {"sentTo": "Bob"}]
    assert column(client.post("/parcels/_batch?upsert=sentTo", json={"items": items}), "id") == [1, 2]
    token = client.get("/parcels?cursor=&limit=1").json()["meta"]["next_cursor"]
    assert column(client.get("/parcels", params={"cursor": token}), "sentTo") == ["Bob"]
    assert column(client.get("/search?q=bob"), "snippet") == ["Bob"]
    with client.websocket_connect("/ws") as socket:
        socket.send_json({"op": "subscribe", "patterns": ["parcel.created"]})
        socket.receive_json()
        row = created(client.post("/parcels", data={"sentTo": "Cy"}, files={"labelScan": ("a.txt", b"x")}))
        assert socket.receive_json()["data"]["data"].keys() == row.keys()
    assert client.get("/parcels/3/labelScan").content == b"x"
