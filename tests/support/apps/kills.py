"""The app that is killed in the middle of its writes."""

import asyncio
from pathlib import Path

import uvicorn
from fastapi import FastAPI
from sqlmodel import Field, Relationship

from fastapi_maniflex import Batch, History, Maniflex, NestedWrites, Step
from tests.support.harness import new_base

Base = new_base()


class Line(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    basket_id: int = Field(foreign_key="basket.id", index=True)
    revision: int = 0


class Basket(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    token: str
    revision: int = 0
    lines: list[Line] = Relationship()


class Entry(Base, table=True):
    id: str = Field(primary_key=True)
    token: str


def serve(listener, url, gate):
    """With a `gate` folder, a new basket stays uncommitted until the file `open` is there."""
    mfx = Maniflex(url, auto_migrate=True).use(History(), Batch(), NestedWrites())
    baskets = mfx.register(Basket)
    mfx.register(Line)
    mfx.register(Entry)
    if gate is not None:
        hold(baskets, Path(gate))
    app = FastAPI()
    app.include_router(mfx.router)
    uvicorn.Server(uvicorn.Config(app, log_level="warning", ws="none")).run([listener])


def hold(baskets, gate):
    async def follow_up(token):
        await asyncio.sleep(0.5)
        (gate / f"followed-{token}").touch()

    @baskets.before(Step.DESERIALIZE)
    async def arrive(ctx):
        (gate / f"arrived-{ctx.request_id}").touch()

    @baskets.after(Step.DB)
    async def wait(ctx):
        while not (gate / "open").exists():
            await asyncio.sleep(0.01)
        ctx.in_background(follow_up, ctx.result.token)
