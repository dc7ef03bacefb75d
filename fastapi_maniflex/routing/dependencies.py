"""The steps and the hooks as FastAPI dependencies."""

import inspect
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from fastapi import Depends

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.operations import Step
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.hooks import Stage, as_stage
from fastapi_maniflex.pipeline.steps import DEFAULT_STEPS, reject_hook_filters
from fastapi_maniflex.routing.internals.solving import signature_of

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
    async def identify(principal: Any = None) -> Any:
        return principal

    identify.__signature__ = signature_depending_on({"principal": auth} if auth else {})  # type: ignore[attr-defined]
    return Steps(identify, *(_provider(step) for step in DEFAULT_STEPS))


def _provider(step: Step) -> Provider:
    # A step that worked in here would run even for a caller whom a sibling dependency turned away.
    async def provide() -> Stage:
        return DEFAULT_STEPS[step]

    provide.__name__ = provide.__qualname__ = step.value
    return provide


def as_step(hook: Callable[..., Any]) -> Provider:
    """Turn a hook into an override for one of the five steps after Auth."""
    stage = as_stage(hook)

    async def provide(**injected: Any) -> Stage:
        return partial(stage, **injected)

    provide.__signature__ = inspect.Signature(injected_parameters(hook))  # type: ignore[attr-defined]
    return provide


def as_handler(function: Callable[..., Any]) -> Provider:
    """The same for an action, whose return value is its result."""
    stage: Any = as_stage(function)

    async def provide(**injected: Any) -> Stage:
        async def handler(ctx: Context) -> None:
            reject_hook_filters(ctx)
            ctx.result = await stage(ctx, **injected)

        return handler

    provide.__signature__ = inspect.Signature(injected_parameters(function))  # type: ignore[attr-defined]
    return provide


def injected_parameters(hook: Callable[..., Any]) -> list[inspect.Parameter]:
    """A hook's parameters after `ctx`."""
    parameters = list(signature_of(hook).parameters.values()) if callable(hook) else []
    if not parameters or parameters[0].kind in (
        inspect.Parameter.KEYWORD_ONLY,
        inspect.Parameter.VAR_KEYWORD,
    ):
        raise ConfigurationError(
            f"The hook {getattr(hook, '__name__', hook)} must take ctx as its first parameter"
        )
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    # What a partial has bound is settled. Left in, it would become a query parameter that clients could set.
    bound = hook.keywords if isinstance(hook, partial) else {}
    return [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in parameters[1:]
        if parameter.kind not in variadic and parameter.name not in bound
    ]


def signature_depending_on(dependencies: Mapping[str, Dependency]) -> inspect.Signature:
    return inspect.Signature(
        [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=Depends(dependency))
            for name, dependency in dependencies.items()
        ]
    )
