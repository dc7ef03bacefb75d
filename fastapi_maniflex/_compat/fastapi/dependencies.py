"""Builds, inspects and solves FastAPI's dependency trees.

FastAPI has no public way to run a dependency on demand, which the library needs for optional
authentication and for the guards of a related model.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack
from types import SimpleNamespace
from typing import Any

from fastapi import params
from fastapi.exceptions import RequestValidationError
from starlette.requests import HTTPConnection

from fastapi_maniflex._compat.checks import required

with required("fastapi", "solve dependencies"):
    from fastapi.dependencies.models import Dependant as Dependant
    from fastapi.dependencies.utils import SolvedDependency as SolvedDependency
    from fastapi.dependencies.utils import (
        get_dependant,
        get_flat_params,
        get_parameterless_sub_dependant,
        get_typed_signature,
        solve_dependencies,
    )

    # What stands for a request without a body. It was None until FastAPI began to accept a JSON null.
    NO_BODY: Any = inspect.signature(solve_dependencies).parameters["body"].default

# The ASGI scope keys of the exit stacks that close dependencies with yield, in the order of closing.
_REQUEST_STACK_KEY = "fastapi_inner_astack"
STACK_KEYS = ("fastapi_function_astack", _REQUEST_STACK_KEY)

# The kinds of parameter that have the same value on any route of one request. A kind that a later FastAPI
# adds is not among them, so it counts as reading the route.
_SAME_ON_ANY_ROUTE = {
    "query_params",
    "header_params",
    "cookie_params",
    "response_param_name",
    "background_tasks_param_name",
    "security_scopes_param_name",
}
_ROUTE_READERS = [
    field.name
    for field in dataclasses.fields(Dependant)
    if "param" in field.name and field.name not in _SAME_ON_ANY_ROUTE
]


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """Return a function's signature, with string annotations resolved the way FastAPI resolves them."""
    return get_typed_signature(function)


def guard_dependant(guard: params.Depends, path: str = "") -> Dependant:
    """Return the dependency tree of an item of `dependencies=`."""
    return get_parameterless_sub_dependant(depends=guard, path=path)


def route_dependant(path: str, function: Callable[..., Any], guards: Sequence[params.Depends]) -> Dependant:
    """Return the dependency tree that FastAPI would build for a route with these guards."""
    dependant = get_dependant(path=path, call=function, scope="function")
    dependant.dependencies[:0] = [guard_dependant(guard, path) for guard in guards]
    return dependant


def walk(dependant: Dependant) -> Iterator[Dependant]:
    """Yield a dependency and everything beneath it."""
    yield dependant
    for child in dependant.dependencies:
        yield from walk(child)


def reads_route(node: Dependant) -> bool:
    """Return whether a dependency's own parameters can see the request's method, path or body."""
    return any(getattr(node, name) for name in _ROUTE_READERS)


def parameter_names(dependant: Dependant, location: str) -> frozenset[str]:
    """Return the names that a dependency tree reads from the `path`, `query` or `header`."""
    fields: list[Any] = get_flat_params(dependant)
    # The fields of a parameter model have no location of their own.
    return frozenset(
        field.alias
        for field in fields
        if getattr(field.field_info, "in_", params.ParamTypes.query).value == location
    )


async def solve(
    request: Any,
    dependant: Dependant,
    overrides: Mapping[Any, Any],
    cache: dict[Any, Any],
    embed_body: bool = False,
    **options: Any,
) -> SolvedDependency:
    """Run a dependency tree for a request. Raise `RequestValidationError` for invalid parameters."""
    solved = await solve_dependencies(
        request=request,
        dependant=dependant,
        dependency_overrides_provider=SimpleNamespace(dependency_overrides=overrides),
        dependency_cache=cache,
        async_exit_stack=request.scope[_REQUEST_STACK_KEY],
        embed_body_fields=embed_body,
        **options,
    )
    if solved.errors:
        raise RequestValidationError(solved.errors)
    return solved


def cached_function(cache_key: Any) -> Any:
    """Return the dependency whose result a key of the dependency cache stands for."""
    return cache_key[0]


def plain_cache_key(function: Any) -> Any:
    """Return the cache key of a dependency without scopes or yield. With a wrong key it merely runs twice."""
    return function, (), ""


def exit_stack_of(request: HTTPConnection) -> AsyncExitStack:
    """Return the exit stack that FastAPI closes once the response is sent."""
    stack: AsyncExitStack = request.scope[_REQUEST_STACK_KEY]
    return stack


async def close_dependencies(connection: HTTPConnection) -> None:
    """Close a request's dependencies early, so that a long stream does not keep a session open."""
    for name in STACK_KEYS:
        await connection.scope[name].aclose()
