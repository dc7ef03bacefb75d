"""The models and the helpers that the export and import tests share."""

import enum
import io
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Annotated

import openpyxl
from sqlalchemy import JSON, BigInteger
from sqlmodel import Field, Relationship

from fastapi_maniflex import Export, Filterable, HasRole, Hidden, Import, LocaleString, ReadableBy, Sortable
from tests.support.harness import by_headers, new_base

Base = new_base()


class Size(enum.Enum):
    SMALL = "small"
    NONE = "none"


class Maker(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str
    items: list["Item"] = Relationship(back_populates="maker")


class Item(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    name: Annotated[str, Filterable, Sortable]
    post_code: str | None = Field(default=None, unique=True)
    count: int | None = Field(default=None, sa_type=BigInteger)
    price: Decimal | None = Field(default=None, max_digits=12, decimal_places=3)
    ratio: float | None = None
    active: bool = True
    size: Size | None = None
    day: date | None = None
    at: datetime | None = None
    opens: time | None = None
    takes: timedelta | None = None
    extra: dict | list | str | None = Field(default=None, sa_type=JSON)
    label: LocaleString | None = Field(default=None, sa_type=JSON)
    secret: Annotated[str, Hidden] = "secret"
    cost: Annotated[int, ReadableBy(HasRole("boss"))] = 0
    maker_id: int | None = Field(default=None, foreign_key="maker.id")
    maker: Maker | None = Relationship(back_populates="items")


def serve(site, prepare=lambda items: None, **options):
    mfx = site.maniflex(Maker, auth=by_headers, **options).use(Export(), Import())
    prepare(mfx.register(Item, tenant_field="org"))
    return site.serve(mfx)


def send(client, content, query=""):
    raw = content.encode() if isinstance(content, str) else content
    return client.post(f"/items/import?{query}", files={"file": ("rows", raw)})


def workbook(*rows, change=lambda book: None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(file)
    return file.getvalue()
