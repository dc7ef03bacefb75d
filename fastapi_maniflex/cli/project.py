"""Finds the user's app and its models."""

import importlib
import os
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from fastapi import FastAPI

from fastapi_maniflex._compat.fastapi.routers import IncludePoint
from fastapi_maniflex.app import Maniflex
from fastapi_maniflex.discovery import routers_of
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.routers import ResourceRouter
from fastapi_maniflex.runtime import Runtime


@dataclass
class Project:
    """The user's app, as loaded from the `module:attribute` argument."""

    module: ModuleType
    attribute: str
    runtimes: list[Runtime]
    # Each model's registration, once for every place where its router is included.
    served: list[tuple[Registration, IncludePoint]]
    # The apps' `dependency_overrides`.
    overrides: dict[Any, Any]
    apps: list[FastAPI]

    @asynccontextmanager
    async def prepared(self) -> AsyncIterator[list[Catalog]]:
        """Prepare each runtime for transactions without starting its services, and yield the catalogs."""
        async with AsyncExitStack() as stack:
            for runtime in self.runtimes:
                stack.push_async_callback(runtime.stop)
            yield [await runtime.prepared() for runtime in self.runtimes]


def load(target: str) -> Project:
    """Import `module:attribute`, which names a FastAPI app or a `Maniflex` object."""
    module, attribute = _import_target(target)
    loaded = getattr(module, attribute)
    if isinstance(loaded, FastAPI):
        served = _served_models(loaded)
        runtimes: list[Any] = list(dict.fromkeys(registration.host for registration, _ in served))
        if not runtimes:
            raise ConfigurationError(
                f"{target} includes no generated router. Name the Maniflex object instead"
            )
        return Project(module, attribute, runtimes, served, loaded.dependency_overrides, [loaded])
    if not isinstance(loaded, Maniflex):
        raise ConfigurationError(
            f"{target} is a {type(loaded).__name__}. Name a FastAPI app or a Maniflex object"
        )
    # An app in the same module knows the prefixes and the guards.
    apps = [value for value in vars(module).values() if isinstance(value, FastAPI)]
    runtime = loaded._runtime
    serving_apps = [app for app in apps if any(entry[0].host is runtime for entry in _served_models(app))]
    served = [entry for app in apps for entry in _served_models(app) if entry[0].host is runtime]
    if not served:
        served = [(registration, IncludePoint("", ())) for registration in runtime.registrations.values()]
    overrides = {key: value for app in apps for key, value in app.dependency_overrides.items()}
    return Project(module, attribute, [runtime], served, overrides, serving_apps)


def _import_target(target: str) -> tuple[ModuleType, str]:
    name, _, attribute = target.partition(":")
    if not attribute or not all(part.isidentifier() for part in name.split(".")):
        raise ConfigurationError(f"{target!r} should read module:attribute, as in main:app")
    sys.path.insert(0, os.getcwd())
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        # If the module exists and one of its own imports failed, show the traceback.
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise ConfigurationError(f"There is no module {name} in {os.getcwd()}") from None
    if not hasattr(module, attribute):
        choices = [key for key, value in vars(module).items() if isinstance(value, FastAPI | Maniflex)]
        raise ConfigurationError(f"{name} has no {attribute!r}; {hint(attribute, choices)}")
    return module, attribute


def _served_models(app: FastAPI) -> list[tuple[Registration, IncludePoint]]:
    """Return each registration that the app serves, with the place where its router is included."""
    return [
        (router.registration, mount)
        for _, router, mount in routers_of(app)
        if isinstance(router, ResourceRouter)
    ]
