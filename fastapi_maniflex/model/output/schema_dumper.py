"""Dumps a model's rows through one of the app's own response classes."""

import logging
from collections.abc import Collection
from decimal import Decimal
from functools import cached_property
from typing import Any

from pydantic import BaseModel, ValidationError, ValidationInfo, field_validator

from fastapi_maniflex._compat.pydantic import serializer_of
from fastapi_maniflex.model.rows import Row, detached_instance, with_loaded_relations
from fastapi_maniflex.model.spec import RESTRICTED_KEY, ModelSpec, ResponseSchema
from fastapi_maniflex.model.types.annotations import bare_type
from fastapi_maniflex.model.types.app_classes import accepting_anything, input_keys, validators_of

logger = logging.getLogger("fastapi_maniflex")

_PLAIN_TYPES = (str, int, float, Decimal)
# The key in the validation context under which the names of invalid fields are collected.
_INVALID = "maniflex_invalid_fields"


class _NotLoaded:
    """Stands for a relation that was not read, so that a computed field which needs it fails."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError("This relation is not loaded")

    def __bool__(self) -> bool:
        raise AttributeError("This relation is not loaded")


class SchemaDumper:
    """Validates each row as the app's class, as FastAPI does with a `response_model`, and dumps that.

    Related rows and the library's derived fields are left out. The serializer adds those.
    """

    def __init__(self, model: ModelSpec, schema: ResponseSchema) -> None:
        self._model = model
        self._schema = schema
        fields = schema.cls.model_fields
        self._inputs = {
            source: input_keys(name, fields[name])[0] for source, name in schema.field_names.items()
        }
        self._added_later = schema.field_names.keys() & {
            *model.relations,
            *model.expressions,
            *model.computed_functions,
            *model.companions(),
        }
        self._properties = schema.field_names.keys() - model.fields.keys() - self._added_later
        translated = [field.name for field in model.translated if field.name in schema.field_names]
        self._unchecked = [schema.field_names[source] for source in (*self._added_later, *translated)]
        self._computed = set(schema.cls.model_computed_fields)
        self._not_loaded: dict[str, Any] = {relation.name: _NotLoaded() for relation in schema.nested}
        self._cls = accepting_anything(schema.cls, self._unchecked)

    def dump(self, rows: Collection[Row], names: Collection[str]) -> list[dict[str, Any]]:
        """Return the JSON of each row, with only the fields that have these attribute names."""
        wanted = set(names) - self._added_later
        return [self._dump_row(row, wanted) for row in rows]

    def _dump_row(self, row: Row, wanted: set[str]) -> dict[str, Any]:
        schema = self._schema
        values = {**self._not_loaded, **with_loaded_relations(row)}
        if self._properties:
            values |= self._property_values(row, wanted)
        given = {key: values[source] for source, key in self._inputs.items() if source in values}
        left_out = {source for source in self._model.fields if source not in values}
        try:
            instance = self._cls.model_validate(given, from_attributes=True)
        except ValidationError:
            instance, invalid = self._validate_leniently(given)
            left_out |= {source for source, name in schema.field_names.items() if name in invalid}
        shown = wanted - left_out
        shown -= self._failing_fields(
            instance, shown, is_whole=row.keys() >= self._not_loaded.keys() and not row.get(RESTRICTED_KEY)
        )
        include = {schema.field_names.get(source, source) for source in shown}
        json: dict[str, Any] = serializer_of(self._cls).to_python(
            instance, mode="json", include=include, by_alias=True, warnings=False
        )
        # A model serializer can return any key, including one that it was not asked for.
        for source in schema.keys.keys() - shown:
            json.pop(schema.keys[source], None)
        return json

    def _failing_fields(self, instance: BaseModel, shown: set[str], *, is_whole: bool) -> set[str]:
        """Return the computed fields that raise. That is no fault if a relation is not loaded."""
        failing = set()
        for name in self._computed & shown:
            try:
                getattr(instance, name)
            except Exception:
                if is_whole:
                    logger.exception("%s.%s failed and is left out of the response", self._cls.__name__, name)
                failing.add(name)
        return failing

    def _property_values(self, row: Row, wanted: set[str]) -> dict[str, Any]:
        """Return the values of the table class's properties. Log and leave out any that raises."""
        instance = detached_instance(self._model, row)
        values = {}
        for name in self._properties - row.keys():
            is_unloaded = name in self._schema.relation_reads and name not in wanted
            if hasattr(self._model.cls, name) and not is_unloaded:
                try:
                    values[name] = getattr(instance, name)
                except Exception:
                    if name not in row.get(RESTRICTED_KEY, ()):
                        logger.exception(
                            "%s.%s failed and is left out of the response", self._model.name, name
                        )
        return values

    def _validate_leniently(self, given: dict[str, Any]) -> tuple[BaseModel, set[str]]:
        """Validate a row that does not fit the class. Return it, and the fields that cannot be shown.

        One stored value from before a rule was added must not make its whole page unreadable.
        """
        fields = self._schema.cls.model_fields
        missing = {
            name: input_keys(name, info)[0]
            for name, info in fields.items()
            if info.is_required() and input_keys(name, info)[0] not in given
        }
        invalid: set[str] = set()
        complete = dict.fromkeys(missing.values()) | given
        instance = self._lenient_cls.model_validate(
            complete, from_attributes=True, context={_INVALID: invalid}
        )
        for name in invalid:
            logger.warning("A stored value does not fit %s.%s, and is left out", self._cls.__name__, name)
        return instance, invalid | missing.keys()

    @cached_property
    def _lenient_cls(self) -> type[BaseModel]:
        cls = self._schema.cls

        def tolerate(value: Any, handler: Any, info: ValidationInfo) -> Any:
            try:
                return handler(value)
            except ValidationError:
                name = info.field_name or ""
                # A nested class or a validator may be what hides a part of the value.
                is_plain = type(value) in _PLAIN_TYPES and not validators_of(cls, name)
                if value is None or (
                    is_plain and type(value) is bare_type(cls.model_fields[name].annotation)
                ):
                    return value
                info.context[_INVALID].add(name)  # type: ignore[index]
                return None

        guard = field_validator("*", mode="wrap")(staticmethod(tolerate))
        return accepting_anything(cls, self._unchecked, {"tolerate_stored_values": guard})
