"""Base classes and argument checks for features that refer to a model's fields."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Literal, get_args, get_origin

from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.annotations import bare_type
from fastapi_maniflex.operations import Operation, Operations, parse_members
from fastapi_maniflex.pipeline.writes.rules import WriteRule
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class FieldFeature(Feature):
    """The base class of features that refer to fields by name.

    With `mfx.use`, such a feature applies to the models that have all of its fields.
    """

    _must_match_a_model = True

    def __init__(self, *fields: str) -> None:
        for name in fields:
            if not isinstance(name, str):
                raise ConfigurationError(f"{type(self).__name__} takes the names of fields, not {name!r}")
        self._fields = fields

    def _applies_to(self, model: ModelSpec) -> bool:
        return all(name in model.fields for name in self._fields)

    def _install(self, registration: Registration) -> None:
        if (model := registration.model) is None:
            return
        problems = [
            f"names no field {name!r}; {hint(name, model.fields)}"
            for name in self._fields
            if name not in model.fields
        ]
        problems = problems or list(self._problems(model))
        registration.problems += [f"{model.name}: {type(self).__name__} {problem}" for problem in problems]
        if not problems:
            self._add_to(registration, model)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        """Return the reasons why the feature cannot be used on this model, which has all of its fields."""
        return ()

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        """Add the feature to a model that has passed the checks."""
        raise NotImplementedError


class FieldRule(FieldFeature, WriteRule):
    """The base class of field features that are write rules."""

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        registration.extensions.write_rules.append(self)


class ChangeListener(Feature, WriteRule):
    """The base class of features that copy each write elsewhere, without secrets or fields in `exclude`."""

    _always_applies = _keeps_records = _covers_table = True

    def __init__(self, exclude: Collection[str]) -> None:
        self._exclude = frozenset([exclude] if isinstance(exclude, str) else exclude)

    def _applies_to(self, model: ModelSpec) -> bool:
        return model.view is None

    def _install(self, registration: Registration) -> None:
        if registration.model is not None and not self._applies_to(registration.model):
            registration.problems.append(
                f"{registration.name}: a query model is never written. Drop {type(self).__name__}"
            )
        else:
            self._attach(registration, [registration])

    def _install_shared(self, registration: Registration) -> None:
        self._attach(registration, registration.host.registrations.values())

    def _attach(self, registration: Registration, registrations: Iterable[Registration]) -> None:
        """Add the listener once, with a check that each excluded field exists in one of `registrations`."""

        def unknown_excludes(_: object) -> list[str]:
            fields = [
                field for other in registrations if other.model for field in other.model.fields.values()
            ]
            known = {name for field in fields for name in (field.name, *field.former_names)}
            return [
                f"{type(self).__name__}: exclude= names no field {name!r}; {hint(name, known)}"
                for name in sorted(self._exclude - known)
            ]

        if self not in registration.extensions.write_rules:
            if self._exclude:
                registration.checks.append(unknown_excludes)
            self._add_to(registration)

    def _add_to(self, registration: Registration) -> None:
        raise NotImplementedError


class RowCondition:
    """A condition on a row: a function of the row, values that its fields must have, or both."""

    def __init__(self, owner: str, test: Callable[[Row], Any] | None, values: Mapping[str, Any]) -> None:
        if (test is None and not values) or (test is not None and not is_sync_function(test)):
            raise ConfigurationError(
                f'{owner} needs a condition: status="posted", or a plain function of the row'
            )
        self._test = test
        self.values = {name: as_tuple(value) for name, value in values.items()}

    def problems(self, model: ModelSpec) -> Iterable[str]:
        return [
            problem
            for name, values in self.values.items()
            for problem in value_problems(model.fields[name], values)
        ]

    def matches(self, model: ModelSpec, row: Row) -> bool:
        matches = all(is_among(model.fields[name], row[name], values) for name, values in self.values.items())
        return matches and (self._test is None or bool(self._test(row)))


def is_sync_function(candidate: object) -> bool:
    """Return whether this is a callable that is not `async`."""
    return callable(candidate) and not inspect.iscoroutinefunction(candidate)


def require_sync_function(owner: str, function: Any) -> Any:
    """Return `function`, or raise `ConfigurationError` if it is `async` or not callable."""
    if not is_sync_function(function):
        raise ConfigurationError(f"{owner} takes a plain function, not {function!r}")
    return function


def as_tuple(value: Any) -> tuple[Any, ...]:
    """Convert a list, a tuple or a set to a tuple, and wrap any other value in one."""
    return tuple(value) if isinstance(value, list | tuple | set | frozenset) else (value,)


def is_among(field: FieldSpec, value: Any, choices: Iterable[Any]) -> bool:
    """Return whether a field's value equals one of `choices`.

    Both are compared as the column stores them, so an enum member equals its value.
    """
    try:
        column_value = field.codec.to_column(value)
    except ValueError:
        return False
    return any(column_value == field.codec.to_column(choice) for choice in choices)


def value_problems(field: FieldSpec, values: Iterable[Any]) -> Iterable[str]:
    """Yield a problem for each value that the field can never have."""
    literal = bare_type(field.info.annotation)
    for value in values:
        try:
            field.codec.to_column(value)
            if get_origin(literal) is Literal and value is not None and value not in get_args(literal):
                raise ValueError(f"Input should be one of: {', '.join(map(str, get_args(literal)))}")
        except ValueError as error:
            yield f"has {value!r}, which {field.name} can never be: {error}"


def parse_operations_option(
    owner: str, value: Operations, allowed: Iterable[Operation] = Operation
) -> tuple[Operation, ...]:
    """Parse a feature's `operations=`, which must name one or more of the `allowed` operations."""
    problems: list[str] = []
    operations = parse_members(Operation, value, owner, problems)
    choices = tuple(allowed)
    if problems or not operations or not set(operations) <= set(choices):
        raise ConfigurationError(*problems or [f"{owner}: operations= takes some of {', '.join(choices)}"])
    return operations
