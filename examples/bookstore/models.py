from datetime import date
from decimal import Decimal
from enum import StrEnum, auto
from typing import Annotated
from uuid import UUID

from sqlmodel import Field, Relationship, SQLModel, UniqueConstraint

from fastapi_maniflex import (
    Filterable,
    HasRole,
    Immutable,
    Model,
    ReadOnly,
    Searchable,
    SoftDelete,
    Sortable,
    Upload,
    WritableBy,
    WriteOnly,
    live_unique,
)

ADMIN = HasRole("admin")


class Role(StrEnum):
    CUSTOMER = auto()
    ADMIN = auto()


class User(Model, table=True):
    email: Annotated[str, Filterable, Immutable] = Field(unique=True, min_length=3, max_length=254)
    password: Annotated[str, WriteOnly] = Field(min_length=8)
    name: Annotated[str, Filterable, Sortable] = Field(max_length=100)
    role: Annotated[Role, Filterable, WritableBy(ADMIN)] = Role.CUSTOMER


class Author(Model, table=True):
    name: Annotated[str, Filterable, Sortable, Searchable] = Field(max_length=100)
    bio: Annotated[str, Searchable] = ""
    books: list["Book"] = Relationship(back_populates="author")


class BookGenre(SQLModel, table=True):
    __tablename__ = "book_genres"

    book_id: UUID = Field(foreign_key="books.id", primary_key=True, ondelete="CASCADE")
    genre_id: UUID = Field(foreign_key="genres.id", primary_key=True, ondelete="CASCADE", index=True)


class Genre(Model, table=True):
    label: Annotated[str, Filterable, Sortable] = Field(unique=True, max_length=50)
    books: list["Book"] = Relationship(back_populates="genres", link_model=BookGenre)


class Book(Model, SoftDelete, table=True):
    __table_args__ = (live_unique("isbn"),)

    title: Annotated[str, Filterable, Sortable, Searchable] = Field(min_length=1, max_length=200)
    description: Annotated[str, Searchable] = Field(default="", max_length=5000)
    cover: Annotated[str | None, Upload(max_size="2MB", accept=["image/png", "image/jpeg"])] = None
    isbn: Annotated[str, Filterable] = Field(min_length=10, max_length=17)
    price: Annotated[Decimal, Filterable, Sortable] = Field(ge=0, max_digits=8, decimal_places=2)
    stock: Annotated[int, Filterable] = Field(default=0, ge=0)
    published_on: Annotated[date | None, Filterable, Sortable] = None
    author_id: Annotated[UUID, Filterable] = Field(foreign_key="authors.id", index=True)
    author: Author = Relationship(back_populates="books")
    genres: list[Genre] = Relationship(back_populates="books", link_model=BookGenre)
    reviews: list["Review"] = Relationship(back_populates="book")


class Review(Model, table=True):
    __table_args__ = (UniqueConstraint("book_id", "user_id"),)

    book_id: Annotated[UUID, Filterable, Immutable] = Field(foreign_key="books.id")
    book: Book = Relationship(back_populates="reviews")
    user_id: Annotated[UUID, Filterable] = Field(foreign_key="users.id", ondelete="CASCADE", index=True)
    rating: Annotated[int, Filterable, Sortable] = Field(ge=1, le=5)
    body: Annotated[str, Searchable] = Field(default="", max_length=5000)


class OrderStatus(StrEnum):
    PLACED = auto()
    SHIPPED = auto()
    CANCELLED = auto()


class Order(Model, table=True):
    user_id: Annotated[UUID, Filterable] = Field(foreign_key="users.id", index=True)
    status: Annotated[OrderStatus, Filterable] = OrderStatus.PLACED
    total: Annotated[Decimal, ReadOnly, Sortable] = Field(max_digits=14, decimal_places=2)
    lines: list["OrderLine"] = Relationship()


class OrderLine(Model, table=True):
    order_id: UUID = Field(foreign_key="orders.id", ondelete="CASCADE", index=True)
    book_id: UUID = Field(foreign_key="books.id", index=True)
    book: Book = Relationship()
    quantity: int
    price: Decimal = Field(max_digits=8, decimal_places=2)
