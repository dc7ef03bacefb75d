"""Authors, books, reviews and shelves, for the tests of nested filters and includes."""

import json
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated

from sqlalchemy import UniqueConstraint
from sqlmodel import JSON, Field, Relationship

from fastapi_maniflex import Filterable, HasRole, Hidden, ReadableBy, SoftDelete, Sortable
from tests.support.harness import by_headers, column, new_base

Base = new_base()
EVERY_FIELD = {"*": [Filterable, Sortable]}


class Placement(Base, table=True):
    __table_args__ = (UniqueConstraint("shelf_id", "position"),)
    shelf_id: int = Field(foreign_key="shelf.id", primary_key=True)
    book_id: int = Field(foreign_key="book.id", primary_key=True)
    position: int | None = Field(default=None, ge=0)
    cost: Annotated[int, ReadableBy(HasRole("buyer"))] = 0


class Author(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str | None = None
    born: int | None = None
    mentor_id: int | None = Field(default=None, foreign_key="author.id")
    mentor: "Author" = Relationship(
        back_populates="pupils", sa_relationship_kwargs={"remote_side": "Author.id"}
    )
    pupils: list["Author"] = Relationship(back_populates="mentor")
    books: list["Book"] = Relationship(back_populates="author")


class Book(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    title: str | None = None
    year: int | None = None
    price: Decimal | None = Field(default=None, max_digits=8, decimal_places=2)
    printed_on: date | None = None
    added_at: datetime | None = None
    sold_at: datetime | None = None
    tags: list[str] | None = Field(default=None, sa_type=JSON)
    details: dict | None = Field(default=None, sa_type=JSON)
    notes: Annotated[str, Hidden] = ""
    author_id: int | None = Field(default=None, foreign_key="author.id", index=True)
    author: Author | None = Relationship(back_populates="books")
    reviews: list["Review"] = Relationship(back_populates="book")
    shelves: list["Shelf"] = Relationship(back_populates="books", link_model=Placement)


class Review(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    stars: int | None = None
    text: str | None = None
    book_id: int | None = Field(default=None, foreign_key="book.id")
    book: Book | None = Relationship(back_populates="reviews")


class Shelf(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    label: str | None = None
    books: list[Book] = Relationship(back_populates="shelves", link_model=Placement)


def library(site, *features, **options):
    """Return a `Maniflex` for the models. Reviews belong to tenants."""
    mfx = site.maniflex(auth=by_headers, **options).use(*features)
    for cls in Author, Book, Shelf:
        mfx.register(cls, fields=EVERY_FIELD, cursor_field="id")
    mfx.register(Placement, fields=EVERY_FIELD, operations=[])
    mfx.register(Review, fields=EVERY_FIELD, tenant_field="org")
    return mfx


def ids(client, path, where=None, **parameters):
    if where is not None:
        parameters["where"] = json.dumps(where)
    return column(client.get(path, params={"limit": 200, **parameters}), "id")
