"""Serve an existing database's tables and views, with no classes."""

import os
from argparse import ArgumentParser, Namespace

from fastapi_maniflex.cli.database import add_database_options, database_url, read_only, read_plans
from fastapi_maniflex.errors import ConfigurationError, requires_extra
from fastapi_maniflex.reflection.server import build_app, is_loopback


def add_options(parser: ArgumentParser) -> None:
    add_database_options(parser)
    parser.add_argument("--host", default="127.0.0.1", help="any but loopback needs a token")
    parser.add_argument("--port", type=int, default=8000, metavar="N", help="(default: 8000)")
    parser.add_argument("--token", help="the bearer token that clients must send (default: $MANIFLEX_TOKEN)")


def run(options: Namespace) -> int:
    with requires_extra("serve"):
        import jinja2  # noqa: F401
        import uvicorn
    token = (options.token or os.environ.get("MANIFLEX_TOKEN", "")).strip() or None
    if token is None and not is_loopback(options.host):
        raise ConfigurationError(
            f"Anyone who can reach {options.host} could read the database. Set MANIFLEX_TOKEN or --token"
        )
    if token is not None and not (token.isascii() and token.isprintable()):
        raise ConfigurationError("A token is sent in a header, so it must be printable ASCII")
    if not 0 < options.port < 2**16:
        raise ConfigurationError("--port should be between 1 and 65535")
    url = database_url(options.database)
    plans = read_plans(url)
    app = build_app(plans, url if options.write else read_only(url), may_write=options.write, token=token)
    host = f"[{options.host}]" if ":" in options.host else options.host
    address = f"http://{host}:{options.port}"
    print(
        f"Serving {len(plans)} tables and views, {'with writes' if options.write else 'read-only'}:",
        f"API    {address}/api{next(iter(plans.values())).path}",
        f"Docs   {address}/docs",
        f"Admin  {address}/admin",
        sep="\n  ",
        flush=True,
    )
    uvicorn.run(app, host=options.host, port=options.port, ws="none")
    return 0
