"""Solves FastAPI dependencies on demand: for the route that matched, and for other models' routes."""

import inspect
import re
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from fastapi import Depends, params
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.models import APIKey
from fastapi.security.base import SecurityBase
from sqlalchemy import Connection
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession
from sqlalchemy.orm import Session
from starlette.background import BackgroundTasks
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response

from fastapi_maniflex import fast_paths
from fastapi_maniflex._compat.fastapi.dependencies import (
    NO_BODY,
    STACK_KEYS,
    Dependant,
    SolvedDependency,
    cached_function,
    guard_dependant,
    plain_cache_key,
    reads_route,
    route_dependant,
    solve,
    walk,
)
from fastapi_maniflex._compat.fastapi.requests import ROUTING_KEYS
from fastapi_maniflex.routing.parameter_names import sent_names
from fastapi_maniflex.settings import Settings

# The name of the parameter that receives the Auth step's result.
PRINCIPAL = "principal"
# The attribute in which an auth dependency lists the alternatives that it solves by itself.
ALTERNATIVES = "_maniflex_logins"

# The key in an ASGI scope for dependency overrides that apply to that request alone.
OVERRIDES_KEY = "maniflex.overrides"

# Headers that clients and proxies send with or without credentials.
_ORDINARY_HEADERS = re.compile(
    r"host|user-agent|origin|referer|forwarded|x-re(al-ip|quest-id)|(accept|content|x-forwarded)(-.*)?", re.I
)
_DATABASE_HANDLES = (AsyncConnection, AsyncSession, Connection, Session)
_CACHE_KEY = "maniflex.dependency_cache"
_TASKS_KEY = "maniflex.background_tasks"


@dataclass(slots=True)
class SolvedRequest:
    """A request with the values of its dependencies."""

    request: Request
    values: dict[str, Any]
    _solved: SolvedDependency | None = None

    def apply(self, response: Response) -> None:
        """Move the headers and status that dependencies set on their `Response` parameter to the response."""
        if self._solved is not None:
            changed = self._solved.response
            response.raw_headers.extend(changed.raw_headers)
            if changed.status_code and response.status_code < 300:
                response.status_code = changed.status_code
            changed.raw_headers.clear()
            changed.status_code = 0

    def finish(self, response: Response) -> Response:
        """Give the response the dependencies' headers, status and background tasks."""
        self.apply(response)
        if response.background is None and (tasks := self.request.scope.get(_TASKS_KEY)) and tasks.tasks:
            response.background = tasks
        return response


async def _solve(
    request: Any, dependant: Dependant, embed_body: bool = False, **options: Any
) -> SolvedDependency:
    # Shared by all that one request resolves, so that a session dependency opens one session.
    cache = request.scope.setdefault(_CACHE_KEY, {})
    return await solve(request, dependant, overrides_of(request), cache, embed_body, **options)


def overrides_of(request: HTTPConnection) -> Mapping[Any, Any]:
    """Return the dependency overrides that apply to a request."""
    overrides: Mapping[Any, Any] = getattr(request.scope.get("app"), "dependency_overrides", {})
    return {**overrides, **request.scope[OVERRIDES_KEY]} if OVERRIDES_KEY in request.scope else overrides


@asynccontextmanager
async def isolated_request(scope: Mapping[str, Any]) -> AsyncIterator[Request]:
    """Yield a request for which nothing is solved yet, and close its dependencies after the block."""
    async with AsyncExitStack() as stack:
        kept = {name: value for name, value in scope.items() if name not in (_CACHE_KEY, _TASKS_KEY)}
        yield Request(kept | dict.fromkeys(STACK_KEYS, stack))


def scope_before_routing(scope: Mapping[str, Any]) -> dict[str, Any]:
    """Return a request's scope without what routing added. What middleware added stays."""
    return {
        name: value
        for name, value in scope.items()
        if name not in ROUTING_KEYS and (name == OVERRIDES_KEY or not name.startswith("maniflex."))
    }


def _security_schemes(dependant: Dependant) -> Iterator[SecurityBase]:
    """Yield the security schemes in a dependency tree, also those inside a partial or a decorator."""
    for node in walk(dependant):
        call: Any = node.call
        while isinstance(call, partial):
            call = call.func
        if isinstance(scheme := inspect.unwrap(call), SecurityBase):
            yield scheme


