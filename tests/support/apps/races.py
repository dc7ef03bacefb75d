"""The app that the race tests serve with two workers."""

import asyncio
import os
from datetime import UTC, datetime

from fastapi import FastAPI
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    ApiError,
    Batch,
    Idempotency,
    LockParent,
    Maniflex,
    NestedWrites,
    RateLimit,
    RedisStore,
    Step,
    Unique,
    Workflow,
)
from tests.support.harness import by_headers, new_base


class Keyed(new_base()):
    id: int | None = Field(default=None, primary_key=True)


class Product(Keyed, table=True):
    stock: int = 1
    status: str = "open"
    settled: int = 0
    parts: list["Part"] = Relationship()
    updated_at: datetime | None = Field(
        default=None, sa_column_kwargs={"onupdate": lambda: datetime.now(UTC)}
    )


class Part(Keyed, table=True):
    product_id: int = Field(foreign_key="product.id")


class Booking(Keyed, table=True):
    product_id: int = Field(foreign_key="product.id")


class Payment(Keyed, table=True):
    pass


class Refund(Keyed, table=True):
    pass


class Member(Keyed, table=True):
    name: str = ""
    code: str | None = Field(default=None, unique=True)


class Setting(Keyed, table=True):
    org: str


async def settle(ctx, row):
    await ctx.repo(Product).increment(row.id, "settled")


store = RedisStore(os.environ["REDIS_URL"], prefix=os.environ["REDIS_PREFIX"])
mfx = Maniflex(os.environ["DATABASE_URL"], auth=by_headers, auto_migrate=True)
products = mfx.register(Product, optimistic_lock=True).use(
    Batch(), Workflow("status").allow("open", ["paid", "void"], then=settle)
)
products.use(NestedWrites())
mfx.register(Part).use(Batch(), LockParent("product_id"))
bookings = mfx.register(Booking).use(LockParent("product_id"))
mfx.register(Payment).use(Idempotency(), RateLimit("5/hour", store, operations=["list"]))
mfx.register(Refund).use(Idempotency(store))
mfx.register(Member).use(Batch(), Unique("name"))
mfx.register(Setting, singleton=True, tenant_field="org")


@products.action("/buy")
async def buy(ctx, product: int) -> Product:
    return await ctx.repo(Product).increment(product, "stock", -1, minimum=0)


@bookings.before(Step.SERVICE, operations=["create"])
async def one_each(ctx):
    if await ctx.repo(Booking).count(Booking.product_id == ctx.body["product_id"]):
        raise ApiError(409, "TAKEN", "it is booked")


@mfx.before(Step.DB)
async def linger(ctx):
    """Widens the gap between a check and its write."""
    await asyncio.sleep(0.01)


app = FastAPI()
app.include_router(mfx.router)
