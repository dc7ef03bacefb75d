"""The SQL queue beside Procrastinate: one process, ten jobs at a time, handlers that do nothing."""

import asyncio
import time

import procrastinate
from fastapi import FastAPI

from benchmarks.databases import new_database
from fastapi_maniflex import Maniflex
from fastapi_maniflex.jobs import Jobs

JOBS, AT_ONCE = 2_000, 10


async def _timed(work):
    started = time.perf_counter()
    await work
    return time.perf_counter() - started


async def _each(enqueue):
    for number in range(JOBS):
        await enqueue(number)


async def _ours(database):
    jobs, done, is_done = Jobs(concurrency=AT_ONCE), [], asyncio.Event()
    mfx = Maniflex(database.url, auto_migrate=True).use(jobs)

    @jobs.handler
    async def work(job, number: int):
        done.append(number)
        if len(done) == JOBS:
            is_done.set()

    async def drain():
        async with mfx.lifespan(FastAPI()):
            await is_done.wait()

    await jobs.dead_letters()
    times = await _timed(_each(work.enqueue)), await _timed(drain())
    assert database.sql("SELECT count(*) AS n FROM maniflex_jobs WHERE status = 'succeeded'")[0]["n"] == JOBS
    return times


async def _theirs(database):
    app = procrastinate.App(connector=procrastinate.PsycopgConnector(conninfo=database.url))

    @app.task(name="work")
    async def work(number):
        pass

    async with app.open_async():
        await app.schema_manager.apply_schema_async()
        adding = await _timed(_each(lambda number: work.defer_async(number=number)))
        running = await _timed(
            app.run_worker_async(concurrency=AT_ONCE, wait=False, install_signal_handlers=False)
        )
    assert (
        database.sql("SELECT count(*) AS n FROM procrastinate_jobs WHERE status = 'succeeded'")[0]["n"]
        == JOBS
    )
    return adding, running


def rates(rounds, seconds):
    turns = []
    for _ in range(min(rounds, 3)):
        with new_database("PostgreSQL", 1) as database:
            turns.append((asyncio.run(_ours(database)), asyncio.run(_theirs(database))))
    for position, verb in enumerate(("enqueued one by one", "run")):
        yield (
            f"Jobs {verb} in a second, against Procrastinate",
            [theirs[position] / ours[position] for ours, theirs in turns],
        )
