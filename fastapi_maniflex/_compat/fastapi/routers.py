"""Routers that change after they are included, and where an app has included them.

FastAPI lists the routes of an inclusion in public, but not the inclusions of a router without routes, and it
has no public way to say that a router's routes have changed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter
from starlette.routing import BaseRoute, Match
from starlette.types import Scope

from fastapi_maniflex._compat.checks import required
from fastapi_maniflex._compat.fastapi.matching import use_index

with required("fastapi", "tell which dependencies guard a router"):
    from fastapi.routing import _IncludedRouter, _RouterIncludeContext


def included_router(route: BaseRoute) -> APIRouter | None:
    """Return the router that a route stands for, if it is the result of `include_router`."""
    return route.original_router if isinstance(route, _IncludedRouter) else None


@dataclass(frozen=True, eq=False, slots=True)
class IncludePoint:
    """The prefix and the dependencies that a chain of `include_router` calls puts in front of a router."""

    prefix: str
    dependencies: tuple[Any, ...]


def included_routers(
    router: APIRouter, outer: IncludePoint | None = None
) -> Iterator[tuple[APIRouter, IncludePoint]]:
    """Yield every router that is included beneath a router, at any depth, with its include point."""
    outer = outer or IncludePoint("", ())
    for route in router.routes:
        if isinstance(route, _IncludedRouter):
            context = route.include_context
            inner = IncludePoint(outer.prefix + context.prefix, (*outer.dependencies, *context.dependencies))
            yield route.original_router, inner
            yield from included_routers(route.original_router, inner)


class LiveRouter(APIRouter):
    """A router whose routes follow declarations made after it was included."""

    _stale = False
    _known_version: int | None = None
    is_included = False
    # Whether requests are matched through the index in `matching.py`.
    is_indexed = False
    # Whether it holds only routes of ours, or only routers that do. Up to date after `routes` is read.
    is_all_generated = False
    # What the paths of its generated routes begin with.
    bases: tuple[str, ...] = ("",)
    # The router that this one is a member of.
    parent: "LiveRouter | None" = None

    def refresh(self, routes: list[BaseRoute]) -> list[BaseRoute]:
        """Given the current routes, return the up-to-date ones."""
        raise NotImplementedError

    def invalidate(self) -> None:
        self._stale = True
        self.is_all_generated = False
        self._known_version = None
        if self.parent is not None:
            self.parent.invalidate()

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        if self.is_indexed:
            use_index(scope, self)
        return super().matches(scope)

    def attach(self, router: APIRouter) -> None:
        """Include a router, without building its routes or nesting its lifespan in ours."""
        context = _RouterIncludeContext.for_include(parent_router=self, included_router=router)
        self._routes.append(_IncludedRouter(original_router=router, include_context=context))

    @property
    def routes(self) -> list[BaseRoute]:
        self._refresh_if_stale()
        return self._routes

    @routes.setter
    def routes(self, routes: list[BaseRoute]) -> None:
        self._routes = routes

    def _refresh_if_stale(self) -> None:
        if self._stale:
            self._stale = False
            self._routes = self.refresh(self._routes)
            self._routes_version += 1

    def _mark_routes_changed(self) -> None:
        # The app added a route of its own, which has to be sorted in among ours.
        self.invalidate()

    def _get_routes_version(self, seen: set[int] | None = None) -> int:
        if self._known_version is not None:
            return self._known_version
        self._refresh_if_stale()
        version = super()._get_routes_version(seen)
        # Only a router of the app's could change without telling us.
        self._known_version = version if self.is_all_generated else None
        return version

    def _contains_router(self, router: APIRouter, seen: set[int] | None = None) -> bool:
        # FastAPI asks this of every router that it includes. That is no reason to build the routes yet.
        self.is_included = True
        stale = self._stale
        self._stale = False
        try:
            return super()._contains_router(router, seen)
        finally:
            self._stale = stale
