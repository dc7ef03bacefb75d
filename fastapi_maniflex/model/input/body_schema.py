"""Validates a request body with one of the app's own classes."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from sqlalchemy import JSON

from fastapi_maniflex.errors import InvalidBody
from fastapi_maniflex.model.input.validation import LongNumber
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.annotations import bare_type
from fastapi_maniflex.model.types.app_classes import (
    accepting_anything,
    input_keys,
    validators_of,
    with_optional_fields,
)
from fastapi_maniflex.model.types.forward_references import complete_class
from fastapi_maniflex.model.types.json_values import stored_json
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.model.types.members import SECRETS
from fastapi_maniflex.model.virtual import column_type, virtual_field


class BodySchema:
    """One of the app's request classes, matched to a model's fields.

    `nested` names the relations that `NestedWrites` reads from the body by itself. `is_derived` says that the
    library made the class, from the one for a create.
    """

    def __init__(
        self, model: ModelSpec, cls: type[BaseModel], nested: Collection[str], *, is_derived: bool
    ) -> None:
        complete_class(cls)
        self.cls = cls
        self.is_derived = is_derived
        self._model = model
        declared = {name: info for name, info in cls.model_fields.items() if name not in nested}
        self.columns = {name: model.fields[name] for name in declared if name in model.fields}
        # The fields that are no columns. Hooks get their values, and nothing stores them.
        self.inputs = {
            name: _input_field(name, info) for name, info in declared.items() if name not in self.columns
        }
        self.required = {name for name, info in declared.items() if info.is_required()}
        # For each column, the validators that this class and the table class both have. They must run once.
        self.shared_validators = {
            name: validators_of(model.pydantic_class, name) & validators_of(cls, name)
            for name in self.columns
        }
        self._validator = accepting_anything(cls, cls.model_fields.keys() & set(nested))
        self._keys = {name: keys[0] for name, info in declared.items() if (keys := input_keys(name, info))}
        for name, field in self.columns.items():
            field.input_names = tuple(dict.fromkeys([*input_keys(name, declared[name]), *field.input_names]))
        self._nested_keys = {key for name in nested for key in (name, model.relations[name].public_name)}

    def parse(
        self,
        body: Mapping[str, Any],
        given: Mapping[str, Any],
        inputs: Collection[FieldSpec],
        *,
        creating: bool,
    ) -> tuple[dict[str, Any], set[str]]:
        """Validate a body. Return its values by attribute name, and the names that the client sent.

        `given` holds the server's values, which the class may require. Only a create gets defaults.
        No error repeats a value of `inputs`, which are the request fields that are no columns.
        """
        data = self._with_own_keys(body)
        data |= {self._keys[name]: value for name, value in given.items() if name in self._keys}
        try:
            instance = self._validator.model_validate(data)
        except ValidationError as error:
            raise InvalidBody(
                [self._without_secrets(each, inputs) for each in error.errors(include_url=False)]
            ) from None
        sent = instance.model_fields_set - given.keys()
        values = {name: getattr(instance, name) for name in self.inputs if creating or name in sent}
        for name, field in self.columns.items():
            value = getattr(instance, name)
            # A default of None stands for no value where the column has a default of its own.
            is_default = creating and (
                value is not None or (field.column.nullable and not field.database_default)
            )
            if name in sent or (is_default and name not in given):
                values[name] = _as_table_value(field, self.cls.model_fields[name], value)
        return values, sent

    def normalize(self, name: str, value: Any) -> Any:
        """Return a column's value as the class's field validators leave it, or as it is if they fail."""
        if name not in self._keys:
            return value
        try:
            instance = self._partial.model_validate({self._keys[name]: value})
        except (ValidationError, LookupError):
            return value
        return _as_table_value(self.columns[name], self.cls.model_fields[name], getattr(instance, name))

    @cached_property
    def _partial(self) -> type[BaseModel]:
        return with_optional_fields(self.cls, self.cls.__name__)

    def _with_own_keys(self, body: Mapping[str, Any]) -> dict[str, Any]:
        """Return the body with each column under the class's key for it, and without nested rows."""
        data = {key: value for key, value in body.items() if key not in self._nested_keys}
        for name, field in self.columns.items():
            if (own_key := self._keys.get(name)) is None:
                continue
            for key in field.input_names:
                if key in data and key not in self._keys.values():
                    data.setdefault(own_key, data.pop(key))
            if field.codec.kind is Kind.DECIMAL and isinstance(data.get(own_key), LongNumber):
                data[own_key] = data[own_key].text
        return data

    def _without_secrets(self, error: Any, inputs: Collection[FieldSpec]) -> dict[str, Any]:
        """Return one of pydantic's errors without the values that no response may repeat."""
        fields = (*self._model.fields.values(), *inputs)
        secret = [field for field in fields if not field.readable or field.marker(Encrypted)]
        secret_keys = {key for field in secret for key in (field.name, *field.input_names)}
        location = error["loc"]
        value = error["input"]
        if not location or (len(location) == 1 and error["type"] == "missing"):
            # The input is the whole body.
            shown = value.items() if isinstance(value, dict) else ()
            value = {key: item for key, item in shown if key not in secret_keys}
        elif location[0] in secret_keys:
            value = None
        return {**error, "input": value}


def _input_field(name: str, info: FieldInfo) -> FieldSpec:
    """Describe a field that is no column, so that forms and imports can offer it like one."""
    annotation = str if bare_type(info.annotation) in SECRETS else info.annotation
    try:
        sql_type = column_type(annotation)
    except ValueError:
        sql_type = JSON()
    keys = tuple(input_keys(name, info)) or (name,)
    field = virtual_field(name, annotation, sql_type)
    return replace(
        field,
        public_name=keys[0],
        input_names=keys,
        readable=False,
        writable=True,
        required=info.is_required(),
    )


def _as_table_value(field: FieldSpec, declared: FieldInfo, value: Any) -> Any:
    """Convert a value of the request class's type to one that the table class's type accepts."""
    if value is None or bare_type(declared.annotation) == bare_type(field.info.annotation):
        return value
    if isinstance(value, SECRETS):
        return value.get_secret_value()
    return stored_json(value) if field.codec.kind in (Kind.JSON, Kind.TEXT, Kind.ARRAY) else value
