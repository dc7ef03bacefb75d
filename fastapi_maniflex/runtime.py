"""Starts and stops what the library owns."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from fastapi_maniflex.db.admission import Slots
from fastapi_maniflex.db.database import Database
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.migrations.auto import create_missing_tables
from fastapi_maniflex.pipeline.catalog import Catalog
from fastapi_maniflex.registry import Registry
from fastapi_maniflex.routing.dependencies import Dependency
from fastapi_maniflex.routing.routers import CombinedRouter

_START_UP_WAIT_SECONDS = 600


class Runtime(Registry):
    def __init__(
        self, database: Database, session: Dependency | None, limits: Limits, *, auto_migrate: bool
    ) -> None:
        super().__init__(database, session, limits)
        self._auto_migrate = auto_migrate
        self._running: Catalog | None = None
        self._starting = Slots(1, _START_UP_WAIT_SECONDS)
        self._open_lifespans = 0
        self.router = CombinedRouter(
            lambda: [registration.router for registration in self.registrations.values()],
            lifespan=self.lifespan,
        )

    async def ready(self, app: Any) -> Catalog:
        """Check, freeze, migrate. A mounted app has no lifespan, so its first request does this."""
        if self._running is not None:
            return self._running
        await self._starting.acquire()
        try:
            if self._running is None:
                catalog = self.freeze(getattr(app, "dependency_overrides", {}))
                await self.database.start()
                if self._auto_migrate:
                    models = [entry.model for entry in catalog.entries.values()]
                    await self.database.connect(partial(create_missing_tables, models=models))
                self._running = catalog
            return self._running
        finally:
            self._starting.release()

    @asynccontextmanager
    async def lifespan(self, app: Any) -> AsyncIterator[None]:
        """Every router carries it. The first in starts the library and the last out stops it."""
        self._open_lifespans += 1
        try:
            await self.ready(app)
            yield
        finally:
            self._open_lifespans -= 1
            if not self._open_lifespans:
                self._running = None
                await self.database.stop()
