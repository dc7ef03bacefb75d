"""One short use of each extra, for scripts/check-install. Usage: uses.py NAME, in an empty folder.

An HTTP client would be one more package in the environment, so requests go through urllib to uvicorn.
"""

import asyncio
import base64
import importlib
import json
import os
import pkgutil
import re
import runpy
import socket
import sqlite3
import sys
import threading
import urllib.request
import uuid
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import uvicorn
from anyio.from_thread import start_blocking_portal
from fastapi import FastAPI
from sqlalchemy import make_url
from sqlmodel import Field, SQLModel

import fastapi_maniflex as mf
from fastapi_maniflex import cli
from fastapi_maniflex.admin import admin_router
from fastapi_maniflex.auth import JWTAuth, Passwords
from fastapi_maniflex.encryption import EnvKeyProvider, VaultKeyProvider
from fastapi_maniflex.events import Event, KafkaBus, NatsBus, RabbitBus, RedisBus
from fastapi_maniflex.integrations import ApiClient
from fastapi_maniflex.jobs import Job, Jobs
from fastapi_maniflex.mcp import McpTools, mcp_router
from fastapi_maniflex.resolvespec import ClientSql, resolvespec_router
from fastapi_maniflex.storage import LocalStorage, S3Storage

POSTGRES_URL = os.environ.get("TEST_POSTGRES_URL", "postgresql://postgres@127.0.0.1:5432/postgres")
REDIS_URL = os.environ.get("TEST_REDIS_URL", "redis://127.0.0.1:6379")
NATS_URL = os.environ.get("TEST_NATS_URL", "nats://127.0.0.1:4222")
RABBITMQ_URL = os.environ.get("TEST_RABBITMQ_URL", "amqp://guest:guest@127.0.0.1:5672/")
NAME = f"maniflex_test_{uuid.uuid4().hex}"
KEY = base64.b64encode(os.urandom(32)).decode()

app = FastAPI()


