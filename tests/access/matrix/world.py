"""The app that the access matrix runs on: two guarded models among open ones."""

import io
import json
import os
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from importlib.util import find_spec
from tempfile import TemporaryDirectory
from typing import Annotated
from unittest import mock
from uuid import UUID

from fastapi import Header
from pydantic import BaseModel
from sqlalchemy import JSON, Column, MetaData, Table, func, select
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Aggregate,
    Batch,
    Encrypted,
    Export,
    Expression,
    Files,
    Filterable,
    HasRole,
    Hidden,
    History,
    Import,
    NestedWrites,
    Operation,
    Principal,
    QueryModel,
    ReadableBy,
    Restore,
    Row,
    Schemas,
    Searchable,
    SoftDelete,
    Sortable,
    Step,
    Upload,
    WritableBy,
    WriteOnly,
    search_router,
)
from fastapi_maniflex.admin import admin_router
from fastapi_maniflex.encryption import EnvKeyProvider
from fastapi_maniflex.events import Emit, Event, MemoryBus
from fastapi_maniflex.feature_support.callers import digest
from fastapi_maniflex.jobs import Jobs
from fastapi_maniflex.jobs.table import JOBS
from fastapi_maniflex.mcp import McpTools, mcp_router
from fastapi_maniflex.pipeline.writes.rules import ChangeRecord
from fastapi_maniflex.realtime import realtime_router
from fastapi_maniflex.resolvespec import ClientSql, resolvespec_router
from fastapi_maniflex.storage import FileInfo, LocalStorage
from tests.support.harness import new_base
from tests.support.versions import LocaleStringWithField

# The MCP SDK cannot be installed beside the oldest pydantic that the library supports.
HAS_MCP = find_spec("mcp") is not None

Base = new_base()

# Text that only the guarded rows hold, or that only a guarded link leads to.
TITLE, GONE, LINKED = "guarded-title", "guarded-gone", "guarded-link"
SCAN, LOOSE = (f"uploads/{digit * 32}/scan.txt" for digit in "01")
JOB = UUID(int=1)
SECRETS = {"hidden": "secret-hidden", "password": "secret-password", "salary": "secret-salary"}


class Keyed(Base):
    id: Annotated[int | None, Filterable, Sortable] = Field(default=None, primary_key=True)


class Guarded(Base):
    """Has a column for each kind of rule."""

    org: str = "a"
    owner: str = "ann"
    folder_id: int = Field(default=1, foreign_key="folder.id")


class Folder(Keyed, table=True):
    org: str


class ShelfTag(Guarded, table=True):
    shelf_id: int = Field(foreign_key="shelf.id", primary_key=True)
    tag_id: int = Field(foreign_key="tag.id", primary_key=True)
    note: str = ""


class DocTag(Base, table=True):
    doc_id: int = Field(foreign_key="doc.id", primary_key=True)
    tag_id: int = Field(foreign_key="tag.id", primary_key=True)


class Tag(Keyed, table=True):
    label: Annotated[str, Filterable]
    docs: list["Doc"] = Relationship(link_model=DocTag)


class Shelf(Keyed, table=True):
    docs: list["Doc"] = Relationship()
    pins: list["Pin"] = Relationship()
    tags: list[Tag] = Relationship(link_model=ShelfTag)


class Doc(Keyed, Guarded, SoftDelete, table=True):
    title: Annotated[str, Filterable, Sortable, Searchable]
    name: Annotated[LocaleStringWithField, Filterable] = Field(
        default_factory=lambda: {"en": TITLE}, sa_type=JSON
    )
    code: str | None = Field(default=None, unique=True)
    scan: Annotated[str | None, Upload] = None
    extra: Annotated[dict, Filterable] = Field(default_factory=lambda: {"tags": ["a"]}, sa_type=JSON)
    parent_id: int | None = None
    note: Annotated[str, Encrypted] = TITLE
    hidden: Annotated[str, Hidden] = ""
    password: Annotated[str, WriteOnly] = ""
    salary: Annotated[
        str, Filterable, Sortable, Searchable, ReadableBy(HasRole("pay")), WritableBy(HasRole("pay"))
    ] = ""
    shelf_id: int | None = Field(default=None, foreign_key="shelf.id")


class Pin(Keyed, table=True):
    shelf_id: int | None = Field(default=None, foreign_key="shelf.id")
    doc_id: int | None = Field(default=None, foreign_key="doc.id")
    doc: Doc | None = Relationship()


class Title(QueryModel, table=True):
    __query__ = select(Doc.title)
    title: str = Field(primary_key=True)


