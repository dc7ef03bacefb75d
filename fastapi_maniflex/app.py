"""`Maniflex`: the object that an app registers its models with."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, Self, TypeVar, Unpack

from fastapi import APIRouter, FastAPI, params
from sqlalchemy import URL, Engine
from sqlalchemy.ext.asyncio import AsyncEngine

from fastapi_maniflex.access.options import AccessOption
from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.encryption.envelopes import Cipher
from fastapi_maniflex.encryption.keys import KeyProvider
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.features.encryption import Encryption
from fastapi_maniflex.features.files.attachments import UploadFields
from fastapi_maniflex.features.optimistic_lock import OptimisticLock
from fastapi_maniflex.features.rollups.backfill import backfill_rollups
from fastapi_maniflex.features.scheduled import ScheduledFields, sweep
from fastapi_maniflex.features.scheduled.sweeping import SweepReport
from fastapi_maniflex.features.singleton import Singleton
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model import naming
from fastapi_maniflex.model.describe import ExtraMarkers
from fastapi_maniflex.model.markers import Encrypted, Marker, Scheduled, Upload
from fastapi_maniflex.operations import Operations, Step
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.hooks import Position
from fastapi_maniflex.routing.dependencies import Dependency, F
from fastapi_maniflex.routing.registration import Registration, RegistrationOptions, ScopeOption
from fastapi_maniflex.runtime import Runtime
from fastapi_maniflex.settings import ENGINE_SETTINGS, Settings
from fastapi_maniflex.setup.actions import ActionOptions, action_decorator
from fastapi_maniflex.setup.feature import Feature, install_features
from fastapi_maniflex.setup.resource import Resource, hook_decorator
from fastapi_maniflex.storage.protocol import Storage

M = TypeVar("M")

Models = Iterable[type[Any]]

# The markers that install a feature.
_MARKER_FEATURES: dict[type[Marker], type[Feature]] = {
    Encrypted: Encryption,
    Scheduled: ScheduledFields,
    Upload: UploadFields,
}


class Maniflex:
    """Turns SQLModel classes into routers.

    `database` is a URL or an engine. `session` is the app's own session dependency, sync or async;
    requests use it when both are given.
    """

    def __init__(
        self,
        database: str | URL | Engine | AsyncEngine | None = None,
        *,
        session: Dependency | None = None,
        auth: Dependency | None = None,
        auto_migrate: bool = False,
        camel_case: bool = False,
        storage: Storage | None = None,
        key_provider: KeyProvider | None = None,
        limits: Limits | None = None,
        settings: Settings | None = None,
    ) -> None:
        settings = settings or Settings()
        if database is None and session is None:
            database = settings.database_url
        unheeded = sorted(ENGINE_SETTINGS & settings.model_fields_set)
        if unheeded and (session is not None or isinstance(database, Engine | AsyncEngine)):
            raise ConfigurationError(
                f"{', '.join(unheeded)} cannot apply to your own engine or session. "
                "Set them there, or pass a URL"
            )
        if storage is not None and not isinstance(storage, Storage):
            raise ConfigurationError(
                f'storage={storage!r} is not a storage. Pass one like LocalStorage("uploads")'
            )
        if key_provider is not None and (
            isinstance(key_provider, type) or not isinstance(key_provider, KeyProvider)
        ):
            raise ConfigurationError("key_provider= is not a key provider. Pass one like EnvKeyProvider()")
        self._auth = auth
        auto_migrate = auto_migrate or settings.auto_migrate
        self._runtime = Runtime(
            Database(database, settings, settings.replica_url),
            session,
            limits or Limits(),
            auth=auth,
            storage=storage,
            cipher=None if key_provider is None else Cipher(key_provider),
            auto_migrate=auto_migrate,
            alias_generator=naming.camel_case if camel_case else str,
        )
        if auto_migrate and database is None and session is not None:
            self._runtime.problems.append(
                "auto_migrate=True has no request to take a session from. Pass the engine too"
            )

    @property
    def router(self) -> APIRouter:
        """The routes of every model, whenever it is registered."""
        return self._runtime.router

    @property
    def engine(self) -> Any:
        """The `Engine` or `AsyncEngine`, for the app's own use. None if there is only `session=`."""
        return self._runtime.database.engine

    def lifespan(self, app: FastAPI) -> AbstractAsyncContextManager[None]:
        """Return the library's lifespan. The routers enter it; enter it too if your own needs the tables."""
        return self._runtime.lifespan(app)

    def register(
        self,
        model: type[M],
        *,
        path: str | None = None,
        name: str | None = None,
        operations: Operations | None = None,
        fields: ExtraMarkers | None = None,
        auth: Dependency | None = None,
        dependencies: Sequence[params.Depends] = (),
        access: AccessOption | None = None,
        owner_field: str | None = None,
        tenant_field: str | None = None,
        scope: ScopeOption | None = None,
        cursor_field: str | None = None,
        optimistic_lock: bool = False,
        singleton: bool = False,
        database: str | URL | Engine | AsyncEngine | None = None,
    ) -> Resource[M]:
        """Serve a `table=True` class. Mistakes are reported together when the app starts.

        To serve a class again with other rules, register it again with a `name`.
        """
        self._runtime.declare(f"register({getattr(model, '__name__', model)})")
        options = RegistrationOptions(
            path=path,
            name=name,
            operations=operations,
            fields=fields or {},
            auth=auth or self._auth,
            dependencies=dependencies,
            access=access,
            owner_field=owner_field,
            tenant_field=tenant_field,
            scope=scope,
            cursor_field=cursor_field,
            optimistic_lock=optimistic_lock,
            singleton=singleton,
            database=database,
        )
        registration = Registration(self._runtime, model, options)
        features: list[Feature] = [OptimisticLock()] if optimistic_lock else []
        if singleton:
            features.append(Singleton())
        specs = registration.model.fields.values() if registration.model else ()
        for marker, feature in _MARKER_FEATURES.items():
            if any(spec.marker(marker) for spec in specs):
                features.append(feature())
        install_features(registration, features)
        self._runtime.add(registration)
        self._runtime.router.invalidate()
        return Resource(registration)

    def use(self, *features: Feature) -> Self:
        """Switch on optional capabilities for every model that they suit."""
        self._runtime.use(features)
        return self

    def action(self, path: str, **options: Unpack[ActionOptions]) -> Callable[[F], F]:
        """Serve the decorated function on `router`, after Auth and in one transaction."""
        return action_decorator(self._runtime.app_registration, path, options)

    @asynccontextmanager
    async def transaction(
        self,
        principal: Principal | None = None,
        *,
        system: bool = False,
        session: Any = None,
        tenant_id: Any = None,
    ) -> AsyncIterator[Context]:
        """Open a context outside a request, as a principal or the system. It commits unless it raises.

        With `system=True`, `tenant_id` is the tenant that `SessionSetup` sets the session up for.
        """
        if system == (principal is not None):
            raise TypeError("Say who this is for: transaction(principal), or transaction(system=True)")
        if tenant_id is not None and not (system and self._runtime.session_setup):
            raise TypeError("tenant_id= needs system=True and a SessionSetup. Otherwise pass a principal")
        async with self._runtime.transaction(principal, session, tenant_id) as ctx:
            yield ctx

    async def sweep(self) -> SweepReport:
        """Make the changes that `Scheduled` fields have due, now."""
        await self._runtime.prepared()
        return await sweep(self._runtime)

    async def backfill_rollups(self) -> int:
        """Recompute every `Rollup` from the stored children, and return how many rows were updated."""
        await self._runtime.prepared()
        return await backfill_rollups(self._runtime)

    def service(self, function: F) -> F:
        """Run an async function for as long as the app does. One that yields stops after its yield."""
        self._runtime.add_service(function)
        return function

    def before(
        self, step: Step, *, operations: Operations | None = None, models: Models | None = None
    ) -> Callable[[F], F]:
        """Run the decorated hook before a step."""
        return self._hook("before", step, operations, models)

    def after(
        self, step: Step, *, operations: Operations | None = None, models: Models | None = None
    ) -> Callable[[F], F]:
        """Run the decorated hook after a step."""
        return self._hook("after", step, operations, models)

    def replace(
        self, step: Step, *, operations: Operations | None = None, models: Models | None = None
    ) -> Callable[[F], F]:
        """Run the decorated hook instead of a step."""
        return self._hook("replace", step, operations, models)

    def _hook(
        self, position: Position, step: Step, operations: Operations | None, models: Models | None
    ) -> Callable[[F], F]:
        return hook_decorator(
            self._runtime.add_hook, self._runtime.problems, position, step, operations, models
        )
