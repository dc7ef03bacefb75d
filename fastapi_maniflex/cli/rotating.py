"""Encrypt every stored value again under its field's current key, plaintext too."""

import asyncio
import sys
from argparse import ArgumentParser, Namespace

from fastapi_maniflex.cli.loading import Project
from fastapi_maniflex.cli.progress import progress
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.features.encryption.rotation import Rotation, rotations

NAME = "rotate-key"

_SHOWN_FAILURES = 20


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("models", nargs="*", metavar="Model", help="class names (default: all)")


def run(project: Project, options: Namespace) -> int:
    return asyncio.run(_rotate(project, options.models))


async def _rotate(project: Project, names: list[str]) -> int:
    async with project.prepared() as catalogs:
        found = [each for catalog in catalogs for each in rotations(catalog)]
        known = {each.resource.model.name for each in found}
        for name in set(names) - known:
            raise ConfigurationError(f"No model {name!r} has an encrypted field; {hint(name, known)}")
        if not found:
            raise ConfigurationError("No registered model has an encrypted field")
        for rotation in (each for each in found if not names or each.resource.model.name in names):
            with progress("encryption", rotation.seal.label) as report:
                await rotation.run(report)
            _print(rotation)
    return int(any(each.failures for each in found))


def _print(rotation: Rotation) -> None:
    label, failures = rotation.seal.label, rotation.failures
    print(f"{label}: {rotation.renewed} encrypted under the current key, {len(failures)} failed", flush=True)
    for key, reason in list(failures.items())[:_SHOWN_FAILURES]:
        print(f"- {label} of {'/'.join(map(str, key))!r}: {reason}", file=sys.stderr)
