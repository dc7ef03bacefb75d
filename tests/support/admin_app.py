"""An app with a panel, and a way to fill in its forms without a browser."""

import enum
from datetime import UTC, date, datetime, time
from decimal import Decimal
from html.parser import HTMLParser
from typing import Annotated

from sqlalchemy import JSON
from sqlmodel import Field

from fastapi_maniflex import (
    Export,
    Filterable,
    HasRole,
    History,
    Import,
    LocaleString,
    Principal,
    Restore,
    SoftDelete,
    Sortable,
    Upload,
    WritableBy,
    WriteOnly,
)
from fastapi_maniflex.admin import admin_router
from fastapi_maniflex.auth import JWTAuth
from fastapi_maniflex.storage import LocalStorage
from tests.support.harness import new_base

Base = new_base()
TOKENS = JWTAuth("s" * 32)
MARKUP = "<img src=x onerror=alert(1)>\"'"


class Size(enum.Enum):
    SMALL = "small"
    LARGE = "large"


class Maker(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str


class Toy(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: Annotated[str, Filterable, Sortable] = Field(min_length=2)
    notes: str | None = None
    nickname: str | None = None
    price: Annotated[Decimal, Filterable] = Field(default=Decimal(1), ge=0, max_digits=8, decimal_places=2)
    weight: float | None = None
    is_new: bool = True
    size: Annotated[Size | None, Filterable] = None
    born: date | None = None
    seen_at: datetime | None = None
    opens: time | None = None
    extra: dict | None = Field(default=None, sa_type=JSON)
    slogan: LocaleString | None = Field(default=None, sa_type=JSON)
    photo: Annotated[str | None, Upload] = None
    pin: Annotated[str, WriteOnly] = ""
    rank: Annotated[int, WritableBy(HasRole("boss"))] = 0
    maker_id: int | None = Field(default=None, foreign_key="maker.id")


class Pair(Base, table=True):
    code: str = Field(primary_key=True)
    number: int = Field(primary_key=True)
    label: str = ""


def rows():
    full = Toy(
        name="Kite",
        notes="\nfirst\r\nsecond ",
        nickname="",
        price=Decimal("7.50"),
        weight=1e-7,
        size=Size.LARGE,
        born=date(2020, 2, 29),
        seen_at=datetime(2030, 1, 2, 3, 4, 0, 678901, UTC),
        opens=time(9, 30, 0, 5),
        extra={"a": [1.0, None]},
        slogan={"en": "Fly", "fr": "Vole"},
        pin="1234",
        maker_id=1,
    )
    return [Maker(name="Acme"), Maker(name=MARKUP), full, Toy(name=MARKUP, maker_id=2)]


def token_for(name, password):
    return TOKENS.issue(Principal(user_id=name, roles=[name])) if password == "right" else None


def panel_app(site, folder, prefix="/admin", **options):
    mfx = site.maniflex(Pair, auth=TOKENS, storage=LocalStorage(folder))
    mfx.register(Maker, access={"write": HasRole("boss")})
    mfx.register(Toy, optimistic_lock=True).use(Restore(), History(), Export(), Import())
    app = site.app()
    app.include_router(mfx.router, prefix="/api")
    app.include_router(admin_router(mfx, **{"auth": TOKENS, "login": token_for} | options), prefix=prefix)
    return app


class Fields(HTMLParser):
    """The inputs of a page. Text areas and lists are left to the tests that have a browser."""

    def __init__(self, page):
        super().__init__()
        self.values = {}
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        is_off = given.get("type") == "checkbox" and "checked" not in given
        if tag == "input" and "name" in given and not is_off:
            self.values[given["name"]] = given.get("value") or ""


def submit(client, page, action=None, files=None, **typed):
    form = Fields(client.get(page).text).values
    return client.post(action or page.removesuffix("/edit"), data=form | typed, files=files)
