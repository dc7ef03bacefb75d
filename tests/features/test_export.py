import csv
import io
from datetime import date, datetime
from decimal import Decimal

import anyio.to_thread
import openpyxl
import pytest

from fastapi_maniflex import Limits
from tests.support.harness import created, data, error
from tests.support.sheets import Item, Maker, send, serve

TEXTS = [
    "=1+1",
    "'=kept",
    "+1",
    "-",
    "@x",
    "\tx",
    " =x",
    "",
    " padded ",
    'a "b", c;\r\nd',
    "007",
    '="1"',
    "é 日本 😀",
    "_x0041_\x01",
    "#N/A",
    "NULL",
]
VALUES = [
    *({"name": text, "post_code": text} for text in TEXTS),
    {
        "name": "full",
        "count": 2**63 - 1,
        "price": "-1.234",
        "ratio": 0.1 + 0.2,
        "active": False,
        "size": "none",
        "day": "1899-12-31",
        "at": "2030-01-02T03:04:05.678901Z",
        "opens": "09:30:00.5",
        "takes": "-P1DT2S",
        "extra": {"a": [1, None]},
        "label": {"fr": "a", "de": "{}"},
    },
    {
        "name": "small",
        "count": -1000,
        "price": "1.000",
        "ratio": 1e-7,
        "day": "2030-03-04",
        "extra": "1",
        "label": {},
    },
]


def table(response):
    assert response.status_code == 200, response.text
    assert response.content.startswith(b"\xef\xbb\xbf")
    return list(csv.reader(io.StringIO(response.content.decode("utf-8-sig"), newline="")))


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_an_export_imports_back_to_the_same_values(site, kind):
    client = serve(site)
    before = [created(client.post("/items", json=row)) for row in VALUES]
    file = client.get(f"/items/export?format={kind}").content
    assert data(send(client, file, "upsert=id"))["updated"] == len(VALUES)
    assert data(client.get("/items")) == before
    site.sql("DELETE FROM item")
    assert data(send(client, file))["ignored_columns"] == ["id", "org"]
    assert [row | {"id": 0} for row in data(client.get("/items"))] == [row | {"id": 0} for row in before]


def test_no_text_is_a_formula_and_numbers_stay_numbers(one_site):
    client = serve(one_site)
    one_site.add(
        *(Item(name=text, count=-5, price=Decimal("-1.5"), day=date(2030, 1, 2)) for text in TEXTS[:7])
    )
    url = "/items/export?select=name,count,price,day"
    assert table(client.get(url))[1:] == [[f"'{text}", "-5", "-1.500", "2030-01-02"] for text in TEXTS[:7]]
    rows = list(openpyxl.load_workbook(io.BytesIO(client.get(f"{url}&format=xlsx").content))["Data"])[1:]
    assert [(row[0].value, row[0].data_type) for row in rows] == [(text, "s") for text in TEXTS[:7]]
    assert [cell.value for cell in rows[0][1:]] == [-5, -1.5, datetime(2030, 1, 2)]


def test_it_has_the_lists_filters_order_fields_and_includes(owned_site):
    client = serve(
        owned_site, lambda items: items.computed(shout), limits=Limits(page_size=2, included_per_parent=2)
    )
    owned_site.add(
        Maker(name="M"),
        *(Item(name=name, maker_id=None if name == "c" else 1) for name in "abcd"),
        Item(name="x", org="b"),
    )
    response = client.get(
        "/items/export?filter=name:neq:a&sort=name:desc&limit=1&page=2&include=maker&select=name,shout,secret,cost,maker.name"
    )
    assert table(response) == [
        ["name", "shout", "maker.name"],
        ["d", "D", "M"],
        ["c", "C", ""],
        ["b", "B", "M"],
    ]
    assert response.headers["Content-Disposition"].startswith('attachment; filename="items-')
    nested = client.get("/makers/export?include=items&select=name,items.name")
    assert (table(nested)[1], nested.headers["X-Truncated"]) == (
        ["M", '[{"name":"a"},{"name":"b"}]'],
        "items",
    )
    assert table(client.get("/items/export?filter=name:eq:none&select=name")) == [["name"]]


async def shout(ctx, row):
    return row.name.upper()


def test_every_piece_sees_the_same_moment(site):
    async def meddle(ctx, rows):
        site.sql("UPDATE maker SET name = 'later'")
        site.sql("DELETE FROM item")
        return [None] * len(rows)

    client = serve(site, lambda items: items.computed(batch=True)(meddle), limits=Limits(page_size=2))
    site.add(Maker(name="then"), *(Item(name=name, maker_id=1) for name in "abcde"))
    assert table(client.get("/items/export?include=maker&select=name,meddle,maker.name"))[1:] == [
        [name, "", "then"] for name in "abcde"
    ]


def test_what_cannot_be_exported_is_refused_before_any_byte(one_site):
    client = serve(one_site, limits=Limits(export_rows=2))
    one_site.add(Item(name="a"), Item(name="b"), Item(name="c" * 40_000))
    error(client.get("/items/export"), 413, "EXPORT_TOO_LARGE")
    assert len(table(client.get("/items/export?filter=name:neq:a"))) == 3
    assert "format=csv" in error(client.get("/items/export?filter=name:neq:a&format=xlsx"), 413)["message"]
    error(client.get("/items/export?format=pdf"), 400, "INVALID_FORMAT")


def test_only_so_many_are_made_at_once(one_site):
    async def second(ctx, row):
        return (await anyio.to_thread.run_sync(client.get, "/makers/export")).status_code

    client = serve(one_site, lambda items: items.computed(second), limits=Limits(exports=1))
    one_site.add(Item(name="a"))
    assert table(client.get("/items/export?select=second"))[1] == ["429"]
    table(client.get("/makers/export"))