class Salary(QueryModel, table=True):
    __query__ = "SELECT salary FROM doc"
    salary: str = Field(primary_key=True)


class DocSummary(BaseModel):
    title: str
    hidden: str | None = None
    salary: str | None = None


class ShelfSummary(BaseModel):
    id: int
    docs: list[DocSummary]


def rows():
    return [
        *(
            Folder(id=1, org="a"),
            Folder(id=2, org="b"),
            Shelf(id=1),
            Shelf(id=2),
            Tag(id=1, label=LINKED),
            Tag(id=2, label="free"),
        ),
        Doc(id=101, title=TITLE, code="taken", scan=SCAN, shelf_id=1, **SECRETS),
        Doc(id=102, title=GONE, shelf_id=1, deleted_at=datetime.now(UTC), **SECRETS),
        *(Pin(id=101), Pin(id=102, doc_id=101, shelf_id=1)),
        *(DocTag(doc_id=101, tag_id=1), ShelfTag(shelf_id=1, tag_id=1)),
    ]


def json_columns():
    """MariaDB reflects these as text."""
    return Column("diff", JSON), Column("snapshot", JSON)


def put_history(connection):
    """As if the guarded rows had been made through the API, before their fields became secrets."""
    tags = Table("tag_history", MetaData(), *json_columns(), autoload_with=connection)
    connection.execute(tags.delete())
    linked = {"links:docs": {"old": [], "new": [["101"]]}}
    version = {"record_id": "1", "key_1": 1, "version": 1, "operation": "update", "is_erased": False}
    connection.execute(
        tags.insert().values(id=f"{1:032}", timestamp=datetime.now(UTC), diff=linked, snapshot={}, **version)
    )
    table = Table("doc_history", MetaData(), *json_columns(), autoload_with=connection)
    connection.execute(table.delete())
    for key, title in (101, TITLE), (102, GONE):
        snapshot = {"title": title, **SECRETS}
        entry = {"record_id": str(key), "key_1": key, "version": 1, "operation": "create", "is_erased": False}
        diff = {name: {"old": None, "new": value} for name, value in snapshot.items()}
        connection.execute(
            table.insert().values(
                id=f"{key:032}", timestamp=datetime.now(UTC), diff=diff, snapshot=snapshot, **entry
            )
        )


def put_job(connection):
    connection.execute(JOBS.delete())
    done = {
        "type": "report",
        "status": "succeeded",
        "body": "",
        "attempts": 1,
        "token": 1,
        "result": json.dumps(TITLE),
    }
    connection.execute(
        JOBS.insert().values(id=JOB, actor_id="ann", tenant_id="a", created_at=datetime.now(UTC), **done)
    )


def put_files(storage):
    """The file of the guarded row, and one that the insider has uploaded ahead."""
    for key in SCAN, LOOSE:
        described = {
            "filename": "scan.txt",
            "content_type": "text/plain",
            "size": len(TITLE),
            "attached": key == SCAN,
        }
        storage.delete(f"claims/{key.split('/')[1]}")
        if storage.stat(key) is None:
            storage.put(
                key, io.BytesIO(TITLE.encode()), FileInfo(owner=digest(["user", "a", "ann"]), **described)
            )


def login(x_caller: Annotated[str | None, Header()] = None):
    return x_caller and Principal(**json.loads(x_caller))


@dataclass
class Guard:
    """One way to keep `outsider` from the rows that the insider may use."""

    outsider: dict
    # For `register`, given the class; for `include_router`; and a hook after Auth.
    options: object = lambda cls: {}
    included_with: dict = field(default_factory=dict)
    hook: object = None
    # Whether it picks rows, rather than shutting the whole model.
    is_scope: bool = False
    features: list = field(default_factory=list)
    has_expressions: bool = True


