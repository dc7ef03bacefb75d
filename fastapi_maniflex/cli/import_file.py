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
from fastapi_maniflex.cli.progress import progress
from fastapi_maniflex.cli.project import Project
from fastapi_maniflex.discovery import runtimes_of
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.features.importing import Import
from fastapi_maniflex.features.importing.options import IMPORT_OPTIONS
from fastapi_maniflex.features.importing.writing import PROGRESS_KEY, format_problem
from fastapi_maniflex.pipeline.http.form_data import SubrequestOptions
from fastapi_maniflex.pipeline.state.operation_context import SUBREQUEST_KEY
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import install_features
from fastapi_maniflex.storage.protocol import CHUNK_BYTES

NAME = "import"


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("model", help="the model's class name")
    parser.add_argument("file", type=Path)
    for name, (text, choices) in IMPORT_OPTIONS.items():
        keywords: Any = {"choices": list(choices) or None}
        if name == "dry_run":
            keywords = {"action": "store_const", "const": "true"}
        parser.add_argument(f"--{name.replace('_', '-')}", help=text, **keywords)
    parser.add_argument("--user", help="act as this user, in place of the model's login")
    parser.add_argument("--tenant", help="act in this tenant")
    parser.add_argument("--role", action="append", default=[], help="act with this role; repeatable")
    parser.add_argument(
        "--header", action="append", default=[], metavar="'NAME: VALUE'", help="send this header; repeatable"
    )


def run(project: Project, options: Namespace) -> int:
    app, registration, path = _find_route(project, options.model)
    if options.user or options.tenant or options.role:
        principal = Principal(user_id=options.user, tenant_id=options.tenant, roles=options.role)
        for serving_app, runtime in runtimes_of(app):
            for registered in runtime.registrations.values():
                serving_app.dependency_overrides[registered.steps.auth] = lambda: principal
    if "import" not in registration.extra_routes:
        install_features(registration, [Import()])
    try:
        file = options.file.open("rb")
    except OSError as error:
        raise ConfigurationError(f"{options.file} cannot be read: {error.strerror}") from None
    with file, progress("sheets") as report:
        status, body = asyncio.run(_post(app, path, options, file, report))
    return _print_response(status, body)


def _find_route(project: Project, name: str) -> tuple[FastAPI, Registration, str]:
    """Return the app, the model's registration and the path of its import route."""
    served = {
        registration.name: (registration, mount)
        for registration, mount in reversed(project.served)
        if registration.path
    }
    if name not in served:
        raise ConfigurationError(f"No model {name!r} is served; {hint(name, served)}")
    registration, mount = served[name]
    app = project.apps[0] if project.apps else FastAPI()
    if not project.apps:
        app.include_router(registration.host.router)
    return app, registration, f"{mount.prefix}{registration.path}/import"


async def _post(
    app: FastAPI, path: str, options: Namespace, file: IO[bytes], report: Callable[[int, int], None]
) -> tuple[int, bytes]:
    """Post the file to the app in-process, and return the response's status and body."""
    boundary = secrets.token_hex(16)
    headers = {"host": "localhost", "content-type": f"multipart/form-data; boundary={boundary}"}
    for header in options.header:
        name, _, value = header.partition(":")
        headers[name.strip().lower()] = value.strip()
    query = urlencode({name: value for name in IMPORT_OPTIONS if (value := getattr(options, name))})
    chunks = _multipart_body(file, boundary)
    sent = []

    async def receive() -> Any:
        if (chunk := next(chunks, None)) is None:
            # The body has been sent. Block, as a client that stays connected does.
            await asyncio.Event().wait()
        return {"type": "http.request", "body": chunk, "more_body": bool(chunk)}

    async def send(message: Any) -> None:
        sent.append(message)

    async with app.router.lifespan_context(app) as state, AsyncExitStack() as stack:
        # Starlette runs no lifespan for a mounted app, whose work after the commit would be cut off.
        for serving_app, runtime in runtimes_of(app):
            await stack.enter_async_context(runtime.lifespan(serving_app))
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
            # This keeps the standard envelope, whatever the model's style.
            SUBREQUEST_KEY: SubrequestOptions(),
        }
        await app(scope, receive, send)
    return sent[0]["status"], b"".join(message.get("body", b"") for message in sent[1:])


def _multipart_body(file: IO[bytes], boundary: str) -> Iterator[bytes]:
    """Yield a multipart body in chunks, ending with an empty chunk."""
    yield f'--{boundary}\r\nContent-Disposition: form-data; name="file"; filename="rows"\r\n\r\n'.encode()
    while chunk := file.read(CHUNK_BYTES):
        yield chunk
    yield f"\r\n--{boundary}--\r\n".encode()
    yield b""


def _print_response(status: int, raw: bytes) -> int:
    """Print the outcome of the import, and return the exit code."""
    try:
        response = json.loads(raw)
        if status < 300:
            result = response["data"]
            verb = "Would have created" if result["dry_run"] else "Created"
            print(f"{verb} {result['created']} rows and updated {result['updated']}.")
            if result["ignored_columns"]:
                print(f"Passed over the columns {result['ignored_columns']}.")
            return 0
        lines = [f"{status} {response['error']['code']}: {response['error']['message']}"]
        lines += [f"- {format_problem(detail)}" for detail in response["error"].get("details", ())]
    except (ValueError, KeyError, TypeError):
        # The app has a custom envelope or error handler, so print the body as it is.
        lines = [f"{status} {raw.decode(errors='replace')}"]
    print(*lines, sep="\n", file=sys.stdout if status < 300 else sys.stderr)
    return int(status >= 300)
