"""Copies a table class's own validators to a generated schema."""

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pydantic
from pydantic import BaseModel, ValidationInfo, field_validator, model_validator

from fastapi_maniflex._compat.pydantic import Decorated, decorators_of
from fastapi_maniflex.model.rows import unsaved_instance
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.app_classes import plain_function

# By field name, the validator functions to leave out.
SkippedValidators = Mapping[str, Collection[Any]]


def _fields_of(model: ModelSpec, validator: Decorated, skipped: SkippedValidators) -> list[str]:
    """Return the fields on which a validator still has to run."""
    names = model.fields if "*" in validator.fields else validator.fields
    return [name for name in names if plain_function(validator.function) not in skipped.get(name, ())]


def copied_validators(model: ModelSpec, skipped: SkippedValidators) -> dict[str, Any]:
    """Return the class's validators as members for the schema. Each stays bound to the original class."""
    decorators = decorators_of(model.pydantic_class)
    members: dict[str, Any] = {}
    for name, on_field in decorators.field_validators.items():
        if fields := _fields_of(model, on_field, skipped):
            decorate: Any = field_validator(*fields, check_fields=False, **on_field.options)
            members[name] = decorate(staticmethod(on_field.function))
    for name, on_row in decorators.model_validators.items():
        if on_row.options["mode"] == "after":
            members[name] = model_validator(mode="after")(_adapt_after(model, on_row.function))
        elif on_row.options["mode"] == "wrap":
            members[name] = model_validator(mode="wrap")(staticmethod(_adapt_wrap(model, on_row.function)))
        else:
            decorate = model_validator(**on_row.options)
            members[name] = decorate(staticmethod(on_row.function))
    if decorators.validators or decorators.root_validators:
        members |= _old_style_validators(model, skipped)
    return {f"check_{name}": member for name, member in members.items()}


def _old_style_validators(model: ModelSpec, skipped: SkippedValidators) -> dict[str, Any]:
    """Return copies of the class's pydantic 1 style `validator`s and `root_validator`s."""
    decorators = decorators_of(model.pydantic_class)
    members: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        for name, old in decorators.validators.items():
            if not (fields := _fields_of(model, old, skipped)):
                continue
            options = {
                "each_item": old.options["each_item"],
                "always": old.options["always"],
                "check_fields": False,
            }
            decorate = pydantic.validator(*fields, pre=old.options["mode"] == "before", **options)
            members[name] = decorate(staticmethod(getattr(model.pydantic_class, name)))
        for name, root in decorators.root_validators.items():
            is_pre: Any = root.options["mode"] == "before"
            decorate_root = pydantic.root_validator(pre=is_pre, skip_on_failure=True)
            members[name] = decorate_root(staticmethod(getattr(model.pydantic_class, name)))
    return members


def cross_checked_fields(model: ModelSpec) -> set[str]:
    """Return the fields that have a validator which can compare them with others, through `info.data`."""
    return {
        name
        for validator in decorators_of(model.pydantic_class).field_validators.values()
        if validator.options["mode"] == "after" and _takes_arguments(validator.function, 2)
        for name in validator.fields
        if name in model.fields
    }


def _takes_arguments(validator: Callable[..., Any], count: int) -> bool:
    """Return whether a validator has at least `count` parameters."""
    return len(inspect.signature(validator).parameters) >= count


def _adapt_after(model: ModelSpec, validator: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt an "after" model validator, so that `self` is a table class instance with all its methods."""
    takes_info = _takes_arguments(validator, 2)

    def run(self: BaseModel, info: ValidationInfo) -> BaseModel:
        instance = _table_instance(model, self, info)
        result = (validator(instance, info) if takes_info else validator(instance)) or instance
        self.__dict__.update({name: result.__dict__.get(name) for name in model.fields})
        return self

    return run


def _adapt_wrap(model: ModelSpec, validator: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a "wrap" model validator, so that its handler returns an instance of the table class."""
    takes_info = _takes_arguments(validator, 3)

    def run(data: Any, handler: Callable[[Any], BaseModel], info: ValidationInfo) -> Any:
        def handle(value: Any) -> Any:
            return _table_instance(model, handler(value), info)

        result = validator(data, handle, info) if takes_info else validator(data, handle)
        row = BaseModel.__new__(_ValidatedRow)
        row.__dict__.update({name: result.__dict__.get(name) for name in model.fields})
        return row

    return run


class _ValidatedRow(BaseModel):
    """Holds a validated row."""


def _table_instance(model: ModelSpec, row: BaseModel, info: ValidationInfo) -> Any:
    """Build a table class instance from a validated row. Only the fields that were sent count as set."""
    instance = unsaved_instance(model, row.__dict__)
    instance.model_fields_set.intersection_update(info.context.sent)  # type: ignore[union-attr]
    return instance
