"""Finds the routers and runtimes in a FastAPI app, including those in the apps mounted in it."""

from collections.abc import Iterator

from fastapi import APIRouter, FastAPI
from starlette.routing import Mount

from fastapi_maniflex._compat.fastapi.routers import IncludePoint, included_routers
from fastapi_maniflex.routing.routers import ResourceRouter
from fastapi_maniflex.runtime import Runtime


def apps_in(app: FastAPI, prefix: str = "") -> Iterator[tuple[FastAPI, str]]:
    """Yield an app and every FastAPI app mounted in it, each with its path prefix."""
    yield app, prefix
    for route in app.routes:
        if isinstance(route, Mount) and isinstance(route.app, FastAPI):
            yield from apps_in(route.app, prefix + route.path)


def routers_of(app: FastAPI) -> Iterator[tuple[FastAPI, APIRouter, IncludePoint]]:
    """Yield every included router, with the app that includes it and where it is included.

    That app's dependency overrides are the ones that apply to the router.
    """
    for owner, prefix in apps_in(app):
        for router, include_point in included_routers(owner.router, IncludePoint(prefix, ())):
            yield owner, router, include_point


def runtimes_of(app: FastAPI) -> list[tuple[FastAPI, Runtime]]:
    """Return every runtime once for each app that serves it, as `(app, runtime)` pairs."""
    runtimes = []
    for owner, router, _ in routers_of(app):
        # The lifespan of each of the library's routers is a method of its runtime.
        host = getattr(router.lifespan_context, "__self__", None)
        host = router.registration.host if isinstance(router, ResourceRouter) else host
        if isinstance(host, Runtime):
            runtimes.append((owner, host))
    return list(dict.fromkeys(runtimes))
