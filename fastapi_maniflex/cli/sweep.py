"""Make the changes that Scheduled fields have due, once."""

import asyncio
from argparse import ArgumentParser, Namespace

from fastapi_maniflex.cli.loading import Project
from fastapi_maniflex.features.scheduled import sweep


def add_options(parser: ArgumentParser) -> None:
    """It has none."""


def run(project: Project, options: Namespace) -> int:
    return asyncio.run(_sweep(project))


async def _sweep(project: Project) -> int:
    async with project.prepared():
        reports = [await sweep(runtime) for runtime in project.runtimes]
    for each in reports:
        print(f"Updated {each.updated} rows and deleted {each.deleted}; {each.failed} failed.")
    return int(any(each.failed for each in reports))
