"""Resolves FastAPI dependencies when we choose to, rather than only for the route that matched."""

import inspect
import re
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from fastapi import Depends, params, routing
from fastapi.dependencies import models
from fastapi.dependencies.models import Dependant
from fastapi.dependencies.utils import (
    SolvedDependency,
    _get_flat_fields_from_params,
    _get_param_aliases,
    _get_param_model,
    get_parameterless_sub_dependant,
    get_typed_signature,
    solve_dependencies,
)
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.models import APIKey
from fastapi.security.base import SecurityBase
from pydantic_core import PydanticUndefined
from sqlalchemy import Connection
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession
from sqlalchemy.orm import Session
from starlette.background import BackgroundTasks
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response

NO_BODY: Any = PydanticUndefined
# The name of the parameter that receives the Auth step's result.
PRINCIPAL = "principal"
# The attribute in which an auth dependency lists the logins that it resolves by itself.
ALTERNATIVES = "_maniflex_logins"

# In a scope, overrides for that request alone.
OVERRIDES_KEY = "maniflex.overrides"

# Headers that clients and proxies send with or without credentials.
_ANYONES = re.compile(
    r"host|user-agent|origin|referer|forwarded|x-re(al-ip|quest-id)|(accept|content|x-forwarded)(-.*)?", re.I
)
_HANDLES = (AsyncConnection, AsyncSession, Connection, Session)
_CACHE_KEY = "maniflex.dependency_cache"
_TASKS_KEY = "maniflex.background_tasks"


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """With string annotations resolved the way FastAPI resolves them."""
    return get_typed_signature(function)


@dataclass(slots=True)
class SolvedRequest:
    """A request whose dependencies have been resolved."""

    request: Request
    values: dict[str, Any]
    _solved: SolvedDependency | None = None

    def apply(self, response: Response) -> None:
        """Move what dependencies did to their `Response` parameter onto the reply."""
        if self._solved is not None:
            theirs = self._solved.response
            response.raw_headers.extend(theirs.raw_headers)
            if theirs.status_code and response.status_code < 300:
                response.status_code = theirs.status_code
            theirs.raw_headers.clear()
            theirs.status_code = 0

    def finish(self, response: Response) -> Response:
        if self._solved is not None:
            self.apply(response)
        if response.background is None and (tasks := self.request.scope.get(_TASKS_KEY)) and tasks.tasks:
            response.background = tasks
        return response


async def _solve(
    request: Any, dependant: Dependant, embed_body: bool = False, **options: Any
) -> SolvedDependency:
    solved = await solve_dependencies(
        request=request,
        dependant=dependant,
        dependency_overrides_provider=SimpleNamespace(dependency_overrides=overrides_of(request)),
        # Shared by all that one request resolves, so that a session dependency opens one session.
        dependency_cache=request.scope.setdefault(_CACHE_KEY, {}),
        async_exit_stack=exit_stack_of(request),
        embed_body_fields=embed_body,
        **options,
    )
    if solved.errors:
        raise RequestValidationError(solved.errors)
    return solved


def exit_stack_of(request: Request) -> AsyncExitStack:
    """What FastAPI closes once the reply is sent."""
    stack: AsyncExitStack = request.scope["fastapi_inner_astack"]
    return stack


def overrides_of(request: HTTPConnection) -> Mapping[Any, Any]:
    overrides: Mapping[Any, Any] = getattr(request.scope.get("app"), "dependency_overrides", {})
    return {**overrides, **request.scope[OVERRIDES_KEY]} if OVERRIDES_KEY in request.scope else overrides


@asynccontextmanager
async def isolated_request(scope: Mapping[str, Any]) -> AsyncIterator[Request]:
    """A request for which nothing has been resolved yet. What its dependencies open is closed after it."""
    async with AsyncExitStack() as stack:
        kept = {name: value for name, value in scope.items() if name not in (_CACHE_KEY, _TASKS_KEY)}
        yield Request(kept | {"fastapi_inner_astack": stack, "fastapi_function_astack": stack})


def scope_before_routing(scope: Mapping[str, Any]) -> dict[str, Any]:
    """A request's scope as it was before it met a route, with what middleware has put there."""
    routed = (
        "fastapi",
        "route",
        "endpoint",
        "path_params",
        "fastapi_inner_astack",
        "fastapi_function_astack",
    )
    return {
        name: value
        for name, value in scope.items()
        if name not in routed and (name == OVERRIDES_KEY or not name.startswith("maniflex."))
    }


