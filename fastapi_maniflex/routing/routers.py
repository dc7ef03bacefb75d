"""The routers that users include."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from starlette.routing import BaseRoute

from fastapi_maniflex.routing.internals.routers import LiveRouter, included_router
from fastapi_maniflex.routing.route import GeneratedRoute


class ResourceRouter(LiveRouter):
    """One model's routes, and any that the app adds to it."""

    def __init__(
        self, registration: Any, generate: Callable[[], list[GeneratedRoute]], **options: Any
    ) -> None:
        super().__init__(**options)
        self.registration = registration
        self._generate = generate
        self.invalidate()

    def refresh(self, routes: list[BaseRoute]) -> list[BaseRoute]:
        own = [route for route in routes if not isinstance(route, GeneratedRoute)]
        generated, self.is_all_generated = self._generate(), not own
        self.bases = tuple(
            {self.prefix, *(each.pipeline.key.address.base or self.prefix for each in generated)}
        )
        for route in generated:
            methods = {
                method
                for other in (*generated, *own)
                if _shape(other) == _shape(route)
                and not (isinstance(other, GeneratedRoute) and other.pipeline.is_blocked)
                for method in _methods(other)
            }
            route.allowed = sorted(methods | {"OPTIONS"} | ({"HEAD"} if "GET" in methods else set()))
        # The app's paths go first, or `/{id}` would swallow `/types`. Where it shares one of our paths,
        # ours go first, because the first route on a path answers OPTIONS and 405 for it.
        shapes = {_shape(route) for route in generated}
        sharing = [route for route in own if _shape(route) in shapes]
        return [*(route for route in own if _shape(route) not in shapes), *generated, *sharing]

    def clashes(self) -> Iterable[GeneratedRoute]:
        """The generated routes whose method and path another route has too."""
        for route in self.routes:
            if isinstance(route, GeneratedRoute) and any(is_clash(route, other) for other in self.routes):
                yield route


class CombinedRouter(LiveRouter):
    """Every resource's router, including those registered after this one was included."""

    def __init__(self, members: Callable[[], list[ResourceRouter]], **options: Any) -> None:
        super().__init__(**options)
        self._members = members
        self._included: set[int] = set()
        self.invalidate()

    def refresh(self, routes: list[BaseRoute]) -> list[BaseRoute]:
        members = self._members()
        for member in members:
            if id(member) not in self._included:
                self._included.add(id(member))
                member.parent = self
                self.attach(member)
        # Reading a member's routes brings it up to date.
        is_ours = [member.routes is not None and member.is_all_generated for member in members]
        self.is_all_generated = len(routes) == len(members) and all(is_ours)
        # The app's routes and actions, then longer paths, or `/shops/{id}` would swallow `/shops/archived`.
        depth = {id(member): member.prefix.count("/") or math.inf for member in members}
        return sorted(routes, key=lambda route: -depth.get(id(included_router(route)), math.inf))


def is_clash(route: BaseRoute, other: BaseRoute) -> bool:
    return other is not route and _shape(other) == _shape(route) and bool(_methods(other) & _methods(route))


def _shape(route: BaseRoute) -> str:
    return re.sub(r"\{[^}:]*\}", "{}", getattr(route, "path", ""))


def _methods(route: BaseRoute) -> set[str]:
    return set(getattr(route, "methods", None) or ())
