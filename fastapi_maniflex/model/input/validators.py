"""Carries a class's own validators over to a generated schema."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import pydantic
from pydantic import BaseModel, ValidationInfo, field_validator, model_validator

from fastapi_maniflex.model.rows import unsaved_instance
from fastapi_maniflex.model.spec import ModelSpec


def copied_validators(model: ModelSpec) -> dict[str, Any]:
    """Class members for the schema. Each validator stays bound to the user's class."""
    declared = model.cls.__pydantic_decorators__
    members: dict[str, Any] = {}
    for name, on_field in declared.field_validators.items():
        decorate = field_validator(*on_field.info.fields, mode=on_field.info.mode, check_fields=False)
        members[name] = decorate(staticmethod(on_field.func))
    for name, on_row in declared.model_validators.items():
        if on_row.info.mode == "after":
            members[name] = model_validator(mode="after")(_on_real_instance(model, on_row.func))
        elif on_row.info.mode == "wrap":
            members[name] = model_validator(mode="wrap")(staticmethod(_wrapping(model, on_row.func)))
        else:
            members[name] = model_validator(mode=on_row.info.mode)(staticmethod(on_row.func))
    if declared.validators or declared.root_validators:
        members |= _old_style_validators(model)
    return {f"check_{name}": member for name, member in members.items()}


def _old_style_validators(model: ModelSpec) -> dict[str, Any]:
    declared = model.cls.__pydantic_decorators__
    members: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        for name, old in declared.validators.items():
            options = {"each_item": old.info.each_item, "always": old.info.always, "check_fields": False}
            decorate = pydantic.validator(*old.info.fields, pre=old.info.mode == "before", **options)
            members[name] = decorate(staticmethod(getattr(model.cls, name)))
        for name, root in declared.root_validators.items():
            is_pre: Any = root.info.mode == "before"
            decorate_root = pydantic.root_validator(pre=is_pre, skip_on_failure=True)
            members[name] = decorate_root(staticmethod(getattr(model.cls, name)))
    return members


def cross_checked_fields(model: ModelSpec) -> set[str]:
    """The fields with a validator that can compare them with others, through `info.data`."""
    return {
        name
        for validator in model.cls.__pydantic_decorators__.field_validators.values()
        if validator.info.mode == "after" and _takes(validator.func, 2)
        for name in validator.info.fields
        if name in model.fields
    }


def _takes(validator: Callable[..., Any], arguments: int) -> bool:
    return len(inspect.signature(validator).parameters) >= arguments


def _on_real_instance(model: ModelSpec, validator: Callable[..., Any]) -> Callable[..., Any]:
    """Give an after-validator the `self` that it was written for, with its methods and properties."""
    takes_info = _takes(validator, 2)

    def run(self: BaseModel, info: ValidationInfo) -> BaseModel:
        instance = _instance(model, self, info)
        result = (validator(instance, info) if takes_info else validator(instance)) or instance
        self.__dict__.update({name: result.__dict__.get(name) for name in model.fields})
        return self

    return run


def _wrapping(model: ModelSpec, validator: Callable[..., Any]) -> Callable[..., Any]:
    takes_info = _takes(validator, 3)

    def run(data: Any, handler: Callable[[Any], BaseModel], info: ValidationInfo) -> Any:
        def handle(value: Any) -> Any:
            return _instance(model, handler(value), info)

        result = validator(data, handle, info) if takes_info else validator(data, handle)
        row = BaseModel.__new__(_Checked)
        row.__dict__.update({name: result.__dict__.get(name) for name in model.fields})
        return row

    return run


class _Checked(BaseModel):
    """Holds a validated row."""


def _instance(model: ModelSpec, row: BaseModel, info: ValidationInfo) -> Any:
    instance = unsaved_instance(model, row.__dict__)
    instance.__pydantic_fields_set__.intersection_update(info.context.sent)  # type: ignore[union-attr]
    return instance
