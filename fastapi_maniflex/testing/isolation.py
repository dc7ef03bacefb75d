"""Isolates an app from its real data for the length of a test."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

from anyio.from_thread import BlockingPortal, start_blocking_portal
from fastapi import FastAPI
from sqlalchemy import Engine

from fastapi_maniflex.db.connection.engines import sync_engine_of, with_default_driver
from fastapi_maniflex.discovery import runtimes_of
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.runtime import Runtime
from fastapi_maniflex.testing.discovery import dependency_stores, session_engines
from fastapi_maniflex.testing.engines import EngineRedirector
from fastapi_maniflex.testing.scratch import create_tables, scratch_database
from fastapi_maniflex.testing.services import (
    clear_memory_stores,
    redirect_storage,
    shared_service_problems,
)


@contextmanager
def isolated(app: FastAPI, folder: Path, temporary: Path, server: str | None) -> Iterator[None]:
    """Give the app empty scratch databases, upload folders and memory stores inside the block.

    Scratch files go in `folder`, and `temporary` is the root of the tests' temporary files. `server` is the
    URL of a database server, or None for SQLite. On exit, raise `ConfigurationError` if anything tried to
    connect to another database.
    """
    served, services = _inspect_app(app)
    clear_memory_stores(services)
    runtimes = list(dict.fromkeys(runtime for _, runtime in served))
    with ExitStack() as stack:
        # Run the event loop in another thread, because the test may be running one in this thread.
        portal = stack.enter_context(start_blocking_portal())
        redirector = EngineRedirector(stack, partial(scratch_database, folder, server), temporary)
        stack.enter_context(redirector.guarding())
        for runtime in runtimes:
            _redirect_engines(runtime, redirector)
        for serving_app, runtime in served:
            _redirect_session(serving_app, runtime, redirector, portal, stack)
        for number, runtime in enumerate(runtimes):
            _create_tables(runtime)
            if runtime.storage is not None:
                stack.enter_context(redirect_storage(folder / f"uploads-{number}", runtime.storage))
            for database in runtime.databases:
                database.forget_engines()
                stack.callback(database.forget_engines)
            # `mfx.transaction()` without a client prepares the runtime, and no lifespan would stop it.
            stack.callback(portal.call, runtime.stop)
        yield
    if redirector.refusals:
        raise ConfigurationError(*dict.fromkeys(redirector.refusals))


def _inspect_app(app: FastAPI) -> tuple[list[tuple[FastAPI, Runtime]], list[object]]:
    """Check that the app can be isolated, and return its runtimes and its stores, queues and buses."""
    if not isinstance(app, FastAPI):
        raise ConfigurationError(f"mfx_app gave a {type(app).__name__}. Return the FastAPI app")
    if not (served := runtimes_of(app)):
        raise ConfigurationError("The app that mfx_app gave includes no generated router. Include mfx.router")
    services: list[object] = [service for _, runtime in served for service in runtime.closables]
    services += dependency_stores(app)
    problems = shared_service_problems(services)
    if any(runtime.is_prepared for _, runtime in served):
        problems.append(
            "The app has already been started on its real database. Use mfx_client, "
            "and mfx.transaction(), only in tests and in fixtures of function scope"
        )
    if problems:
        raise ConfigurationError(*dict.fromkeys(problems))
    return served, services


def _redirect_engines(runtime: Runtime, redirector: EngineRedirector) -> None:
    for database in runtime.databases:
        if database.engine is not None:
            engine = sync_engine_of(database.engine)
            redirector.redirect(engine, database.settings)
            if database.replica is not None:
                redirector.redirect_replica(database.replica, engine, database.settings)


def _redirect_session(
    app: FastAPI, runtime: Runtime, redirector: EngineRedirector, portal: BlockingPortal, stack: ExitStack
) -> None:
    """Redirect the engines behind the `session=` dependency, and check that they use one database."""

    def redirect(engine: Engine) -> None:
        redirector.redirect(engine, runtime.settings)

    database = runtime.database
    try:
        # The dependency may run SQL of its own before it yields.
        with redirector.guarding(redirect):
            engines = portal.call(session_engines, app, runtime)
    except Exception as error:
        if database.engine is not None:
            # Its engine is redirected when it connects, if it is one of the same database.
            return
        raise ConfigurationError(
            f"The database of the session= dependency cannot be found without a request ({error!r}). "
            "Pass its engine or its URL too: Maniflex(engine, session=...)"
        ) from error
    scratch_engines = [redirector.redirect(engine, runtime.settings) for engine in engines]
    if database.engine is None and scratch_engines:
        # So that `mfx.transaction()` needs no session.
        stack.enter_context(mock.patch.object(database, "engine", scratch_engines[0]))
    if database.engine is not None and any(
        engine.url.database != database.engine.url.database for engine in scratch_engines
    ):
        raise ConfigurationError(
            "The session= dependency leads to another database than Maniflex has, or to several. "
            "Give both one database, and register the models that are elsewhere with database="
        )


def _create_tables(runtime: Runtime) -> None:
    catalog = runtime.catalog()
    for database in runtime.databases:
        if database.engine is not None:
            url = with_default_driver(database.engine.url)
            create_tables(url, catalog, database, is_main=database is runtime.database)
