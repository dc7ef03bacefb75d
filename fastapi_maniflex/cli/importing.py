"""Import a CSV or XLSX file through a model's own route, all or nothing."""

import asyncio
import json
import secrets
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack
from pathlib import Path
from typing import IO, Any
from urllib.parse import urlencode

from fastapi import FastAPI

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.cli.loading import Project
from fastapi_maniflex.cli.progress import progress
from fastapi_maniflex.discovery import runtimes_of
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.features.importing import Import
from fastapi_maniflex.features.importing.options import OPTIONS
from fastapi_maniflex.features.importing.writing import PROGRESS_KEY, fault_line
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import install_features
from fastapi_maniflex.storage.protocol import CHUNK_BYTES

NAME = "import"


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("model", help="the model's class name")
    parser.add_argument("file", type=Path)
    for name, (text, choices) in OPTIONS.items():
        kind: Any = (
            {"action": "store_const", "const": "true"}
            if name == "dry_run"
            else {"choices": list(choices) or None}
        )
        parser.add_argument(f"--{name.replace('_', '-')}", help=text, **kind)
    parser.add_argument("--user", help="act as this user, in place of the model's login")
    parser.add_argument("--tenant", help="act in this tenant")
    parser.add_argument("--role", action="append", default=[], help="act with this role; repeatable")
    parser.add_argument(
        "--header", action="append", default=[], metavar="'NAME: VALUE'", help="send this header; repeatable"
    )


def run(project: Project, options: Namespace) -> int:
    app, registration, path = _route(project, options.model)
    if options.user or options.tenant or options.role:
        principal = Principal(user_id=options.user, tenant_id=options.tenant, roles=options.role)
        for serving, runtime in runtimes_of(app):
            for each in runtime.registrations.values():
                serving.dependency_overrides[each.steps.auth] = lambda: principal
    if "import" not in registration.extra_routes:
        install_features(registration, [Import()])
    try:
        file = options.file.open("rb")
    except OSError as error:
        raise ConfigurationError(f"{options.file} cannot be read: {error.strerror}") from None
    with file, progress("sheets") as report:
        status, reply = asyncio.run(_post(app, path, options, file, report))
    return _print(status, reply)


def _route(project: Project, name: str) -> tuple[FastAPI, Registration, str]:
    served = {
        registration.name: (registration, place)
        for registration, place in reversed(project.served)
        if registration.path
    }
    if name not in served:
        raise ConfigurationError(f"No model {name!r} is served; {hint(name, served)}")
    registration, place = served[name]
    app = project.apps[0] if project.apps else FastAPI()
    if not project.apps:
        app.include_router(registration.host.router)
    return app, registration, f"{place.prefix}{registration.path}/import"


async def _post(
    app: FastAPI, path: str, options: Namespace, file: IO[bytes], report: Callable[[int, int], None]
) -> tuple[int, bytes]:
    """One request to the app, with no server between."""
    boundary = secrets.token_hex(16)
    headers = {"host": "localhost", "content-type": f"multipart/form-data; boundary={boundary}"}
    headers |= {
        name.strip().lower(): value.strip()
        for name, _, value in (each.partition(":") for each in options.header)
    }
    query = urlencode({name: value for name in OPTIONS if (value := getattr(options, name))})
    pieces, sent = _body(file, boundary), []

    async def receive() -> Any:
        if (piece := next(pieces, None)) is None:
            # A client that stays connected says no more.
            await asyncio.Event().wait()
        return {"type": "http.request", "body": piece, "more_body": bool(piece)}

    async def send(message: Any) -> None:
        sent.append(message)

    async with app.router.lifespan_context(app) as state, AsyncExitStack() as stack:
        # Starlette runs no lifespan for a mounted app, whose work after the commit would be cut off.
        for serving, runtime in runtimes_of(app):
            await stack.enter_async_context(runtime.lifespan(serving))
        scope = {
            "type": "http",
            "http_version": "1.1",
            "method": "POST",
            "scheme": "https",
            "root_path": "",
            "path": path,
            "raw_path": path.encode(),
            "query_string": query.encode(),
            "state": dict(state or {}),
            "headers": [(name.encode(), value.encode()) for name, value in headers.items()],
            PROGRESS_KEY: report,
        }
        await app(scope, receive, send)
    return sent[0]["status"], b"".join(message.get("body", b"") for message in sent[1:])


def _body(file: IO[bytes], boundary: str) -> Iterator[bytes]:
    yield f'--{boundary}\r\nContent-Disposition: form-data; name="file"; filename="rows"\r\n\r\n'.encode()
    while piece := file.read(CHUNK_BYTES):
        yield piece
    yield f"\r\n--{boundary}--\r\n".encode()
    yield b""


def _print(status: int, raw: bytes) -> int:
    try:
        reply = json.loads(raw)
        if status < 300:
            done = reply["data"]
            verb = "Would have created" if done["dry_run"] else "Created"
            print(f"{verb} {done['created']} rows and updated {done['updated']}.")
            if done["ignored_columns"]:
                print(f"Passed over the columns {done['ignored_columns']}.")
            return 0
        lines = [f"{status} {reply['error']['code']}: {reply['error']['message']}"]
        lines += [f"- {fault_line(each)}" for each in reply["error"].get("details", ())]
    except (ValueError, KeyError, TypeError):
        # The app has an envelope, or a handler for errors, of its own.
        lines = [f"{status} {raw.decode(errors='replace')}"]
    print(*lines, sep="\n", file=sys.stdout if status < 300 else sys.stderr)
    return int(status >= 300)
