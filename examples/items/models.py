"""The app's tables, and the classes of its requests and responses."""

import uuid

from sqlmodel import Field, SQLModel


class User(SQLModel, table=True):
    id: uuid.UUID = Field(default_factory=uuid.uuid4, primary_key=True)
    name: str = Field(unique=True)
    is_superuser: bool = False
    salt: bytes
    hashed_password: bytes
    token: str | None = Field(default=None, unique=True)


class UserRegister(SQLModel):
    name: str = Field(min_length=1, max_length=40)
    password: str = Field(min_length=8, max_length=128)


class ItemBase(SQLModel):
    title: str = Field(min_length=1, max_length=255)
    description: str | None = Field(default=None, max_length=255)


class Item(ItemBase, table=True):
    id: uuid.UUID = Field(default_factory=uuid.uuid4, primary_key=True)
    owner_id: uuid.UUID = Field(foreign_key="user.id", ondelete="CASCADE")


class ItemCreate(ItemBase):
    pass


class ItemUpdate(SQLModel):
    title: str = Field(default="Untitled", min_length=1, max_length=255)
    description: str | None = Field(default=None, max_length=255)


class ItemPublic(ItemBase):
    id: uuid.UUID
    owner_id: uuid.UUID


class ItemsPublic(SQLModel):
    data: list[ItemPublic]
    count: int


class Message(SQLModel):
    message: str


class Problem(SQLModel):
    detail: str


class Token(SQLModel):
    access_token: str
    token_type: str = "bearer"
