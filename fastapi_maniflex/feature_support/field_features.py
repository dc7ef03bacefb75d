"""The base of features that name some of a model's fields."""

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
    """With `mfx.use`, it applies to the models that have all of its fields."""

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
        faults = [
            f"names no field {name!r}; {hint(name, model.fields)}"
            for name in self._fields
            if name not in model.fields
        ]
        faults = faults or list(self._problems(model))
        registration.problems += [f"{model.name}: {type(self).__name__} {fault}" for fault in faults]
        if not faults:
            self._add_to(registration, model)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        return ()

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        raise NotImplementedError


class FieldRule(FieldFeature, WriteRule):
    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        registration.extensions.write_rules.append(self)


class ChangeListener(Feature, WriteRule):
    """Copies what each write did to another place, without secrets and without the fields in `exclude`."""

    _always_applies = _keeps_records = True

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

    def _attach(self, registration: Registration, among: Iterable[Registration]) -> None:
        def misspelt(_: object) -> list[str]:
            known = {name for each in among if each.model for name in each.model.fields}
            return [
                f"{type(self).__name__}: exclude= names no field {name!r}; {hint(name, known)}"
                for name in sorted(self._exclude - known)
            ]

        if self not in registration.extensions.write_rules:
            registration.checks += [misspelt] if self._exclude else []
            self._add_to(registration)

    def _add_to(self, registration: Registration) -> None:
        raise NotImplementedError


class RowCondition:
    """Says something of a row: by a function, by values that fields must have, or by both."""

    def __init__(self, owner: str, test: Callable[[Row], Any] | None, values: Mapping[str, Any]) -> None:
        if (test is None and not values) or (test is not None and not is_plain_function(test)):
            raise ConfigurationError(
                f'{owner} needs a condition: status="posted", or a plain function of the row'
            )
        self._test = test
        self.values = {name: as_tuple(value) for name, value in values.items()}

    def problems(self, model: ModelSpec) -> Iterable[str]:
        return [
            fault
            for name, values in self.values.items()
            for fault in value_problems(model.fields[name], values)
        ]

    def matches(self, model: ModelSpec, row: Row) -> bool:
        matches = all(is_among(model.fields[name], row[name], values) for name, values in self.values.items())
        return matches and (self._test is None or bool(self._test(row)))


def is_plain_function(candidate: object) -> bool:
    return callable(candidate) and not inspect.iscoroutinefunction(candidate)


def plain_function(owner: str, function: Any) -> Any:
    if not is_plain_function(function):
        raise ConfigurationError(f"{owner} takes a plain function, not {function!r}")
    return function


def as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple | set | frozenset) else (value,)


def is_among(field: FieldSpec, value: Any, choices: Iterable[Any]) -> bool:
    """Compared as the column holds them, so that an enum's member equals its value."""
    try:
        held = field.codec.to_column(value)
    except ValueError:
        return False
    return any(held == field.codec.to_column(choice) for choice in choices)


def value_problems(field: FieldSpec, values: Iterable[Any]) -> Iterable[str]:
    literal = bare_type(field.info.annotation)
    for value in values:
        try:
            field.codec.to_column(value)
            if get_origin(literal) is Literal and value is not None and value not in get_args(literal):
                raise ValueError(f"Input should be one of: {', '.join(map(str, get_args(literal)))}")
        except ValueError as error:
            yield f"has {value!r}, which {field.name} can never be: {error}"


def chosen_operations(
    owner: str, given: Operations, allowed: Iterable[Operation] = Operation
) -> tuple[Operation, ...]:
    problems: list[str] = []
    found, choices = parse_members(Operation, given, owner, problems), tuple(allowed)
    if problems or not found or not set(found) <= set(choices):
        raise ConfigurationError(*problems or [f"{owner}: operations= takes some of {', '.join(choices)}"])
    return found
