"""Proves, on a small router of its own, that FastAPI's private names still do what the library needs."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, Request, Response, routing
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.routing import BaseRoute
from starlette.types import Receive, Scope, Send

from fastapi_maniflex._compat.checks import startup_check
from fastapi_maniflex._compat.fastapi import dependencies, requests
from fastapi_maniflex._compat.fastapi.matching import can_override_matching
from fastapi_maniflex._compat.fastapi.routers import LiveRouter, included_routers
from fastapi_maniflex._compat.fastapi.routes import InclusionAwareRoute, body_field, embeds_body


class _ProbeRouter(LiveRouter):
    """A live router that counts how often it was refreshed."""

    refreshes = 0

    def refresh(self, routes: list[BaseRoute]) -> list[BaseRoute]:
        self.refreshes += 1
        self.is_all_generated = True
        return routes


class _ProbeRoute(InclusionAwareRoute):
    """A route that solves its own dependencies and then fails, noting each thing that worked."""

    def serves(self, method: str) -> bool:
        return True

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        inclusion = self.current_inclusion()

        async def handler(request: Request) -> Response:
            seen = request.scope["seen"]
            cache: dict[Any, Any] = {}
            overrides = {_overridden: _override}
            body = {"first": 1, "second": 2}
            await dependencies.solve(
                request, inclusion.dependant, overrides, cache, embeds_body(inclusion), body=body
            )
            if _guard in map(dependencies.cached_function, cache) and requests.MATCH_KEY in request.scope:
                seen.append("cached")
            await dependencies.close_dependencies(request)
            requests.keep_body(request, b"body")
            seen.append((await request.body()).decode())
            raise LookupError

        return handler

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        by_class, _ = requests.take_exception_handlers(scope)
        try:
            await self.selected_app(scope)(scope, receive, send)
        except LookupError:
            if LookupError in by_class:
                scope["seen"].append("raised")


async def _guard(
    request: Request, first: Annotated[int, Body()], second: Annotated[int, Body()]
) -> AsyncIterator[None]:
    request.scope["seen"].append(f"guard {first + second}")
    yield
    request.scope["seen"].append("closed")


async def _overridden(limit: int = 0) -> None:
    """Do nothing. The probe overrides this dependency."""


async def _override(request: Request) -> None:
    request.scope["seen"].append("override")


def _serves_a_request(*, is_indexed: bool) -> bool:
    """Return whether a request to an included route runs its guards, and keeps its errors to itself."""
    member = _ProbeRouter(route_class=_ProbeRoute)
    member.add_api_route("/rows", _overridden, methods=["POST"], dependencies=[Depends(_overridden)])
    combined = _ProbeRouter()
    combined.attach(member)
    combined.invalidate()
    member.bases = ("/rows",)
    member.is_indexed = combined.is_indexed = is_indexed
    root = APIRouter()
    root.include_router(combined, prefix="/api", dependencies=[Depends(_guard)])
    app = ExceptionMiddleware(root, {LookupError: lambda request, error: Response()})
    seen: list[str] = []
    scope = {"type": "http", "method": "POST", "path": "/api/rows", "query_string": b"", "headers": []}

    async def receive() -> Any:
        return {"type": "http.request"}

    async def send(message: Any) -> None:
        seen.append("sent")

    # In a thread, because this one may be running an event loop already.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(asyncio.run, app({**scope, "seen": seen}, receive, send)).result()
    return seen == ["guard 3", "override", "cached", "closed", "body", "raised"]


@startup_check("fastapi", "run a route's dependencies and render its errors")
def _check_requests() -> bool:
    return _serves_a_request(is_indexed=False)


@startup_check("fastapi", "tell which dependencies guard a router")
def _check_inclusions() -> bool:
    outer, inner = Depends(_override), Depends(_overridden)
    router = _ProbeRouter()
    middle = APIRouter(prefix="/b", dependencies=[inner])
    root = APIRouter()
    was_included = router.is_included
    middle.include_router(router, prefix="/c")
    root.include_router(middle, prefix="/a", dependencies=[outer])
    found = [(point.prefix, point.dependencies) for each, point in included_routers(root) if each is router]
    return router.is_included and not was_included and found == [("/a/b/c", (outer, inner))]


@startup_check("fastapi", "add routes to a router that is already included")
def _check_late_routes() -> bool:
    router = _ProbeRouter()
    root = APIRouter()
    root.include_router(router, prefix="/a")
    before = list(routing.iter_route_contexts(root.routes))
    router.add_api_route("/late", _overridden)
    after = [route.path for route in routing.iter_route_contexts(root.routes)]
    return not before and after == ["/a/late"] and router.refreshes > 0


@startup_check("fastapi", "inspect dependencies")
def _check_inspection() -> bool:
    dependant = dependencies.route_dependant("/", _overridden, [Depends(_override)])
    return (
        [dependencies.reads_route(node) for node in dependencies.walk(dependant)] == [False, True]
        and dependencies.parameter_names(dependant, "query") == {"limit"}
        and body_field(int) is not None
    )


def check_fastapi() -> None:
    """Raise `ConfigurationError` if the installed FastAPI or Starlette does not work as the library needs."""
    _check_inclusions()
    _check_late_routes()
    _check_inspection()
    _check_requests()


@cache
def route_index_works() -> bool:
    """Return whether requests can be matched through the index. If not, FastAPI matches them as usual."""
    try:
        return can_override_matching() and _serves_a_request(is_indexed=True)
    except Exception:
        return False
