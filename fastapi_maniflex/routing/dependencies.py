"""Turns the steps and the hooks into FastAPI dependencies."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from inspect import Parameter, Signature
from typing import Any, TypeVar

from fastapi import Depends
from starlette.responses import Response

from fastapi_maniflex._compat.fastapi.dependencies import signature_of
from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.pipeline.hooks import Stage, as_stage
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import DEFAULT_STEPS, reject_hook_filters

Dependency = Callable[..., Any]
Provider = Callable[..., Awaitable[Stage]]
F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True, slots=True)
class Steps:
    """One model's six dependencies: the keys for `app.dependency_overrides`."""

    auth: Callable[..., Awaitable[Principal | None]]
    deserialize: Provider
    validate: Provider
    service: Provider
    db: Provider
    response: Provider


def make_steps(auth: Dependency | None) -> Steps:
    """Create a model's own six dependencies, so that an override applies to that model alone."""

    async def identify(principal: Any = None) -> Any:
        return principal

    identify.__signature__ = _signature({"principal": auth} if auth else {})  # type: ignore[attr-defined]
    return Steps(identify, *(_provider(step) for step in DEFAULT_STEPS))


def _provider(step: str) -> Provider:
    """Return a dependency that provides a step's default stage without running it.

    FastAPI still calls a dependency's siblings when its parameters are invalid. A step that did its work in
    the dependency would run even for a caller whom a guard had rejected.
    """

    async def provide() -> Stage:
        return DEFAULT_STEPS[step]

    provide.__name__ = provide.__qualname__ = str(step)
    return provide


def as_step(hook: Callable[..., Any]) -> Provider:
    """Turn a hook into an override for one of the five steps after Auth."""
    stage = as_stage(hook)

    async def provide(**injected: Any) -> Stage:
        return partial(stage, **injected)

    provide.__signature__ = Signature(injected_parameters(hook))  # type: ignore[attr-defined]
    return provide


def as_handler(function: Callable[..., Any]) -> Provider:
    """Turn an action's function into a dependency that provides its stage. It sets `ctx.result`."""
    stage: Any = as_stage(function)

    async def provide(**injected: Any) -> Stage:
        async def handler(ctx: OperationContext) -> None:
            reject_hook_filters(ctx)
            ctx.result = await stage(ctx, **injected)

        return handler

    provide.__signature__ = Signature(injected_parameters(function))  # type: ignore[attr-defined]
    return provide


def injected_parameters(hook: Callable[..., Any]) -> list[Parameter]:
    """Return the parameters that FastAPI injects into a hook: those after `ctx`."""
    parameters = list(signature_of(hook).parameters.values()) if callable(hook) else []
    if not parameters or parameters[0].kind in (Parameter.KEYWORD_ONLY, Parameter.VAR_KEYWORD):
        raise ConfigurationError(
            f"The hook {getattr(hook, '__name__', hook)} must take ctx as its first parameter"
        )
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    # A keyword that a partial has bound would otherwise become a query parameter for clients.
    bound = hook.keywords if isinstance(hook, partial) else {}
    return [
        parameter.replace(kind=Parameter.KEYWORD_ONLY)
        for parameter in parameters[1:]
        if parameter.kind not in variadic and parameter.name not in bound
    ]


def function_depending_on(dependencies: Mapping[str, Dependency]) -> Dependency:
    """Return a function that is never called, and whose signature declares these dependencies."""

    async def function(**values: Any) -> Response:
        raise RuntimeError("This function only declares a generated route's dependencies")

    function.__signature__ = _signature(dependencies)  # type: ignore[attr-defined]
    return function


def _signature(dependencies: Mapping[str, Dependency]) -> Signature:
    items = dependencies.items()
    return Signature([Parameter(name, Parameter.KEYWORD_ONLY, default=Depends(call)) for name, call in items])
