"""A transaction outside any request, for a job or a script."""

from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from typing import Any
from uuid import uuid4

from sqlalchemy.exc import SQLAlchemyError
from starlette.requests import Request

from fastapi_maniflex.pipeline.call import Call, Part
from fastapi_maniflex.pipeline.catalog import Entry
from fastapi_maniflex.pipeline.checkpoints import authorize
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY
from fastapi_maniflex.pipeline.principal import Principal
from fastapi_maniflex.pipeline.runner import conclude_call
from fastapi_maniflex.pipeline.vocabulary import Operation


class GivenPrincipal:
    """The doors of a call that has no credentials to show. Every model takes its principal as given."""

    async def enter(self, ctx: Context, entry: Entry, operation: Operation) -> Context:
        view = ctx._as(entry, operation, ctx._signed_in)
        await authorize(view)
        return view

    async def identify(self, ctx: Context, entry: Entry, operation: Operation) -> None:
        view = ctx._call.views[entry, operation] = ctx._as(entry, operation, ctx._signed_in)
        view.principal = entry.access.with_permissions(view.principal)

    async def open_part(self, ctx: Context, part: Part) -> tuple[Context, list[Any], list[Any]]:
        raise RuntimeError("A model's steps need a request")

    def is_bare(self, ctx: Context, part: Part, items: Collection[Any]) -> bool:
        return False


@asynccontextmanager
async def standalone(call: Call, entry: Entry, principal: Principal | None) -> AsyncIterator[Context]:
    scope = {"type": "http", "method": "POST", "path": "/", "query_string": b"", "headers": []}
    ctx = Context(call, entry, Operation.ACTION, Request(scope | {REQUEST_ID_KEY: uuid4().hex}), principal)
    try:
        yield ctx
        await call.commit()
    except SQLAlchemyError as error:
        ctx._unit.raise_explained(error, "write")
    finally:
        await conclude_call(ctx)