def _is_stock_scheme(node: Dependant) -> bool:
    """Return whether this is a security scheme of FastAPI's or ours, which gives the same on any route."""
    if not isinstance(node.call, SecurityBase):
        return False
    return type(node.call).__call__.__module__.partition(".")[0] in ("fastapi", "fastapi_maniflex")


def reads_credentials(guard: Any) -> bool:
    """Return whether an item of `dependencies=` looks at anything that could say who is calling."""
    nodes = walk(guard_dependant(guard))
    return any(
        node.header_params or node.cookie_params or node.request_param_name or node.http_connection_param_name
        for node in nodes
    )


def reads_request(dependency: Callable[..., Any]) -> bool:
    """Return whether a dependency takes anything from the request, and so may differ by caller."""
    return any(
        reads_route(node) or node.header_params or node.cookie_params or node.query_params
        for node in walk(guard_dependant(Depends(dependency)))
    )


def headers_read(guard: Any) -> set[str]:
    """Return the headers that an item of `dependencies=` declares, as parameters or in a security scheme."""
    return _headers_read(guard_dependant(guard))


def _headers_read(dependant: Dependant) -> set[str]:
    names = {name for auth in _alternatives(dependant) for name in _headers_read(auth._holder)}
    for node in walk(dependant):
        names.update(sent_names(node.header_params))
    for scheme in _security_schemes(dependant):
        if isinstance(scheme.model, APIKey) and scheme.model.in_.value == "header":
            names.add(scheme.model.name)
    return names


def _alternatives(dependant: Dependant) -> list["AuthDependency"]:
    """Return the auth dependencies that a `first_of` tries, which are not in its signature."""
    return [auth for node in walk(dependant) for auth in getattr(node.call, ALTERNATIVES, ())]


class AuthDependency:
    """An `auth=` dependency, solved in a way that tells absent credentials from bad ones."""

    def __init__(self, dependant: Dependant) -> None:
        self._holder = Dependant(dependencies=[replace(dependant, name=PRINCIPAL)])

    @classmethod
    def of(cls, dependency: Callable[..., Any]) -> "AuthDependency":
        return cls(guard_dependant(Depends(dependency)))

    @cached_property
    def schemes(self) -> list[SecurityBase]:
        return list(_security_schemes(self._holder))

    @property
    def lifespan_dependencies(self) -> list[Any]:
        """Its lifespan-scoped dependencies. FastAPI starts only those that are in a route's signature."""
        return [
            Depends(node.call, scope="lifespan") for node in walk(self._holder) if node.scope == "lifespan"
        ]

    @property
    def challenge(self) -> str:
        """The scheme for a `WWW-Authenticate` header."""
        first = self.schemes[0].model if self.schemes else None
        return "APIKey" if isinstance(first, APIKey) else str(getattr(first, "scheme", "bearer")).capitalize()

    async def attempt(
        self, request: HTTPConnection, response: Response, tasks: BackgroundTasks | None
    ) -> Any:
        """Return what the dependency returns, or None if it rejects a request that has no credentials."""
        try:
            solved = await _solve(request, self._holder, response=response, background_tasks=tasks)
        except (HTTPException, RequestValidationError) as error:
            if getattr(error, "status_code", 401) not in (401, 403) or self._has_credentials(request):
                raise
            return None
        return solved.values[PRINCIPAL]

    def _has_credentials(self, request: HTTPConnection) -> bool:
        sources = {"header": request.headers, "query": request.query_params, "cookie": request.cookies}
        return any(name in sources[location] for location, name in self._credential_sources)

    @cached_property
    def _credential_sources(self) -> list[tuple[str, str]]:
        """The locations and names of the headers, cookies and parameters that may hold credentials."""
        usual = ("header", "authorization")
        described = [scheme.model for scheme in self.schemes]
        sources = [(each.in_.value, each.name) if isinstance(each, APIKey) else usual for each in described]
        if not sources:
            for node in walk(self._holder):
                headers = sent_names(node.header_params)
                sources += [("header", name) for name in headers if not _ORDINARY_HEADERS.fullmatch(name)]
                sources += [("cookie", name) for name in sent_names(node.cookie_params)]
        sources += [source for auth in _alternatives(self._holder) for source in auth._credential_sources]
        return sources or [usual]


