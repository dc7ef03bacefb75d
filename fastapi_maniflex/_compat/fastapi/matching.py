"""A fast path: finds a generated route without trying every other one.

FastAPI walks each included router's routes in turn, and then again to handle the one that matched. It has no
public way to change that.
"""

from typing import Any

from fastapi import routing
from starlette.routing import Match
from starlette.types import Scope

from fastapi_maniflex._compat.checks import required
from fastapi_maniflex._compat.fastapi.requests import route_path

with required("fastapi", "tell which dependencies guard a router"):
    from fastapi.routing import _IncludedRouter

_MEMO_KEY = "maniflex.matched"
_MISS: tuple[Match, Scope] = (Match.NONE, {})
_NOTHING: Any = (Match.NONE, {}, None, None)


def can_override_matching() -> bool:
    """Return whether FastAPI has the method that `_IndexedRouter` overrides."""
    return hasattr(_IncludedRouter, "_match")


def use_index(scope: Scope, router: object) -> None:
    """Make the object by which FastAPI includes one of our routers match through the index."""
    included = routing._get_scope_included_router(scope)
    if type(included) is _IncludedRouter and included.original_router is router:
        included.__class__ = _IndexedRouter


class _IndexedRouter(_IncludedRouter):
    """An included router that remembers its match for the request, and looks routers up by path segment."""

    original_router: Any
    _index: tuple[object, dict[str, list[Any]]] = (None, {})

    def matches(self, scope: Scope) -> tuple[Match, Scope]:
        router = self.original_router
        if not router.is_all_generated:
            return super().matches(scope)
        if not any(map(scope["path"].__contains__, router.bases)):
            return _MISS
        return self._match(scope)[0], {}

    def _match(self, scope: Scope) -> Any:
        candidates = self.effective_candidates()
        # A route may match an escaped slash in a way that its pattern does not show.
        if not self.original_router.is_all_generated or b"%2f" in (scope.get("raw_path") or b"").lower():
            return super()._match(scope)
        memo = scope.setdefault(_MEMO_KEY, {})
        key = (id(self), scope["path"], scope.get("root_path"))
        if key not in memo:
            is_combined = bool(candidates) and isinstance(candidates[0], _IncludedRouter)
            memo[key] = (self._among_routers if is_combined else self._among_routes)(scope, candidates)
        return memo[key]

    def _among_routers(self, scope: Scope, candidates: list[Any]) -> Any:
        """Match among the models' routers, trying only those whose first segment is in the path."""
        if self._index[0] is not candidates:
            index: dict[str, list[Any]] = {}
            for position, candidate in enumerate(candidates):
                for base in candidate.original_router.bases:
                    index.setdefault(base[1:].partition("/")[0], []).append((position, candidate))
            self._index = (candidates, index)
        best: Any = _NOTHING
        likely = dict(
            pair for segment in scope["path"].split("/") for pair in self._index[1].get(segment, ())
        )
        for position in sorted(likely):
            match, child_scope = likely[position].matches(scope)
            if match is Match.FULL:
                return match, child_scope, likely[position], None
            if match is Match.PARTIAL and best is _NOTHING:
                best = match, child_scope, likely[position], None
        return best

    def _among_routes(self, scope: Scope, candidates: list[Any]) -> Any:
        """Match among one model's routes. A route that serves the method wins over a 405."""
        chosen = None
        match = Match.NONE
        path = route_path(scope)
        if scope["type"] != "http":
            return _NOTHING
        for context in candidates:
            serves = context.original_route.serves(scope["method"])
            if (serves or chosen is None) and context.path_regex.match(path):
                chosen = context
                match = Match.FULL if serves else Match.PARTIAL
                if serves:
                    break
        if chosen is None:
            return _NOTHING
        route = chosen.original_route
        return match, {**chosen.matches(scope)[1], "route": route}, route, chosen