class Note(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    text: str


class Paper(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    file: Annotated[str | None, mf.Upload(accept="text/*")] = None


class Secret(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    text: Annotated[str, mf.Encrypted()]


def api(model, *features, url="sqlite:///app.db", **options):
    mfx = mf.Maniflex(url, auto_migrate=True, **options)
    mfx.register(model).use(*features)
    app.include_router(mfx.router)
    return mfx


@contextmanager
def serving(app):
    """Gives a function that sends a request, checks its status, and returns the reply's bytes."""

    def send(path, body=None, status=200, **headers):
        data = json.dumps(body).encode() if isinstance(body, dict) else body
        headers = {"Content-Type": headers.pop("type", "application/json"), **headers}
        try:
            reply = opener.open(urllib.request.Request(send.url + path, data, headers), timeout=30)
        except urllib.error.HTTPError as error:
            reply = error
        content = reply.read()
        assert reply.status == status, (path, reply.status, content)
        return content

    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    # The lifespan is entered here, because uvicorn would only log its exception.
    server = uvicorn.Server(uvicorn.Config(app, lifespan="off", log_level="warning"))
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(app.router.lifespan_context(app)),
    ):
        send.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        running = portal.start_task_soon(server.serve, [listener])
        try:
            yield send
        finally:
            server.should_exit = True
            running.result()


def maniflex(*arguments):
    if status := cli.main(arguments):
        sys.exit(status)


def write_and_read(path):
    with serving(app) as send:
        send(path, {"text": "hello"}, 201)
        assert b"hello" in send(f"{path}/1")


def upload_and_download(storage):
    api(Paper, storage=storage)
    form = b'--x\r\nContent-Disposition: form-data; name="file"; filename="a.txt"\r\n\r\nhello\r\n--x--\r\n'
    with serving(app) as send:
        send("/papers", form, 201, type="multipart/form-data; boundary=x")
        assert send("/papers/1/file") == b"hello"


def encrypt_and_rotate(provider):
    api(Secret, key_provider=provider)
    write_and_read("/secrets")
    assert sqlite3.connect("app.db").execute("SELECT text FROM secret").fetchone()[0].startswith("enc:")
    maniflex("rotate-key", "__main__:app")


def publish_and_receive(bus):
    async def run():
        received = asyncio.Queue()
        bus.subscribe("*", group="one")(received.put)
        async with bus, asyncio.timeout(60):
            await bus.publish(Event(type="greeted", data="hello"))
            assert (await received.get()).data == "hello"

    asyncio.run(run())


def use_readme():
    readme = (Path(__file__).parent.parent / "README.md").read_text()
    Path("main.py").write_text(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1])
    with serving(runpy.run_path("main.py")["app"]) as send:
        send("/api/posts", {"title": "Hello", "body": "World"}, 201)
        assert b"World" in send("/api/posts?filter=title:eq:Hello")
        assert b"/api/posts" in send("/openapi.json")


def use_imports():
    for module in pkgutil.iter_modules(mf.__path__, "fastapi_maniflex."):
        # That one is imported by pytest, which its extra brings.
        if module.name != "fastapi_maniflex.testing":
            exec(f"from {module.name} import *", {})


def use_admin():
    app.include_router(admin_router(api(Note), access=mf.Public), prefix="/admin")
    with serving(app) as send:
        send("/notes", {"text": "hello"}, 201)
        page = send("/admin/notes/1").decode()
        assert "hello" in page
        assert send(re.search(r'href="([^"]*admin\.css[^"]*)"', page)[1])


def use_auth():
    tokens = JWTAuth(KEY)
    api(Note, auth=tokens)
    with serving(app) as send:
        send("/notes", status=401)
        send("/notes", Authorization=f"Bearer {tokens.issue(mf.Principal(user_id='ann'))}")
    for passwords in Passwords("argon2"), Passwords("bcrypt"):
        assert asyncio.run(passwords.verify("secret", asyncio.run(passwords.hash("secret"))))


def use_blueprints():
    Path("app.yml").write_text("entities: [{name: songs, fields: [{name: title, type: string}]}]")
    maniflex("generate", "--from", "app.yml")
    assert "class Song(" in Path("models.py").read_text()


def use_cron():
    jobs, ran = Jobs(), threading.Event()

    @jobs.cron("* * * * * *")
    async def each_second(job: Job) -> None:
        ran.set()

    api(Note).use(jobs)
    with serving(app):
        assert ran.wait(30)


def use_encryption():
    os.environ["MFX_KEY_DEFAULT"] = KEY
    encrypt_and_rotate(EnvKeyProvider())


def use_files():
    upload_and_download(LocalStorage("uploads"))


def use_http():
    api(Note)
    with serving(app) as send:
        assert asyncio.run(ApiClient(send.url).post("/notes", {"text": "hello"}))["data"]["id"] == 1


def use_kafka():
    publish_and_receive(KafkaBus(os.environ["KAFKA_SERVERS"]))


def use_mcp():
    app.include_router(mcp_router(api(Note, McpTools())), prefix="/mcp")
    call = {"name": "notes_create", "arguments": {"text": "hello"}}
    with serving(app) as send:
        send("/mcp", {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": call}, Accept="*/*")
        assert b"hello" in send("/notes/1")


def use_metrics():
    api(Note, mf.Metrics())
    write_and_read("/notes")
    assert b'status="201"} 1.0' in importlib.import_module("prometheus_client").generate_latest()


def use_nats():
    async def forget():
        async with await importlib.import_module("nats").connect(NATS_URL) as client:
            await client.jetstream().delete_stream(NAME)

    publish_and_receive(NatsBus(NATS_URL, name=NAME))
    asyncio.run(forget())


def use_postgres():
    api(Note, url=make_url(POSTGRES_URL).set(database=NAME).render_as_string(hide_password=False))
    with importlib.import_module("psycopg").connect(POSTGRES_URL, autocommit=True) as server:
        server.execute(f"CREATE DATABASE {NAME}")
        try:
            write_and_read("/notes")
        finally:
            server.execute(f"DROP DATABASE {NAME} WITH (FORCE)")


def use_rabbitmq():
    async def forget():
        async with await importlib.import_module("aio_pika").connect(RABBITMQ_URL) as connection:
            channel = await connection.channel()
            await channel.queue_delete(f"{NAME}.one")
            await channel.exchange_delete(NAME)

    publish_and_receive(RabbitBus(RABBITMQ_URL, name=NAME))
    asyncio.run(forget())


def use_rate_limit():
    api(Note, mf.RateLimit("1/minute"))
    with serving(app) as send:
        send("/notes")
        send("/notes", status=429)


def use_redis():
    publish_and_receive(RedisBus(REDIS_URL, name=NAME))
    client = importlib.import_module("redis").from_url(REDIS_URL)
    client.delete(*client.scan_iter(f"{NAME}*"))


def use_resolvespec():
    app.include_router(resolvespec_router(api(Note, ClientSql())), prefix="/rs")
    options = {"computedColumns": [{"name": "quiet", "expression": "LOWER(text)"}]}
    with serving(app) as send:
        send("/notes", {"text": "HELLO"}, 201)
        assert b"hello" in send("/rs/notes", {"operation": "read", "options": options})


def use_s3():
    keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
    options = {"endpoint_url": os.environ["S3_URL"], "region_name": "us-east-1", **keys}
    storage = S3Storage("papers", path_style=True, **options)
    importlib.import_module("boto3").client("s3", **options).create_bucket(Bucket="papers")
    upload_and_download(storage)


def use_settings():
    Path(".env").write_text("MFX_QUERY_TIMEOUT=7")
    assert mf.Settings.from_env(env_file=".env").query_timeout == 7


def use_sheets():
    api(Note, mf.Import(), mf.Export())
    Path("notes.csv").write_text("text\nhello\n")
    maniflex("import", "__main__:app", "Note", "notes.csv")
    with serving(app) as send:
        Path("notes.xlsx").write_bytes(send("/notes/export?format=xlsx&select=text"))
    maniflex("import", "__main__:app", "Note", "notes.xlsx")
    assert sqlite3.connect("app.db").execute("SELECT text FROM note").fetchall() == [("hello",)] * 2


def use_vault():
    vault = FastAPI()
    vault.post("/v1/transit/{path:path}")(lambda: {"data": {"plaintext": KEY, "ciphertext": "vault:v1:a"}})
    with serving(vault) as send:
        encrypt_and_rotate(VaultKeyProvider(send.url, token="test"))


if __name__ == "__main__":
    try:
        globals()[f"use_{sys.argv[1].replace('-', '_')}"]()
    except mf.ConfigurationError as error:
        sys.exit(str(error))