class DependencySolver:
    """Solves one route's dependencies. With `public`, absent credentials give no principal and no error."""

    def __init__(self, dependant: Dependant, *, public: bool, embed_body: bool = False) -> None:
        self._whole = self._required = dependant
        self._public = public
        self._embed_body = embed_body
        self._optional_auth = None
        self._without_steps: DependencySolver | None = None
        # Set if the auth dependency is all there is to solve, and it can simply be called.
        self._direct_auth: Any = None
        for child in dependant.dependencies:
            if public and child.name == PRINCIPAL:
                self._optional_auth = AuthDependency(child)
                others = [other for other in dependant.dependencies if other is not child]
                self._required = replace(dependant, dependencies=others)

    def dropping(self, name: str) -> "DependencySolver":
        """Return a solver without a dependency that is declared only so that OpenAPI shows it."""
        return self._with([child for child in self._whole.dependencies if child.name != name])

    def without(self, steps: Collection[Any], settings: Settings) -> "DependencySolver":
        """Return a solver that skips a model's default steps, and solves only what they depend on."""
        if self._without_steps is None:
            children = []
            for child in self._whole.dependencies:
                children += child.dependencies if child.call in steps and child.name else [child]
            self._without_steps = self._with(children)
            is_only_auth = [child.name for child in children] == [PRINCIPAL]
            if is_only_auth and fast_paths.can_call_auth_directly(settings, children[0].call):
                self._without_steps._direct_auth = children[0].call
        return self._without_steps

    def _with(self, children: list[Dependant]) -> "DependencySolver":
        dependant = replace(self._whole, dependencies=children)
        return DependencySolver(dependant, public=self._public, embed_body=self._embed_body)

    @classmethod
    def of(
        cls, path: str, function: Callable[..., Any], guards: Sequence[params.Depends], *, public: bool
    ) -> "DependencySolver":
        """Return a solver for a function's dependencies, behind some guards."""
        return cls(route_dependant(path, function, guards), public=public)

    async def solve(self, request: Request, body: Any = NO_BODY) -> SolvedRequest:
        if not self._whole.dependencies:
            return SolvedRequest(request, {})
        if self._direct_auth is not None and self._direct_auth not in overrides_of(request):
            # A bad credential is refused on a public route too, and an absent one gives None.
            principal = await self._direct_auth(request)
            request.scope.setdefault(_CACHE_KEY, {})[plain_cache_key(self._direct_auth)] = principal
            return SolvedRequest(request, {PRINCIPAL: principal})
        # One list for the request, so that a task which a row's hook adds is run too.
        tasks = request.scope.setdefault(_TASKS_KEY, BackgroundTasks())
        solved = await _solve(request, self._required, self._embed_body, body=body, background_tasks=tasks)
        if self._optional_auth is not None:
            solved.values[PRINCIPAL] = await self._optional_auth.attempt(request, solved.response, tasks)
        return SolvedRequest(request, solved.values, solved)

    async def solve_for_subrequest(
        self, real: Request, synthetic: Request, body: Any = NO_BODY
    ) -> SolvedRequest:
        """Solve for a synthetic request. Reuse cached results unless they read the path, method or body."""
        shared: dict[Any, Any] = real.scope.setdefault(_CACHE_KEY, {})
        synthetic.scope[_TASKS_KEY] = real.scope.setdefault(_TASKS_KEY, BackgroundTasks())
        # A second session could wait for ever for the connection that the first one holds.
        cache = synthetic.scope[_CACHE_KEY] = {
            key: value
            for key, value in shared.items()
            if cached_function(key) not in self._route_bound or isinstance(value, _DATABASE_HANDLES)
        }
        solved = await self.solve(synthetic, body)
        shared.update(
            {key: value for key, value in cache.items() if cached_function(key) not in self._route_bound}
        )
        return solved

    @property
    def is_route_bound(self) -> bool:
        """Whether a dependency could give different results for two rows of one request."""
        return any(function is not self._whole.call for function in self._route_bound)

    @cached_property
    def _route_bound(self) -> set[Any]:
        """The dependencies that can see the method, the path or the body."""
        functions = set()

        def is_bound(node: Dependant) -> bool:
            below = [is_bound(child) for child in node.dependencies]
            if (reads_route(node) or any(below)) and not _is_stock_scheme(node):
                functions.add(node.call)
                return True
            return False

        is_bound(self._whole)
        return functions
