"""Serves the bookstore on loopback, with sample rows. `DATABASE_URL` moves it to PostgreSQL."""

import asyncio
import os
import secrets
import socket
import sys
import tempfile
from pathlib import Path

import uvicorn
from alembic import command
from alembic.config import Config


async def prepare(password: str) -> None:
    from examples.bookstore.app import app, mfx
    from examples.bookstore.models import User
    from examples.bookstore.samples import ADMIN_EMAIL, add_samples

    async with mfx.lifespan(app), mfx.transaction(system=True) as ctx:
        if found := await ctx.repo(User).list(User.email == ADMIN_EMAIL):
            await ctx.repo(User).update(found[0].id, {"password": password})
        else:
            await add_samples(ctx, password)


def main(port: int, folder: str) -> None:
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        sys.exit(f"Cannot listen on port {port}: {error.strerror}. Give another: scripts/demo 8001")
    if not os.environ.get("DATABASE_URL"):
        os.environ |= {"DATABASE_URL": f"sqlite:///{folder}/bookstore.db", "UPLOADS": f"{folder}/uploads"}
    command.upgrade(Config(Path(__file__).parents[2] / "alembic.ini"), "head")
    asyncio.run(prepare(password := secrets.token_urlsafe(9)))
    address = f"http://127.0.0.1:{listener.getsockname()[1]}"
    print(
        "Open these, and press Ctrl+C to stop:",
        f"  {address}/docs",
        f"  {address}/api/books?include=author,genres&filter=price:lt:9&sort=title",
        f"  {address}/admin/ as admin@example.com with the password {password}",
        f"  {address}/api/search?q=shelley",
        f"  {address}/live/sse?subscribe=book.* while you change a book",
        sep="\n",
        flush=True,
    )
    uvicorn.Server(uvicorn.Config("examples.bookstore.app:app", log_level="warning")).run([listener])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 8000, scratch)
