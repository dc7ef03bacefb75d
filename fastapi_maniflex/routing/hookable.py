"""The hook decorators that `Resource` and `Maniflex` share."""

from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import Any, TypeVar

from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.pipeline.hooks import Hook, Position
from fastapi_maniflex.pipeline.vocabulary import Operation, Step

E = TypeVar("E", bound=StrEnum)
F = TypeVar("F", bound=Callable[..., Any])

Operations = Iterable[Operation | str]


def hook_decorator(
    add: Callable[[Hook], None],
    problems: list[str],
    position: Position,
    step: Step | str,
    operations: Operations | None,
    models: Iterable[type[Any]] | None,
) -> Callable[[F], F]:
    if callable(step):
        raise TypeError(f"Name the step, as in @resource.{position}(Step.SERVICE)")

    def decorate(function: F) -> F:
        owner = f"Hook {getattr(function, '__name__', function)}"
        chosen = None if operations is None else members(Operation, operations, owner, problems)
        classes = None if models is None else (models,) if isinstance(models, type | str) else tuple(models)
        for known in members(Step, [step], owner, problems):
            add(Hook(function, known, position, chosen, classes))
        return function

    return decorate


def members(kind: type[E], given: Iterable[E | str], owner: str, problems: list[str]) -> tuple[E, ...]:
    """Read enum members or their names, reporting those that are neither."""
    found = []
    for item in [given] if isinstance(given, str) else given:
        try:
            found.append(kind(str(item).lower()))
        except ValueError:
            problems.append(
                f"{owner}: there is no {kind.__name__} {item!r}; {hint(str(item), map(str, kind))}"
            )
    return tuple(dict.fromkeys(found))


def chosen_operations(
    owner: str, given: Operations, allowed: Iterable[Operation] = Operation
) -> tuple[Operation, ...]:
    problems: list[str] = []
    found, choices = members(Operation, given, owner, problems), tuple(allowed)
    if problems or not found or not set(found) <= set(choices):
        raise ConfigurationError(*problems or [f"{owner}: operations= takes some of {', '.join(choices)}"])
    return found
