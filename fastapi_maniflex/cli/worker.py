"""Run jobs, subscriptions and the app's other services, with no server."""

import asyncio
import logging
import signal
from argparse import ArgumentParser, Namespace
from contextlib import AsyncExitStack, suppress

from fastapi import FastAPI

from fastapi_maniflex.cli.project import Project
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.jobs import Jobs


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--concurrency", type=int, help="jobs at a time, in place of what Jobs says")


def run(project: Project, options: Namespace) -> int:
    if options.concurrency is not None and not 0 < options.concurrency <= 1_000:
        raise ConfigurationError("--concurrency takes 1 to 1000")
    for runtime in project.runtimes:
        if jobs := runtime.app_registration.feature_options.get(Jobs):
            jobs._has_worker = True
            jobs._concurrency = options.concurrency or jobs._concurrency
    # This does nothing if the app has configured logging.
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    with suppress(KeyboardInterrupt):
        asyncio.run(_work(project))
    return 0


async def _work(project: Project) -> None:
    """Run the app's lifespan and its services until SIGINT or SIGTERM."""
    stop = asyncio.Event()
    app = project.apps[0] if project.apps else FastAPI()
    # Windows has only the KeyboardInterrupt.
    with suppress(NotImplementedError):
        for signum in signal.SIGINT, signal.SIGTERM:
            asyncio.get_running_loop().add_signal_handler(signum, stop.set)
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(app.router.lifespan_context(app))
        for runtime in project.runtimes:
            await stack.enter_async_context(runtime.lifespan(app))
        print("Working. Stop with Ctrl-C.", flush=True)
        await stop.wait()
