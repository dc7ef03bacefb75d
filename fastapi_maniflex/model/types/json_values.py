"""Converts typed values to the JSON that a column stores, and marks stored JSON that fails validation.

An ordinary pydantic dump is meant for responses. It masks secrets, leaves out excluded members and runs the
app's serializers, so storing it would lose data.
"""

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import is_dataclass
from functools import lru_cache
from typing import Annotated, Any

from pydantic import BaseModel, PydanticUserError, RootModel, TypeAdapter, ValidationError
from pydantic_core import PydanticSerializationError

from fastapi_maniflex._compat.pydantic import class_may_mask, declared_fields, validator_of
from fastapi_maniflex._compat.pydantic_json import to_jsonable_python
from fastapi_maniflex.model.types.members import (
    SECRETS,
    has_annotated_serializer,
    has_serializer,
    members_of,
)

_SEQUENCES = (list, tuple, set, frozenset)


def stored_json(value: Any) -> Any:
    """Convert a value to JSON for storage, with its secrets and excluded members intact."""
    if isinstance(value, SECRETS):
        return stored_json(value.get_secret_value())
    if isinstance(value, RootModel):
        return stored_json(value.root)
    if isinstance(value, BaseModel) or is_dataclass(value):
        return _object_json(value)
    if isinstance(value, Mapping):
        return to_jsonable_python({key: stored_json(item) for key, item in value.items()})
    if isinstance(value, _SEQUENCES):
        return [stored_json(item) for item in value]
    return to_jsonable_python(value)


def _object_json(instance: Any) -> Any:
    """Convert a pydantic model or a dataclass to JSON that its class can read back."""
    cls: Any = type(instance)
    if isinstance(instance, BaseModel):
        json = instance.model_dump(mode="json", by_alias=True, round_trip=True)
    else:
        json = to_jsonable_python(instance, round_trip=True)
    if isinstance(json, dict):
        json = _restore_members(instance, json)
    if (has_serializer(cls) or not isinstance(json, dict)) and _mismatches(instance, json):
        # A model serializer may add keys that the class rejects, or leave out the instance's extras.
        from_members = _restore_members(instance, stored_json(getattr(instance, "model_extra", None) or {}))
        if not isinstance(json, dict) or not any(_mismatches(instance, from_members).values()):
            return from_members
    return json


def _restore_members(instance: Any, json: dict[str, Any]) -> dict[str, Any]:
    """Complete an instance's dump with what it masked or left out, under the keys that validation reads."""
    cls: Any = type(instance)
    keys = {}
    serialized_keys = {}
    for name, info in members_of(cls).items():
        dumped_key = info.serialization_alias or name
        keys[name] = info.validation_alias if isinstance(info.validation_alias, str) else name
        if _dump_may_hide(value := getattr(instance, name)):
            json[dumped_key] = stored_json(value)
        elif dumped_key not in json:
            json[dumped_key] = _member_json(instance, name)
        elif has_serializer(cls, name, info):
            serialized_keys[name] = keys[name]
        json[keys[name]] = json.pop(dumped_key)
    if serialized_keys:
        json = _bypass_member_serializers(instance, json, serialized_keys)
    return _bypass_type_serializers(instance, json, keys) if _class_may_mask(cls) else json


def _bypass_member_serializers(instance: Any, dumped: dict[str, Any], keys: dict[str, str]) -> dict[str, Any]:
    """Bypass the serializer of each member in `keys` whose dumped form does not read back.

    The dumped form is kept after all if the class rejects the plain one.
    """
    json = dict(dumped)
    # Two passes, because a member that is rejected hides whether the others read back.
    for _ in range(2):
        for name in _mismatches(instance, json).keys() & keys.keys():
            with suppress(PydanticSerializationError, UnicodeDecodeError):
                json[keys[name]] = _member_json(instance, name)
    rejected = [name for name, is_rejected in _mismatches(instance, json).items() if is_rejected]
    return json | {keys[name]: dumped[keys[name]] for name in rejected if name in keys}


