"""An app with everything that has a limit, in a process that cannot grow past `MEMORY_BYTES`."""

import asyncio
import os
import resource
from typing import Annotated, Optional

from fastapi import FastAPI
from sqlmodel import JSON, Field, Relationship

from fastapi_maniflex import (
    Aggregate,
    Batch,
    Context,
    Export,
    Filterable,
    Import,
    Limits,
    Maniflex,
    NestedWrites,
    Searchable,
    SoftDeleteFlag,
    Sortable,
    Step,
    Upload,
    search_router,
)
from fastapi_maniflex.events import Emit, MemoryBus
from fastapi_maniflex.jobs import Job, Jobs
from fastapi_maniflex.realtime import realtime_router
from fastapi_maniflex.resolvespec import ClientSql, resolvespec_router
from fastapi_maniflex.storage import LocalStorage
from tests.support.harness import by_headers, new_base

resource.setrlimit(resource.RLIMIT_AS, (int(os.environ["MEMORY_BYTES"]),) * 2)
Base = new_base()


class Node(Base, SoftDeleteFlag, table=True):
    id: Annotated[int | None, Filterable, Sortable] = Field(default=None, primary_key=True)
    name: Annotated[str, Filterable, Sortable] = ""
    rank: Annotated[int | None, Sortable] = None
    parent_id: int | None = Field(default=None, foreign_key="node.id", ondelete="CASCADE", index=True)
    parent: Optional["Node"] = Relationship(
        back_populates="children", sa_relationship_kwargs={"remote_side": "Node.id"}
    )
    children: list["Node"] = Relationship(back_populates="parent")
    pages: list["Page"] = Relationship(back_populates="node")


class Page(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    text: Annotated[str, Searchable] = ""
    details: Annotated[dict | None, Filterable] = Field(default=None, sa_type=JSON)
    file: Annotated[str | None, Upload()] = None
    node_id: int | None = Field(default=None, foreign_key="node.id", index=True)
    node: Node | None = Relationship(back_populates="pages")


bus, jobs, crowd = MemoryBus(), Jobs(worker=False), asyncio.Barrier(int(os.environ["CROWD"]))
mfx = Maniflex(
    os.environ["DATABASE_URL"],
    auth=by_headers,
    auto_migrate=True,
    storage=LocalStorage(os.environ["UPLOADS"]),
    limits=Limits(realtime_clients=int(os.environ["REALTIME_CLIENTS"])),
).use(jobs, Aggregate(), Batch(), NestedWrites(), Export(), Import())
nodes = mfx.register(Node, cursor_field="id").use(ClientSql())
mfx.register(Page).use(Emit(bus))


@nodes.before(Step.DB, operations=["list"])
async def wait_for_the_crowd(ctx: Context):
    if "x-together" in ctx.request.headers:
        await crowd.wait()


@jobs.handler
async def index(job: Job, text: str):
    return len(text)


@mfx.action("/index")
async def enqueue(ctx: Context, size: int) -> str:
    return str(await index.enqueue("x" * size, ctx=ctx))


@mfx.action("/tree", method="GET")
async def walk(ctx: Context) -> int:
    return len(await ctx.repo(Node).descendants(1))


app = FastAPI()
app.include_router(mfx.router)
app.include_router(search_router(mfx))
app.include_router(realtime_router(mfx, bus))
app.include_router(resolvespec_router(mfx), prefix="/rs")
