"""Parents and children whose foreign key has no index, as SQLModel declares one by default."""

import os
from datetime import datetime

from fastapi import FastAPI
from sqlalchemy.orm import registry
from sqlmodel import JSON, Field, Relationship, SQLModel

from fastapi_maniflex import Aggregate, Filterable, Maniflex, Sortable


class Base(SQLModel, registry=registry()):
    pass


class Review(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    book_id: int = Field(foreign_key="book.id")
    stars: int
    book: "Book" = Relationship(back_populates="reviews")


class Book(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    year: int
    added_at: datetime
    tags: list[str] = Field(sa_type=JSON)
    reviews: list[Review] = Relationship(back_populates="book")


mfx = Maniflex(os.environ["DATABASE_URL"], auto_migrate=True).use(Aggregate())
for cls in Book, Review:
    mfx.register(cls, fields={"*": [Filterable, Sortable]})
app = FastAPI()
app.include_router(mfx.router)