async def close_dependencies(connection: HTTPConnection) -> None:
    """For a reply that goes on for hours, and must not keep a session open."""
    for name in ("fastapi_function_astack", "fastapi_inner_astack"):
        if (stack := connection.scope.get(name)) is not None:
            await stack.aclose()


def _tree(dependant: Dependant) -> Iterator[Dependant]:
    yield dependant
    for child in dependant.dependencies:
        yield from _tree(child)


def _is_stock_scheme(node: Dependant) -> bool:
    """FastAPI's schemes and ours give the same on any route. A subclass may not."""
    package = (
        type(node.call).__call__.__module__.partition(".")[0] if isinstance(node.call, SecurityBase) else None
    )
    return package in ("fastapi", "fastapi_maniflex")


def reads_credentials(guard: Any) -> bool:
    """Whether an item of `dependencies=` looks at anything that could say who is calling."""
    nodes = _tree(get_parameterless_sub_dependant(depends=guard, path=""))
    return any(
        node.header_params or node.cookie_params or node.request_param_name or node.http_connection_param_name
        for node in nodes
    )


def headers_read(guard: Any) -> set[str]:
    """The headers that an item of `dependencies=` declares, as parameters or in a security scheme."""
    return _headers_read(get_parameterless_sub_dependant(depends=guard, path=""))


def _headers_read(dependant: Dependant) -> set[str]:
    names = {name for login in _alternatives(dependant) for name in _headers_read(login._holder)}
    for node in _tree(dependant):
        names.update(_names_sent(node.header_params))
        if models._is_security_scheme(dependant=node):
            scheme = models._get_security_scheme(dependant=node).model
            names |= {scheme.name} if isinstance(scheme, APIKey) and scheme.in_.value == "header" else set()
    return names


def _names_sent(parameters: Sequence[Any]) -> Iterator[str]:
    """What a request may call these headers or cookies. A parameter that is a model stands for its fields."""
    for parameter in parameters:
        is_model = _get_param_model(parameter) is not None
        dashes = is_model and getattr(parameter.field_info, "convert_underscores", False)
        for field in _get_flat_fields_from_params([parameter]):
            yield from (name for _, name in _get_param_aliases(field, convert_underscores=dashes))


def _alternatives(dependant: Dependant) -> list["AuthDependency"]:
    """The logins that a `first_of` tries, which are not in its signature."""
    return [login for node in _tree(dependant) for login in getattr(node.call, ALTERNATIVES, ())]


class AuthDependency:
    """An auth dependency, resolved in a way that tells absent credentials from bad ones."""

    def __init__(self, dependant: Dependant) -> None:
        self._holder = Dependant(dependencies=[replace(dependant, name=PRINCIPAL)])

    @classmethod
    def of(cls, dependency: Callable[..., Any]) -> "AuthDependency":
        return cls(get_parameterless_sub_dependant(depends=Depends(dependency), path=""))

    @cached_property
    def schemes(self) -> list[SecurityBase]:
        found = [node for node in _tree(self._holder) if models._is_security_scheme(dependant=node)]
        return [models._get_security_scheme(dependant=node) for node in found]

    @property
    def lifespan_dependencies(self) -> list[Any]:
        """FastAPI starts only those that it finds in a route's signature."""
        return [
            Depends(node.call, scope="lifespan") for node in _tree(self._holder) if node.scope == "lifespan"
        ]

    @property
    def challenge(self) -> str:
        """The scheme for a `WWW-Authenticate` header."""
        first = self.schemes[0].model if self.schemes else None
        return "APIKey" if isinstance(first, APIKey) else str(getattr(first, "scheme", "bearer")).capitalize()

    async def attempt(
        self, request: HTTPConnection, response: Response, tasks: BackgroundTasks | None
    ) -> Any:
        """What the dependency returns, or None if it refuses a request that brings it no credentials."""
        try:
            solved = await _solve(request, self._holder, response=response, background_tasks=tasks)
        except (HTTPException, RequestValidationError) as error:
            if getattr(error, "status_code", 401) not in (401, 403) or self._has_credentials(request):
                raise
            return None
        return solved.values[PRINCIPAL]

    def _has_credentials(self, request: HTTPConnection) -> bool:
        sources = {"header": request.headers, "query": request.query_params, "cookie": request.cookies}
        return any(name in sources[location] for location, name in self._places)

    @cached_property
    def _places(self) -> list[tuple[str, str]]:
        usual = ("header", "authorization")
        described = [scheme.model for scheme in self.schemes]
        places = [(each.in_.value, each.name) if isinstance(each, APIKey) else usual for each in described]
        for node in () if places else _tree(self._holder):
            places += [
                ("header", name) for name in _names_sent(node.header_params) if not _ANYONES.fullmatch(name)
            ]
            places += [("cookie", name) for name in _names_sent(node.cookie_params)]
        places += [place for login in _alternatives(self._holder) for place in login._places]
        return places or [usual]


