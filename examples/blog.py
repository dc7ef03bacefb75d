"""A blog API with sample rows, kept in memory. Run it with `python -m examples.blog`."""

import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from enum import StrEnum, auto
from typing import Annotated
from uuid import UUID

from fastapi import FastAPI
from fastapi.responses import RedirectResponse
from sqlmodel import Field, Relationship, Session, SQLModel

from fastapi_maniflex import Filterable, Maniflex, Model, Restore, SoftDelete, Sortable, WriteOnly


class Status(StrEnum):
    DRAFT = auto()
    PUBLISHED = auto()


class Author(Model, table=True):
    name: Annotated[str, Filterable, Sortable] = Field(min_length=1, max_length=80)
    email: Annotated[str, WriteOnly] = Field(unique=True)
    posts: list["Post"] = Relationship(back_populates="author")


class PostTag(SQLModel, table=True):
    post_id: UUID = Field(foreign_key="posts.id", primary_key=True)
    tag_id: UUID = Field(foreign_key="tags.id", primary_key=True)


class Tag(Model, table=True):
    label: Annotated[str, Filterable, Sortable] = Field(unique=True, max_length=30)


class Post(Model, SoftDelete, table=True):
    """An article. Deleting one keeps it, so that it can be restored."""

    title: Annotated[str, Filterable, Sortable] = Field(min_length=1, max_length=200)
    body: str = ""
    status: Annotated[Status, Filterable] = Status.DRAFT
    views: Annotated[int, Filterable, Sortable] = Field(default=0, ge=0)
    author_id: Annotated[UUID, Filterable] = Field(foreign_key="authors.id")
    author: Author = Relationship(back_populates="posts")
    tags: list[Tag] = Relationship(link_model=PostTag)


mfx = Maniflex("sqlite://", auto_migrate=True)
mfx.register(Author)
mfx.register(Tag)
mfx.register(PostTag, operations=["create", "delete"])
mfx.register(Post).use(Restore())


def add_sample_rows() -> None:
    ada, bo = Author(name="Ada", email="ada@example.com"), Author(name="Bo", email="bo@example.com")
    python, sql = Tag(label="python"), Tag(label="sql")
    posts = [
        Post(title="Typed to the edge", author=ada, status=Status.PUBLISHED, views=120, tags=[python]),
        Post(title="Reading a query plan", author=bo, status=Status.PUBLISHED, views=340, tags=[sql]),
        Post(title="One transaction", author=ada, status=Status.PUBLISHED, views=75, tags=[python, sql]),
        Post(title="Notes on indexes", author=bo, tags=[sql]),
    ]
    with Session(mfx.engine) as session:
        session.add_all(posts)
        session.commit()


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    # The app's lifespan begins before the router's, so the tables are not there yet.
    async with mfx.lifespan(app):
        add_sample_rows()
        yield


app = FastAPI(title="Blog", lifespan=lifespan)
app.include_router(mfx.router, prefix="/api")


@app.get("/", include_in_schema=False)
def home() -> RedirectResponse:
    return RedirectResponse("/docs")


def main(port: int) -> None:
    import uvicorn

    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        sys.exit(
            f"Cannot listen on port {port}: {error.strerror}. Give another: python -m examples.blog 8001"
        )
    address = f"http://127.0.0.1:{listener.getsockname()[1]}"
    print(
        "Open these, and press Ctrl+C to stop:",
        f"  {address}/docs",
        f"  {address}/api/posts?include=author,tags&sort=views:desc",
        f"  {address}/api/posts?filter=tags.label:eq:sql&filter=status:eq:published",
        sep="\n",
        flush=True,
    )
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 8000)
