"""The routers that an app includes: one for each resource, and one that combines them all."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from starlette.routing import BaseRoute

from fastapi_maniflex._compat.fastapi.routers import LiveRouter, included_router
from fastapi_maniflex.routing.route import GeneratedRoute


class ResourceRouter(LiveRouter):
    """A router with one model's generated routes, and any that the app adds to it."""

    def __init__(
        self, registration: Any, generate: Callable[[], list[GeneratedRoute]], **options: Any
    ) -> None:
        super().__init__(**options)
        self.registration = registration
        self._generate = generate
        self.invalidate()

    def refresh(self, routes: list[BaseRoute]) -> list[BaseRoute]:
        """Generate the model's routes again, and return them with the app's routes in matching order."""
        custom = [route for route in routes if not isinstance(route, GeneratedRoute)]
        generated = self._generate()
        self.is_all_generated = not custom
        bases = (route.pipeline.key.address.base or self.prefix for route in generated)
        self.bases = tuple({self.prefix, *bases})
        served = [*(route for route in generated if not route.pipeline.is_blocked), *custom]
        for route in generated:
            same_path = [other for other in served if _shape(other) == _shape(route)]
            methods = {method for other in same_path for method in _methods(other)}
            route.allowed = sorted(methods | {"OPTIONS"} | ({"HEAD"} if "GET" in methods else set()))
        # The app's paths go first, or `/{id}` would swallow `/types`. On a shared path the generated routes
        # go first, because the first route on a path answers OPTIONS and 405 for it.
        shapes = {_shape(route) for route in generated}
        sharing = [route for route in custom if _shape(route) in shapes]
        return [*(route for route in custom if _shape(route) not in shapes), *generated, *sharing]

    def clashes(self) -> Iterable[GeneratedRoute]:
        """Yield the generated routes that have the same method and path as another route."""
        for route in self.routes:
            if isinstance(route, GeneratedRoute) and any(is_clash(route, other) for other in self.routes):
                yield route


class CombinedRouter(LiveRouter):
    """A router that includes every resource's router, even those registered after it was included."""

    def __init__(self, members: Callable[[], list[ResourceRouter]], **options: Any) -> None:
        super().__init__(**options)
        self._members = members
        self._included: set[int] = set()
        self.invalidate()

    def refresh(self, routes: list[BaseRoute]) -> list[BaseRoute]:
        """Include any new resource routers, and return the routes in matching order."""
        members = self._members()
        for member in members:
            if id(member) not in self._included:
                self._included.add(id(member))
                member.parent = self
                self.attach(member)
        # Reading a member's routes brings it up to date.
        is_generated = [member.routes is not None and member.is_all_generated for member in members]
        self.is_all_generated = len(routes) == len(members) and all(is_generated)
        # The app's routes and actions go first, then longer paths, or `/shops/{id}` would hide `/shops/old`.
        depth = {id(member): member.prefix.count("/") or math.inf for member in members}
        return sorted(routes, key=lambda route: -depth.get(id(included_router(route)), math.inf))


def is_clash(route: BaseRoute, other: BaseRoute) -> bool:
    """Return whether two different routes serve the same method on the same path."""
    return other is not route and _shape(other) == _shape(route) and bool(_methods(other) & _methods(route))


def _shape(route: BaseRoute) -> str:
    """Return a route's path without the names of its plain parameters, so that paths can be compared."""
    return re.sub(r"\{[^}:]*\}", "{}", getattr(route, "path", ""))


def _methods(route: BaseRoute) -> set[str]:
    return set(getattr(route, "methods", None) or ())
