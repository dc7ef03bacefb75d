"""`Resource`: the public handle on one registered model."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Generic, Self, TypeVar, Unpack, overload

from fastapi import APIRouter

from fastapi_maniflex.operations import Operation, Operations, Step, parse_members
from fastapi_maniflex.pipeline.hooks import Hook, Position
from fastapi_maniflex.routing.dependencies import F, Steps
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.actions import ActionOptions, action_decorator
from fastapi_maniflex.setup.computed_fields import add_computed_function
from fastapi_maniflex.setup.feature import Feature, install_features

M = TypeVar("M")


class Resource(Generic[M]):
    """One registered model, with its router, steps, hooks and actions. `Maniflex.register` returns it."""

    def __init__(self, registration: Registration) -> None:
        self._registration = registration

    @property
    def model(self) -> type[M]:
        return self._registration.cls

    @property
    def router(self) -> APIRouter:
        """An ordinary router, with the model's path as its prefix. Routes added to it match first."""
        return self._registration.router

    @property
    def steps(self) -> Steps:
        """The model's six dependencies, as keys for `app.dependency_overrides`."""
        return self._registration.steps

    def use(self, *features: Feature) -> Self:
        """Switch on optional capabilities for this model."""
        install_features(self._registration, features)
        return self

    def action(self, path: str, **options: Unpack[ActionOptions]) -> Callable[[F], F]:
        """Serve the decorated function beneath the model's path, with its rules and in one transaction."""
        return action_decorator(self._registration, path, options)

    @overload
    def computed(self, function: F, /) -> F: ...

    @overload
    def computed(self, /, *, name: str | None = None, batch: bool = False) -> Callable[[F], F]: ...

    def computed(self, function: Any = None, /, *, name: str | None = None, batch: bool = False) -> Any:
        """Add a field from `async def (ctx, row)`, or with `batch` from `(ctx, rows)`, which gives a list."""
        registration = self._registration

        def decorate(function: F) -> F:
            field = name or getattr(function, "__name__", "")
            registration.host.declare(f"The computed field {field}")
            if registration.model is not None:
                problems = add_computed_function(registration.model, field, function, batch=batch)
                registration.problems += [f"{registration.name}.{field}: {problem}" for problem in problems]
            return function

        return decorate if function is None else decorate(function)

    def before(self, step: Step, *, operations: Operations | None = None) -> Callable[[F], F]:
        """Run the decorated hook before a step."""
        return self._hook("before", step, operations)

    def after(self, step: Step, *, operations: Operations | None = None) -> Callable[[F], F]:
        """Run the decorated hook after a step."""
        return self._hook("after", step, operations)

    def replace(self, step: Step, *, operations: Operations | None = None) -> Callable[[F], F]:
        """Run the decorated hook instead of a step."""
        return self._hook("replace", step, operations)

    def _hook(self, position: Position, step: Step, operations: Operations | None) -> Callable[[F], F]:
        registration = self._registration

        def add(hook: Hook) -> None:
            registration.host.add_hook(dataclasses.replace(hook, resource_id=registration.resource_id))

        return hook_decorator(add, registration.problems, position, step, operations, [self.model])

    def __repr__(self) -> str:
        return f"<Resource {self._registration.name} at {self._registration.path}>"


def hook_decorator(
    add: Callable[[Hook], None],
    problems: list[str],
    position: Position,
    step: Step | str,
    operations: Operations | None,
    models: Iterable[type[Any]] | None,
) -> Callable[[F], F]:
    """Return a decorator that passes its function to `add` as a hook. Add mistakes to `problems`."""
    if callable(step):
        raise TypeError(f"Name the step, as in @resource.{position}(Step.SERVICE)")

    def decorate(function: F) -> F:
        owner = f"Hook {getattr(function, '__name__', function)}"
        chosen = None if operations is None else parse_members(Operation, operations, owner, problems)
        classes: Any = (models,) if isinstance(models, type | str) else models
        for known in parse_members(Step, [step], owner, problems):
            add(Hook(function, known, position, chosen, None if classes is None else tuple(classes)))
        return function

    return decorate
