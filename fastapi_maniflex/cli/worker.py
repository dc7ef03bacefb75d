"""Run jobs, subscriptions and the app's other services, with no server."""

import asyncio
import logging
import signal
from argparse import ArgumentParser, Namespace
from contextlib import AsyncExitStack, suppress

from fastapi import FastAPI

from fastapi_maniflex.cli.loading import Project
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.jobs import Jobs


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--concurrency", type=int, help="jobs at a time, in place of what Jobs says")


def run(project: Project, options: Namespace) -> int:
    if options.concurrency is not None and not 0 < options.concurrency <= 1_000:
        raise ConfigurationError("--concurrency takes 1 to 1000")
    for jobs in filter(
        None, (runtime.app_registration.feature_options.get(Jobs) for runtime in project.runtimes)
    ):
        jobs._has_worker, jobs._concurrency = True, options.concurrency or jobs._concurrency
    # It does nothing if the app has set logging up.
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    with suppress(KeyboardInterrupt):
        asyncio.run(_work(project))
    return 0


async def _work(project: Project) -> None:
    stop, app = asyncio.Event(), project.apps[0] if project.apps else FastAPI()
    # Windows has only the KeyboardInterrupt.
    with suppress(NotImplementedError):
        for each in signal.SIGINT, signal.SIGTERM:
            asyncio.get_running_loop().add_signal_handler(each, stop.set)
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(app.router.lifespan_context(app))
        for runtime in project.runtimes:
            await stack.enter_async_context(runtime.lifespan(app))
        print("Working. Stop with Ctrl-C.", flush=True)
        await stop.wait()