class DependencySolver:
    """The dependencies of one route. With `public`, absent credentials give no principal and no error."""

    def __init__(self, dependant: Dependant, *, public: bool, embed_body: bool = False) -> None:
        self._whole = self._required = dependant
        self._public = public
        self._embed_body = embed_body
        self._login = None
        self._without_steps: DependencySolver | None = None
        # Where nothing but one of our own schemes is left to resolve, it can simply be called.
        self._sole_scheme: Any = None
        for child in dependant.dependencies:
            if child.name != PRINCIPAL:
                continue
            if (
                len(dependant.dependencies) == 1
                and getattr(child.call, "_is_self_contained", False)
                and _is_stock_scheme(child)
            ):
                self._sole_scheme = child.call
            if public:
                self._login = AuthDependency(child)
                others = [other for other in dependant.dependencies if other is not child]
                self._required = replace(dependant, dependencies=others)

    def dropping(self, name: str) -> "DependencySolver":
        """Return a solver without a dependency that is declared only so that OpenAPI shows it."""
        return self._with([child for child in self._whole.dependencies if child.name != name])

    def without(self, steps: Collection[Any]) -> "DependencySolver":
        """Return a solver that skips a model's default steps, and solves only what they depend on."""
        if self._without_steps is None:
            children = []
            for child in self._whole.dependencies:
                children += child.dependencies if child.call in steps and child.name else [child]
            self._without_steps = self._with(children)
        return self._without_steps

    def _with(self, children: list[Dependant]) -> "DependencySolver":
        dependant = replace(self._whole, dependencies=children)
        return DependencySolver(dependant, public=self._public, embed_body=self._embed_body)

    @classmethod
    def of(
        cls, path: str, function: Callable[..., Any], guards: Sequence[params.Depends], *, public: bool
    ) -> "DependencySolver":
        dependant, *_ = routing._build_dependant_with_parameterless_dependencies(
            path=path, call=function, dependencies=guards
        )
        return cls(dependant, public=public)

    async def solve(self, request: Request, body: Any = NO_BODY) -> SolvedRequest:
        if not self._whole.dependencies:
            return SolvedRequest(request, {})
        if self._sole_scheme is not None and self._sole_scheme not in overrides_of(request):
            # A bad credential is refused on a public route too, and an absent one gives None.
            principal = await self._sole_scheme(request)
            request.scope.setdefault(_CACHE_KEY, {})[self._sole_scheme, (), ""] = principal
            return SolvedRequest(request, {PRINCIPAL: principal})
        # One list for the request, so that a task which a row's hook adds is run too.
        tasks = request.scope.setdefault(_TASKS_KEY, BackgroundTasks())
        solved = await _solve(request, self._required, self._embed_body, body=body, background_tasks=tasks)
        if self._login is not None:
            solved.values[PRINCIPAL] = await self._login.attempt(request, solved.response, tasks)
        return SolvedRequest(request, solved.values, solved)

    async def solve_for_subrequest(
        self, real: Request, imagined: Request, body: Any = NO_BODY
    ) -> SolvedRequest:
        """Resolve for a request that was not made, reusing what cannot differ from the real one."""
        shared: dict[Any, Any] = real.scope.setdefault(_CACHE_KEY, {})
        imagined.scope[_TASKS_KEY] = real.scope.setdefault(_TASKS_KEY, BackgroundTasks())
        # A second session could wait for ever for the connection that the first one holds.
        cache = imagined.scope[_CACHE_KEY] = {
            key: value
            for key, value in shared.items()
            if key not in self._route_bound or isinstance(value, _HANDLES)
        }
        resolved = await self.solve(imagined, body)
        shared.update({key: cache[key] for key in cache.keys() - self._route_bound})
        return resolved

    @property
    def is_route_bound(self) -> bool:
        """Whether anything that it resolves could differ between two rows of one request."""
        return any(key[0] is not self._whole.call for key in self._route_bound)

    @cached_property
    def _route_bound(self) -> set[Any]:
        """The cache keys of the dependencies that can see the method, the path or the body."""
        keys = set()

        def visit(node: Dependant) -> bool:
            below = [visit(child) for child in node.dependencies]
            looks = (
                node.request_param_name
                or node.http_connection_param_name
                or node.path_params
                or node.body_params
            )
            if (looks or any(below)) and not _is_stock_scheme(node):
                keys.add(models._get_cache_key(dependant=node))
                return True
            return False

        visit(self._whole)
        return keys
