"""The `maniflex` command."""

import argparse
import sys
from collections.abc import Sequence

from fastapi_maniflex.cli import (
    backfill,
    check,
    generate,
    import_file,
    init,
    reflect,
    rotate_key,
    routes,
    serve,
    sweep,
    validate,
    worker,
)
from fastapi_maniflex.cli.project import load
from fastapi_maniflex.errors import ApiError, ConfigurationError

# These commands run before an app exists, so they take no `module:attribute` argument.
_COMMANDS_WITHOUT_APP = (generate, validate, serve, reflect)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand and return its exit code.

    Each subcommand is a module with `add_options` and `run`. The module's docstring is its help text.
    """
    parser = argparse.ArgumentParser(prog="maniflex")
    commands = parser.add_subparsers(required=True, metavar="command")
    for module in (
        init,
        routes,
        check,
        import_file,
        rotate_key,
        sweep,
        backfill,
        worker,
        *_COMMANDS_WITHOUT_APP,
    ):
        name = getattr(module, "NAME", module.__name__.rpartition(".")[2])
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        if module not in _COMMANDS_WITHOUT_APP:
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
