"""Encrypt every stored value again under its field's current key, plaintext too."""

import asyncio
import sys
from argparse import ArgumentParser, Namespace

from fastapi_maniflex.cli.progress import progress
from fastapi_maniflex.cli.project import Project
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
        all_rotations = [rotation for catalog in catalogs for rotation in rotations(catalog)]
        known = {rotation.resource.model.name for rotation in all_rotations}
        for name in set(names) - known:
            raise ConfigurationError(f"No model {name!r} has an encrypted field; {hint(name, known)}")
        if not all_rotations:
            raise ConfigurationError("No registered model has an encrypted field")
        for rotation in all_rotations:
            if names and rotation.resource.model.name not in names:
                continue
            with progress("encryption", rotation.codec.label) as report:
                await rotation.run(report)
            _print_result(rotation)
    return int(any(rotation.failures for rotation in all_rotations))


def _print_result(rotation: Rotation) -> None:
    label = rotation.codec.label
    failures = rotation.failures
    print(f"{label}: {rotation.renewed} encrypted under the current key, {len(failures)} failed", flush=True)
    for key, reason in list(failures.items())[:_SHOWN_FAILURES]:
        print(f"- {label} of {'/'.join(map(str, key))!r}: {reason}", file=sys.stderr)
