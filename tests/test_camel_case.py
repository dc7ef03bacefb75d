from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import computed_field
from sqlalchemy import JSON
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Aggregate,
    ConfigurationError,
    Export,
    Expression,
    Filterable,
    History,
    Import,
    Locales,
    LocaleString,
    NestedWrites,
    Sortable,
)
from tests.harness import bad_fields, created, data, error, new_base

Base = new_base()


class OrderLine(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    order_id: int = Field(foreign_key="order.id")
    unit_price: Annotated[Decimal, Filterable] = Field(gt=0, max_digits=6, decimal_places=2)


class Order(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    buyer_name: Annotated[str, Filterable, Sortable]
    post_code: str = Field(default="", alias="zip_code")
    gift_note: LocaleString = Field(default_factory=dict, sa_type=JSON)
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
    assert set(client.app.openapi()["components"]["schemas"]["OrderRecord"]["properties"]) == set(row)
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
