"""A receipt is mailed by a job, so a mail server that is down neither delays nor loses an order."""

import logging
import os
from uuid import UUID

from examples.bookstore.models import Order, User
from fastapi_maniflex.integrations import Mail, Mailer
from fastapi_maniflex.jobs import Job, Jobs

logger = logging.getLogger("bookstore")

jobs = Jobs()


@jobs.handler(attempts=10, backoff=10)
async def send_receipt(job: Job, order_id: UUID) -> None:
    # As the system, since a book may have left the catalogue.
    async with job.transaction(system=True) as ctx:
        order = await ctx.repo(Order).read(order_id, include=["lines.book"])
        user = await ctx.repo(User).read(order.user_id)
    lines = [
        f"{line.quantity} x {line.book.title if line.book else 'a book'} at {line.price}"
        for line in order.lines
    ]
    text = "\n".join([f"Thank you, {user.name}.", "", *lines, f"Total: {order.total}"])
    if url := os.environ.get("SMTP_URL"):
        await Mailer(url, sender="Bookstore <shop@example.com>").send(
            Mail(to=user.email, subject="Your receipt", text=text)
        )
    else:
        logger.warning("SMTP_URL is not set, so the receipt of order %s is not mailed:\n%s", order_id, text)
