"""The app that the fault tests run as real processes, and kill."""

import asyncio
import os
import signal
from pathlib import Path

from fastapi import FastAPI
from sqlmodel import Field

import fastapi_maniflex.events.redis
from fastapi_maniflex import ApiError, Maniflex, Step
from fastapi_maniflex.events import Emit, Outbox, RedisBus
from fastapi_maniflex.jobs import Job, Jobs, RedisQueue
from fastapi_maniflex.realtime import realtime_router
from tests.support.harness import by_headers, new_base
from tests.support.servers import REDIS_URL

fastapi_maniflex.events.redis._LEASE_SECONDS = 2
FOLDER = Path(os.environ["FOLDER"])


class Order(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str
    fate: str = ""


def note(name, text):
    with (FOLDER / name).open("a") as file:
        print(text, file=file)


bus = RedisBus(os.environ["BUS_URL"], name=os.environ["BUS_NAME"])
prefix = os.environ.get("QUEUE_PREFIX")
jobs = Jobs(RedisQueue(REDIS_URL, prefix=prefix) if prefix else None, worker=False, lease=1)
mfx = Maniflex(os.environ["DATABASE_URL"], auth=by_headers, auto_migrate=True).use(jobs)
orders = mfx.register(Order, tenant_field="org").use(Emit(Outbox(bus, lease=1)))


@orders.before(Step.DB, operations=["create"])
async def die_after_the_commit(ctx):
    async def die():
        os.kill(os.getpid(), signal.SIGKILL)

    if ctx.body["fate"] == "die":
        ctx.after_commit(die)


@orders.after(Step.DB, operations=["create"])
async def ship_later(ctx):
    ctx.meta["job"] = await ship.enqueue(ctx.body["fate"], ctx=ctx)
    if ctx.body["fate"] == "refuse":
        raise ApiError(409, "NO", "no")


@jobs.handler
async def ship(job: Job, fate: str):
    note("jobs", f"{fate} {job.attempt}")
    if fate == "hang" and job.attempt == 1:
        await asyncio.Future()


if os.environ.get("SUBSCRIBE"):
    bus.subscribe("order.*", group="one")(lambda event: note("events", event.data["fate"]))

app = FastAPI()
app.include_router(mfx.router)
app.include_router(realtime_router(mfx, bus))
