"""Models that several test modules share."""

import enum
from typing import Annotated, Optional

from sqlmodel import Field, Relationship

from fastapi_maniflex import Filterable, Hidden, Immutable, Model, ReadOnly, SoftDelete, Sortable, WriteOnly
from tests.support.harness import new_base

Base = new_base()


class Status(enum.Enum):
    DRAFT = "draft"
    PUBLISHED = "published"
    ARCHIVED = "archived"


class Author(Base, SoftDelete, table=True):
    id: Annotated[int | None, Filterable] = Field(default=None, primary_key=True)
    name: Annotated[str, Filterable, Sortable] = Field(max_length=40, unique=True)
    password: Annotated[str, WriteOnly] = "unset"
    is_admin: Annotated[bool, Hidden] = False
    mentor_id: int | None = Field(default=None, foreign_key="author.id")
    mentor: Optional["Author"] = Relationship(
        back_populates="pupils", sa_relationship_kwargs={"remote_side": "Author.id"}
    )
    pupils: list["Author"] = Relationship(back_populates="mentor")
    posts: list["Post"] = Relationship(back_populates="author")


class PostTag(Base, SoftDelete, table=True):
    post_id: int = Field(foreign_key="post.id", primary_key=True)
    tag_id: int = Field(foreign_key="tag.id", primary_key=True)


class Tag(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    label: Annotated[str, Filterable, Sortable]
    posts: list["Post"] = Relationship(back_populates="tags", link_model=PostTag)


class Post(Base, table=True):
    """Something that an author wrote."""

    id: Annotated[int | None, Filterable, Sortable] = Field(default=None, primary_key=True)
    title: Annotated[str, Filterable, Sortable] = Field(min_length=1, max_length=60)
    note: Annotated[str, Filterable, Sortable] | None = None
    status: Annotated[Status, Filterable, Sortable] = Status.DRAFT
    views: Annotated[int, Filterable, Sortable] = Field(default=0, ge=0)
    slug: Annotated[str | None, Immutable] = None
    score: Annotated[int, ReadOnly] = 5
    author_id: Annotated[int | None, Filterable] = Field(default=None, foreign_key="author.id")
    author: Author | None = Relationship(back_populates="posts")
    tags: list[Tag] = Relationship(back_populates="posts", link_model=PostTag)
    comments: list["Comment"] = Relationship(back_populates="post")


class Comment(Base, Model, SoftDelete, table=True):
    text: Annotated[str, Filterable]
    post_id: int = Field(foreign_key="post.id")
    post: Post = Relationship(back_populates="comments")


MODELS = (Author, Tag, Post, Comment)
