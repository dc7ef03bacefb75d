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

from fastapi_maniflex.app import Maniflex
from fastapi_maniflex.discovery import routers_of
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.routing.internals.routers import IncludePoint
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.routers import ResourceRouter
from fastapi_maniflex.runtime import Runtime


@dataclass
class Project:
    module: ModuleType
    attribute: str
    runtimes: list[Runtime]
    # Each model with each place where it is served.
    served: list[tuple[Registration, IncludePoint]]
    overrides: dict[Any, Any]
    apps: list[FastAPI]

    @asynccontextmanager
    async def prepared(self) -> AsyncIterator[list[Catalog]]:
        """Ready for transactions, with no service started."""
        async with AsyncExitStack() as stack:
            for runtime in self.runtimes:
                stack.push_async_callback(runtime.stop)
            yield [await runtime.prepared() for runtime in self.runtimes]


def load(target: str) -> Project:
    module, attribute = _import(target)
    found = getattr(module, attribute)
    if isinstance(found, FastAPI):
        served = _served(found)
        runtimes: list[Any] = list(dict.fromkeys(registration.host for registration, _ in served))
        if not runtimes:
            raise ConfigurationError(
                f"{target} includes no generated router. Name the Maniflex object instead"
            )
        return Project(module, attribute, runtimes, served, found.dependency_overrides, [found])
    if not isinstance(found, Maniflex):
        raise ConfigurationError(
            f"{target} is a {type(found).__name__}. Name a FastAPI app or a Maniflex object"
        )
    # An app in the same module knows the prefixes and the guards.
    apps = [value for value in vars(module).values() if isinstance(value, FastAPI)]
    serving = [app for app in apps if any(each.host is found._runtime for each, _ in _served(app))]
    served = [place for app in apps for place in _served(app) if place[0].host is found._runtime]
    served = served or [(each, IncludePoint("", ())) for each in found._runtime.registrations.values()]
    overrides = {key: value for app in apps for key, value in app.dependency_overrides.items()}
    return Project(module, attribute, [found._runtime], served, overrides, serving)


def _import(target: str) -> tuple[ModuleType, str]:
    name, _, attribute = target.partition(":")
    if not attribute or not all(part.isidentifier() for part in name.split(".")):
        raise ConfigurationError(f"{target!r} should read module:attribute, as in main:app")
    sys.path.insert(0, os.getcwd())
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        # What the module itself fails to import deserves its traceback.
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise ConfigurationError(f"There is no module {name} in {os.getcwd()}") from None
    if not hasattr(module, attribute):
        choices = [key for key, value in vars(module).items() if isinstance(value, FastAPI | Maniflex)]
        raise ConfigurationError(f"{name} has no {attribute!r}; {hint(attribute, choices)}")
    return module, attribute


def _served(app: FastAPI) -> list[tuple[Registration, IncludePoint]]:
    return [
        (router.registration, place)
        for _, router, place in routers_of(app)
        if isinstance(router, ResourceRouter)
    ]