def build_app(site, guard):
    storage = LocalStorage(site.enter_context(TemporaryDirectory()))
    site.enter_context(mock.patch.dict(os.environ, MFX_KEY_DEFAULT="A" * 43))
    mfx = site.maniflex(auth=login, storage=storage, key_provider=EnvKeyProvider())
    app = site.app(docs_url=None)
    app.state.storage = storage
    app.include_router(mfx.register(Folder, tenant_field="org").router)
    opened = {cls: mfx.register(cls) for cls in (Tag, Shelf, Pin, Title, Salary)}
    for resource in opened.values():
        app.include_router(resource.router)
    opened[Tag].use(History())
    for cls in (Doc, ShelfTag):
        resource = mfx.register(cls, cursor_field="id" if cls is Doc else None, **guard.options(cls))
        app.include_router(resource.router, **guard.included_with)
        resource.action("/all", method="GET", name="every")(lambda ctx: ctx.repo(ctx.model).list())
        if cls is Doc:
            resource.use(History())
            app.include_router(resource.router, prefix="/shelves/{shelf_id}", **guard.included_with)
            resource.action("/{id}/show", method="GET", name="show")(lambda ctx: {"row": ctx.stored})
            resource.action("/{id}/touch", name="touch")(lambda ctx: ctx.stored)
        if guard.hook:
            resource.after(Step.AUTH)(guard.hook)
    again = mfx.register(Doc, name="Paper", **guard.options(Doc))
    if guard.hook:
        again.after(Step.AUTH)(guard.hook)
    app.include_router(again.router, **guard.included_with)
    app.include_router(opened[Pin].router, prefix="/docs/{doc_id}")
    app.include_router(mfx.register(Shelf, name="Summary").use(Schemas(read=ShelfSummary)).router)
    mfx.use(Restore(), Aggregate(), Batch(), NestedWrites(), Export(), Import(), Files(), *guard.features)
    app.include_router(search_router(mfx))
    mfx.action("/everything", method="GET", name="everything")(lambda ctx: ctx.repo(Doc).list())
    bus, jobs = MemoryBus(), Jobs(worker=False)
    mfx.use(jobs)
    app.include_router(realtime_router(mfx, bus, events={"end": None}))
    app.include_router(admin_router(mfx, auth=login), prefix="/admin")
    app.include_router(resolvespec_router(mfx.use(ClientSql())), prefix="/rs")
    if HAS_MCP:
        mfx.use(McpTools(actions=["touch", "everything"]))
        app.include_router(mcp_router(mfx), prefix="/mcp")
    app.state.emit = partial(_emit, mfx, bus)
    app.include_router(mfx._runtime.app_registration.router)
    for name in ["title", "salary"] * guard.has_expressions:
        first = select(func.min(getattr(Doc, name))).where(Doc.shelf_id == Shelf.id)
        opened[Shelf].use(Expression(name, first, Annotated[str | None, Filterable]))

    @opened[Shelf].computed
    async def titles(ctx, row):
        # The app's code answers to scopes alone, so this runs only when it is asked for.
        return "titles" in ctx.request.url.query and [doc.title for doc in await ctx.repo(Doc).list()]

    @opened[Pin].computed
    async def doc_title(ctx, row):
        return "doc_title" in ctx.request.url.query and row.doc and row.doc.title

    @opened[Shelf].before(Step.SERVICE)
    async def use_repository(ctx, call: str | None = None):
        if call:
            ctx.meta["found"] = repr(await REPOSITORY_CALLS[call](ctx))

    return app


async def _emit(mfx, bus):
    """The event that a write of the guarded row would cause, and then one for every client."""
    tenant_id = "a" if mfx._runtime.session_setup else None
    async with mfx.transaction(system=True, tenant_id=tenant_id) as ctx:
        entry = ctx.catalog.resource(Doc)
        row = Row(dict(await ctx.repo(Doc).read(101)))
        await Emit(bus)._record(
            ChangeRecord(ctx.derive(entry, Operation.UPDATE, None), Operation.UPDATE, row, row, False)
        )
        await bus.publish(Event(type="end"), ctx=ctx)


async def _included(ctx):
    return (await ctx.repo(Shelf).read(1, include=["docs"])).docs


REPOSITORY_CALLS = {
    "list": lambda ctx: ctx.repo(Doc).list(),
    "count": lambda ctx: ctx.repo(Doc).count(),
    "read": lambda ctx: ctx.repo(Doc).read(101),
    "lock": lambda ctx: ctx.repo(Doc).lock(101),
    "include": _included,
    "update": lambda ctx: ctx.repo(Doc).update(101, {"title": "changed"}),
    "delete": lambda ctx: ctx.repo(Doc).delete(101),
    "hard delete": lambda ctx: ctx.repo(Doc).delete(102, hard=True),
    "aggregate": lambda ctx: ctx.repo(Doc).aggregate(group_by=["title"]),
    "descendants": lambda ctx: ctx.repo(Doc).descendants(101, parent="parent_id"),
    "ancestors": lambda ctx: ctx.repo(Doc).ancestors(101, parent="parent_id"),
    "query model": lambda ctx: ctx.repo(Title).list(),
    "search": lambda ctx: ctx.search(TITLE),
    "increment": lambda ctx: ctx.repo(Doc).increment(101, "parent_id"),
    "refer": lambda ctx: ctx.repo(Pin).create({"doc_id": 101}),
}
