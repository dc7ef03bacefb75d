"""Make the changes that Scheduled fields have due, once."""

import asyncio
from argparse import ArgumentParser, Namespace

from fastapi_maniflex.cli.project import Project
from fastapi_maniflex.features.scheduled import sweep


def add_options(parser: ArgumentParser) -> None:
    """Add nothing, because this command has no options."""


def run(project: Project, options: Namespace) -> int:
    return asyncio.run(_sweep(project))


async def _sweep(project: Project) -> int:
    async with project.prepared():
        reports = [await sweep(runtime) for runtime in project.runtimes]
    for report in reports:
        print(f"Updated {report.updated} rows and deleted {report.deleted}; {report.failed} failed.")
    return int(any(report.failed for report in reports))
