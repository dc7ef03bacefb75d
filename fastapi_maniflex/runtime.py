"""Starts and stops what the library owns."""

import inspect
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import anyio.to_thread

from fastapi_maniflex import fast_paths
from fastapi_maniflex._compat.fastapi.probes import check_fastapi
from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.queues import FairSemaphore
from fastapi_maniflex.db.missing_tables import report_missing_tables
from fastapi_maniflex.encryption.active import using_cipher
from fastapi_maniflex.encryption.envelopes import Cipher
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.features.seeds import run_seeds
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.model.spec import AliasGenerator
from fastapi_maniflex.pipeline.runner import standalone
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RequestState
from fastapi_maniflex.routing.dependencies import Dependency
from fastapi_maniflex.routing.registration import Registration, RegistrationOptions
from fastapi_maniflex.routing.routers import CombinedRouter, ResourceRouter
from fastapi_maniflex.services import Service, is_service, shut_down
from fastapi_maniflex.setup.findings import Finding, log_findings
from fastapi_maniflex.setup.registry import Registry
from fastapi_maniflex.setup.tenancy_findings import bypassed_in_database, report_tenants_missing_tables
from fastapi_maniflex.storage.protocol import Storage

logger = logging.getLogger("fastapi_maniflex")

_START_UP_WAIT_SECONDS = 600


class Runtime(Registry):
    """The internal side of a `Maniflex`: its registry, plus start-up and shutdown."""

    def __init__(
        self,
        database: Database,
        session: Dependency | None,
        limits: Limits,
        *,
        auth: Dependency | None,
        storage: Storage | None,
        cipher: Cipher | None,
        auto_migrate: bool,
        alias_generator: AliasGenerator,
    ) -> None:
        check_fastapi()
        super().__init__(database, session, limits, cipher)
        self.auto_migrate = auto_migrate
        self.alias_generator = alias_generator
        self.is_stopping = False
        self.router = CombinedRouter(self._routers, lifespan=self.lifespan)
        self.router.is_indexed = fast_paths.can_index_routes(self.settings)
        self.storage = storage
        self.on_start: list[Callable[[Any], Any]] = []
        self.on_prepare: list[Callable[[], list[str]]] = []
        self.app_registration: Registration = Registration(
            self, App, RegistrationOptions(operations=(), auth=auth)
        )
        self.add(self.app_registration)
        self.is_prepared = False
        self._declared_services: list[Callable[[], Any]] = []
        self._services: list[Service] = []
        self._running: Catalog | None = None
        self._starting = FairSemaphore(1, _START_UP_WAIT_SECONDS)
        self._open_lifespans = 0

    @property
    def is_serving(self) -> bool:
        """Whether an app is inside this runtime's lifespan."""
        return self._open_lifespans > 0

    def add_service(self, function: Callable[[], Any]) -> None:
        name = getattr(function, "__name__", function)
        self.declare(f"The service {name}")
        if not is_service(function):
            self.problems.append(f"The service {name} would block the event loop. Write it with async def")
        if function not in self._declared_services:
            self._declared_services.append(function)

    async def ready(self, app: Any) -> Catalog:
        """Start the library if it has not started, and return the catalog.

        The lifespan calls this. A mounted app has no lifespan, so there the first request does.
        """
        if self._running is not None:
            return self._running
        await self._starting.acquire()
        try:
            with using_cipher(self.cipher):
                return self._running or await self._start(app)
        finally:
            self._starting.release()

    @asynccontextmanager
    async def lifespan(self, app: Any) -> AsyncIterator[None]:
        """Start and stop the library. Every router has this lifespan: the first starts, the last stops."""
        self._open_lifespans += 1
        try:
            await self.ready(app)
            yield
        finally:
            self._open_lifespans -= 1
            if not self._open_lifespans:
                await self.stop()

    async def prepared(self) -> Catalog:
        """Get ready for a transaction, also in a script that serves no app. This starts no service."""
        if not self.is_prepared:
            await self._starting.acquire()
            try:
                with using_cipher(self.cipher):
                    await self._prepare(None)
            finally:
                self._starting.release()
        return self.catalog()

    @asynccontextmanager
    async def transaction(
        self, principal: Principal | None, session: Any = None, tenant: Any = None
    ) -> AsyncIterator[OperationContext]:
        """Open a transaction outside a request. With no principal it is the system's, for `tenant`."""
        if session is None and self.session is not None and self.database.engine is None:
            raise TypeError("There is no request to take a session from. Pass session=")
        catalog = await self.prepared()
        shared = RequestState(
            catalog=catalog,
            authorizer=self.authorizer,
            session=session,
            session_database=self.database,
            tenant=tenant,
        )
        async with standalone(shared, catalog.resources[App], principal) as ctx:
            yield ctx

    async def database_findings(self) -> list[Finding]:
        """Return the findings that only a database can tell."""
        return await bypassed_in_database(self.background_work, self.catalog(), self.databases)

    def _routers(self) -> list[ResourceRouter]:
        registrations = self.registrations.values()
        return [each.router for each in registrations if each.cls is not App or each.extra_routes]

    async def _prepare(self, overrides: Mapping[Any, Any] | None) -> Catalog:
        """Freeze the declarations, check the databases, and migrate them if `auto_migrate` is set."""
        catalog = self.freeze(overrides)
        if self.is_prepared:
            return catalog
        problems: list[str] = []
        for check in self.on_prepare:
            problems += await anyio.to_thread.run_sync(check)
        if problems:
            raise ConfigurationError(*problems)
        for database in self.databases:
            if self.session_setup is not None:
                database.allow_schema_changes()
            await database.start()
            if self.auto_migrate and database.engine is not None:
                # Alembic is slow to import, and most processes never need it.
                from fastapi_maniflex.migrations.auto import migrate

                await database.connect(partial(migrate, catalog=catalog, database=database))
            elif database is not self.database or self.session is None:
                await report_missing_tables(database, has_own_session=self.session_setup is not None)
            elif self.session not in (overrides or {}):
                # An overridden session, as in a test, may not lead to the engine's database at all.
                await report_missing_tables(database, has_own_session=True)
            if self.session_setup is not None:
                await report_tenants_missing_tables(database, self.session_setup)
        stored = await self.database_findings()
        log_findings([*self.safety_checks, lambda _: stored], catalog)
        self.is_prepared = True
        return catalog

    async def _start(self, app: Any) -> Catalog:
        """Prepare, then run the start-up callbacks, the seeds and the services."""
        catalog = await self._prepare(getattr(app, "dependency_overrides", {}))
        for callback in self.on_start:
            if inspect.isawaitable(result := callback(app)):
                await result
        await run_seeds(self, catalog, app)
        if self._declared_services and not self._open_lifespans:
            logger.warning("No lifespan is running, so services will not be stopped. Enter mfx.lifespan(app)")
        self.is_stopping = False
        self._running = catalog
        self.background.is_awaited = True
        try:
            for function in self._declared_services:
                self._services.append(Service(function))
                await self._services[-1].started()
        except BaseException:
            await self.stop()
            raise
        return catalog

    async def stop(self) -> None:
        """Wait for background work, stop the services, and close every connection."""
        self.is_stopping = True
        self.background.is_awaited = False
        services = self._services
        self._services = []
        try:
            await shut_down(self.background.tasks, services, self.settings.shutdown_timeout)
        finally:
            self._running = None
            self.is_prepared = False
            for closable in self.closables:
                await closable._close()
            for database in self.databases:
                await database.stop()
