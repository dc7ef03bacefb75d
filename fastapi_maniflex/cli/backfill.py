"""Recompute every Rollup from the stored children."""

import asyncio
from argparse import ArgumentParser, Namespace

from fastapi_maniflex.cli.project import Project
from fastapi_maniflex.features.rollups.backfill import backfill_rollups


def add_options(parser: ArgumentParser) -> None:
    """Add nothing, because this command has no options."""


def run(project: Project, options: Namespace) -> int:
    return asyncio.run(_backfill(project))


async def _backfill(project: Project) -> int:
    async with project.prepared():
        counts = [await backfill_rollups(runtime) for runtime in project.runtimes]
    print(f"Updated {sum(counts)} rows.")
    return 0
