"""Finds what an app serves, also through the apps that are mounted in it."""

from collections.abc import Iterator

from fastapi import APIRouter, FastAPI
from starlette.routing import Mount

from fastapi_maniflex.routing.internals.routers import IncludePoint, included_routers
from fastapi_maniflex.routing.routers import ResourceRouter
from fastapi_maniflex.runtime import Runtime


def apps_in(app: FastAPI, prefix: str = "") -> Iterator[tuple[FastAPI, str]]:
    """Itself and the mounted ones, each with its path."""
    yield app, prefix
    for route in app.routes:
        if isinstance(route, Mount) and isinstance(route.app, FastAPI):
            yield from apps_in(route.app, prefix + route.path)


def routers_of(app: FastAPI) -> Iterator[tuple[FastAPI, APIRouter, IncludePoint]]:
    """Each with the app that includes it, whose dependency overrides are the ones that count."""
    for serving, prefix in apps_in(app):
        for router, place in included_routers(serving.router, IncludePoint(prefix, ())):
            yield serving, router, place


def runtimes_of(app: FastAPI) -> list[tuple[FastAPI, Runtime]]:
    """Each with the app that serves it."""
    found = []
    for serving, router, _ in routers_of(app):
        # Every router of ours carries the lifespan of its runtime.
        host = getattr(router.lifespan_context, "__self__", None)
        host = router.registration.host if isinstance(router, ResourceRouter) else host
        if isinstance(host, Runtime):
            found.append((serving, host))
    return list(dict.fromkeys(found))
