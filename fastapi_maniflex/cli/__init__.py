"""The `maniflex` command."""

import argparse
import sys
from collections.abc import Sequence

from fastapi_maniflex.cli import check, generate, importing, init, rotating, routes, sweep, validate, worker
from fastapi_maniflex.cli.loading import load
from fastapi_maniflex.errors import ApiError, ConfigurationError

# These come before there is an app to name.
_APPLESS = (generate, validate)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="maniflex")
    commands = parser.add_subparsers(required=True, metavar="command")
    for module in (init, routes, check, importing, rotating, sweep, worker, *_APPLESS):
        command = commands.add_parser(
            getattr(module, "NAME", module.__name__.rpartition(".")[2]),
            help=module.__doc__,
            description=module.__doc__,
        )
        if module not in _APPLESS:
            command.add_argument(
                "target", metavar="module:attribute", help="your FastAPI app, or your Maniflex object"
            )
        module.add_options(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    try:
        project = [load(options.target)] if "target" in options else []
        return int(options.run(*project, options))
    except (ConfigurationError, ApiError) as error:
        print(error, file=sys.stderr)
        return 1
