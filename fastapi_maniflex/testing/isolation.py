"""Cuts an app off from its real data, for the length of a test."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

from anyio.from_thread import BlockingPortal, start_blocking_portal
from fastapi import FastAPI
from sqlalchemy import Engine

from fastapi_maniflex.db.connection.engines import sync_engine_of
from fastapi_maniflex.discovery import runtimes_of
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.runtime import Runtime
from fastapi_maniflex.testing.discovery import dependency_stores, session_engines
from fastapi_maniflex.testing.engines import Diversion
from fastapi_maniflex.testing.scratch import create_tables, scratch_database
from fastapi_maniflex.testing.surroundings import empty_stores, files_in, shared_services


@contextmanager
def isolated(app: FastAPI, folder: Path, temporary: Path, server: str | None) -> Iterator[None]:
    served, services = _checked(app)
    empty_stores(services)
    runtimes = list(dict.fromkeys(runtime for _, runtime in served))
    with ExitStack() as stack:
        # A loop in a thread, since the test may be running one in this thread.
        portal = stack.enter_context(start_blocking_portal())
        diversion = Diversion(stack, partial(scratch_database, folder, server), temporary)
        stack.enter_context(diversion.guarding())
        for runtime in runtimes:
            _divert_engines(runtime, diversion)
        for serving, runtime in served:
            _divert_session(serving, runtime, diversion, portal, stack)
        for number, runtime in enumerate(runtimes):
            _create_tables(runtime)
            if runtime.storage is not None:
                stack.enter_context(files_in(folder / f"uploads-{number}", runtime.storage))
            for database in runtime.databases:
                database.forget_engines()
                stack.callback(database.forget_engines)
            # A transaction with no client prepares the library, and no lifespan stops it.
            stack.callback(portal.call, runtime.stop)
        yield
    if diversion.refusals:
        raise ConfigurationError(*dict.fromkeys(diversion.refusals))


def _checked(app: FastAPI) -> tuple[list[tuple[FastAPI, Runtime]], list[object]]:
    """What it serves, and its stores, queues and buses."""
    if not isinstance(app, FastAPI):
        raise ConfigurationError(f"mfx_app gave a {type(app).__name__}. Return the FastAPI app")
    if not (served := runtimes_of(app)):
        raise ConfigurationError("The app that mfx_app gave includes no generated router. Include mfx.router")
    services: list[object] = [each for _, runtime in served for each in runtime.closables]
    services += dependency_stores(app)
    problems = shared_services(services)
    if any(runtime.is_prepared for _, runtime in served):
        problems.append(
            "The app has already been started on its real database. Use mfx_client, "
            "and mfx.transaction(), only in tests and in fixtures of function scope"
        )
    if problems:
        raise ConfigurationError(*dict.fromkeys(problems))
    return served, services


def _divert_engines(runtime: Runtime, diversion: Diversion) -> None:
    for database in runtime.databases:
        if database.engine is not None:
            engine = sync_engine_of(database.engine)
            diversion.divert(engine, database.settings)
            if database.replica is not None:
                diversion.divert_replica(database.replica, engine, database.settings)


def _divert_session(
    app: FastAPI, runtime: Runtime, diversion: Diversion, portal: BlockingPortal, stack: ExitStack
) -> None:
    def divert(engine: Engine) -> None:
        diversion.divert(engine, runtime.settings)

    database = runtime.database
    try:
        # The dependency may run SQL of its own before it yields.
        with diversion.guarding(divert):
            engines = portal.call(session_engines, app, runtime)
    except Exception as error:
        if database.engine is not None:
            # Its engine is diverted when it connects, if it is one of the same database.
            return
        raise ConfigurationError(
            f"The database of the session= dependency cannot be found without a request ({error!r}). "
            "Pass its engine or its URL too: Maniflex(engine, session=...)"
        ) from error
    stand_ins = [diversion.divert(engine, runtime.settings) for engine in engines]
    if database.engine is None and stand_ins:
        # So that `mfx.transaction()` needs no session.
        stack.enter_context(mock.patch.object(database, "engine", stand_ins[0]))
    if database.engine is not None and any(
        each.url.database != database.engine.url.database for each in stand_ins
    ):
        raise ConfigurationError(
            "The session= dependency leads to another database than Maniflex has, or to several. "
            "Give both one database, and register the models that are elsewhere with database="
        )


def _create_tables(runtime: Runtime) -> None:
    catalog = runtime.catalog()
    for database in runtime.databases:
        if database.engine is not None:
            url = database.engine.url
            is_sqlite = url.get_backend_name() == "sqlite"
            url = url.set(drivername="sqlite" if is_sqlite else "postgresql+psycopg")
            create_tables(url, catalog, database, is_main=database is runtime.database)
