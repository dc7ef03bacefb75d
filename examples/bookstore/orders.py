"""Placing an order takes its books from stock, and cancelling one puts them back."""

from uuid import UUID

from pydantic import BaseModel, Field

from examples.bookstore.models import ADMIN, Book, Order, OrderLine
from examples.bookstore.receipts import jobs, send_receipt
from fastapi_maniflex import Context, Idempotency, Maniflex, Resource, Row, Through, Workflow


class Wanted(BaseModel):
    book_id: UUID
    quantity: int = Field(default=1, ge=1, le=100)


class Basket(BaseModel):
    lines: list[Wanted] = Field(min_length=1, max_length=100)


async def place(ctx: Context, basket: Basket) -> Order:
    """Buys every book in the basket, or none."""
    lines = []
    # In one order, so that two baskets cannot each wait for a book that the other holds.
    for wanted in sorted(basket.lines, key=lambda line: line.book_id):
        book = await ctx.repo(Book).increment(wanted.book_id, "stock", -wanted.quantity, minimum=0)
        lines.append(wanted.model_dump() | {"price": book.price})
    order = await ctx.repo(Order).create({"total": sum(line["price"] * line["quantity"] for line in lines)})
    for line in lines:
        await ctx.repo(OrderLine).create(line | {"order_id": order.id})
    ctx.meta["receipt_job"] = await send_receipt.enqueue(order.id, ctx=ctx)
    return order


async def restock(ctx: Context, order: Row) -> None:
    for line in await ctx.repo(OrderLine).list(OrderLine.order_id == order.id, order_by=[OrderLine.book_id]):
        # The book may have left the catalogue since.
        if await ctx.repo(Book).count(Book.id == line.book_id):
            await ctx.repo(Book).increment(line.book_id, "stock", line.quantity)


def add_orders(mfx: Maniflex) -> Resource[Order]:
    orders = mfx.register(
        Order, owner_field="user_id", operations=["list", "read", "update"], access={"manage_all": ADMIN}
    )
    flow = (
        Workflow("status").allow("placed", "shipped", access=ADMIN).allow("placed", "cancelled", then=restock)
    )
    orders.use(flow, Idempotency())
    mfx.use(jobs)
    orders.action("", status_code=201)(place)
    mfx.register(OrderLine, scope=Through("order_id"), operations=[])
    return orders