def _bypass_type_serializers(instance: Any, json: dict[str, Any], keys: dict[str, str]) -> dict[str, Any]:
    """Replace each member that does not read back with its plain JSON, provided that this does read back.

    This covers serializers that no member declares: a type's own, or one in `json_encoders`.
    """
    plain = {}
    for name in _mismatches(instance, json):
        with suppress(PydanticSerializationError, UnicodeDecodeError):
            plain[name] = stored_json(getattr(instance, name))
    if not plain:
        return json
    # Two passes, because a member that is rejected hides whether the others read back.
    for _ in range(2):
        candidate = json | {keys[name]: value for name, value in plain.items()}
        if not (failing := _mismatches(instance, candidate).keys() & plain.keys()):
            return candidate
        plain = {name: value for name, value in plain.items() if name not in failing}
    return json


def _mismatches(instance: Any, json: Any) -> dict[str, bool]:
    """Validate the JSON, and return the members that do not come back equal to the instance's.

    A member maps to True if the class rejects it, and to False if the class reads it as another value.
    """
    cls: Any = type(instance)
    members = members_of(cls)
    if (validator := validator_of(cls)) is None:
        return {}
    try:
        reloaded = validator.validate_python(deepcopy(json))
    except ValidationError as error:
        keys = [problem["loc"][0] for problem in error.errors() if problem["loc"]]
        names = [name for name, info in members.items() if name in keys or info.validation_alias in keys]
        return dict.fromkeys(names or members, True)
    except (TypeError, AttributeError, LookupError):
        # One of the app's validators did not expect input of this form.
        return dict.fromkeys(members, True)
    if getattr(reloaded, "model_extra", None) != getattr(instance, "model_extra", None):
        return dict.fromkeys(members, False)
    return {name: False for name in members if getattr(reloaded, name) != getattr(instance, name)}


def _member_json(instance: Any, name: str) -> Any:
    """Convert one member to JSON without the app's serializers."""
    cls: Any = type(instance)
    value = getattr(instance, name)
    if (adapter := _adapter_of(cls, name)) is None:
        return stored_json(value)
    return adapter.dump_python(value, mode="json", round_trip=True, warnings=False)


@lru_cache(maxsize=1024)
def _adapter_of(cls: Any, name: str) -> TypeAdapter[Any] | None:
    """Return an adapter that dumps a member in the encoding that its type or its class's config asks for.

    Return None if the member's annotation has a serializer, or if pydantic cannot build an adapter.
    """
    info = members_of(cls)[name]
    with suppress(PydanticUserError):
        if not has_annotated_serializer(info):
            annotation: Any = Annotated[info.annotation, None, *info.metadata]
            return TypeAdapter(annotation, config=getattr(cls, "model_config", None))
    return None


@lru_cache(maxsize=1024)
def _class_may_mask(cls: Any) -> bool:
    return class_may_mask(cls)


def _dump_may_hide(value: Any) -> bool:
    """Return whether an ordinary dump of the value could hide a part of it."""
    if isinstance(value, (Mapping, *_SEQUENCES)):
        return any(map(_dump_may_hide, value.values() if isinstance(value, Mapping) else value))
    if is_dataclass(value) and declared_fields(type(value)) is None:
        # The enclosing class may give a plain dataclass's fields aliases, which only its own dump applies.
        return any(_dump_may_hide(getattr(value, name)) for name in members_of(type(value)))
    return isinstance(value, (BaseModel, *SECRETS)) or is_dataclass(value)


def is_untyped(value: Any) -> bool:
    """Return whether the value is raw JSON, as a column returns it and the app's own session loads it."""
    if type(value) in (dict, list):
        return all(map(is_untyped, value.values() if isinstance(value, dict) else value))
    return value is None or type(value) in (str, int, float, bool)


class InvalidStoredJson:
    """Marks stored JSON that its class rejects, and to which none of that class's masks were applied."""

    @staticmethod
    def of(json: Any) -> Any:
        """Return a marked copy of a dict, list or string, and any other value as it is."""
        subclasses: dict[Any, Any] = {dict: _InvalidDict, list: _InvalidList, str: _InvalidText}
        return subclasses[type(json)](json) if type(json) in subclasses else json


class _InvalidDict(dict[str, Any], InvalidStoredJson):
    """A stored JSON object that failed validation."""


class _InvalidList(list[Any], InvalidStoredJson):
    """A stored JSON array that failed validation."""


class _InvalidText(str, InvalidStoredJson):
    """A stored JSON string that failed validation."""
