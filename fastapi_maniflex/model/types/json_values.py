"""Turns typed values into JSON for storage, where a reply's masks and omissions would lose data."""

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import is_dataclass
from functools import lru_cache
from typing import Annotated, Any

from pydantic import BaseModel, PydanticUserError, RootModel, TypeAdapter, ValidationError
from pydantic_core import PydanticSerializationError, to_jsonable_python

from fastapi_maniflex.model.types.members import SECRETS, has_serializer, may_mask, members_of, serialises

_SEQUENCES = (list, tuple, set, frozenset)


def stored_json(value: Any) -> Any:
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
    cls: Any = type(instance)
    if isinstance(instance, BaseModel):
        json = instance.model_dump(mode="json", by_alias=True, round_trip=True)
    else:
        json = to_jsonable_python(instance, round_trip=True)
    if isinstance(json, dict):
        json = _with_members(instance, json)
    if (has_serializer(cls) or not isinstance(json, dict)) and _misread(instance, json):
        # A model serialiser may add keys that the class refuses, or leave out its extras.
        bare = _with_members(instance, stored_json(getattr(instance, "model_extra", None) or {}))
        if not isinstance(json, dict) or not any(_misread(instance, bare).values()):
            return bare
    return json


def _with_members(instance: Any, json: dict[str, Any]) -> dict[str, Any]:
    cls: Any = type(instance)
    keys, serialised = {}, set()
    for name, info in members_of(cls).items():
        written = info.serialization_alias or name
        keys[name] = info.validation_alias if isinstance(info.validation_alias, str) else name
        if _holds_more(value := getattr(instance, name)):
            json[written] = stored_json(value)
        elif written not in json:
            json[written] = _member_json(instance, name)
        elif has_serializer(cls, name, info):
            serialised.add(name)
        json[keys[name]] = json.pop(written)
    if serialised:
        json = _unmasked(instance, json, {name: keys[name] for name in serialised})
    return _read_back(instance, json, keys) if _may_mask(cls) else json


def _read_back(instance: Any, json: dict[str, Any], keys: dict[str, str]) -> dict[str, Any]:
    """For a serialiser that no member declares: a type's own, or one in `json_encoders`."""
    misread, plain = _misread(instance, json), {}
    for name in misread:
        with suppress(PydanticSerializationError, UnicodeDecodeError):
            plain[name] = stored_json(getattr(instance, name))
    # Only a form that reads back replaces another. As above, one member's refusal hides the others' state.
    for _ in range(2 if plain else 0):
        candidate = json | {keys[name]: value for name, value in plain.items()}
        if not (still := _misread(instance, candidate).keys() & plain.keys()):
            return candidate
        plain = {name: value for name, value in plain.items() if name not in still}
    return json


@lru_cache(maxsize=1024)
def _may_mask(cls: Any) -> bool:
    return may_mask(getattr(cls, "__pydantic_core_schema__", None))


def _unmasked(instance: Any, dumped: dict[str, Any], keys: dict[str, str]) -> dict[str, Any]:
    """A serialiser's form is kept where it reads back, or where the class takes no other."""
    json = dict(dumped)
    # A member that is refused hides whether the others have changed, so there are two passes.
    for _ in range(2):
        for name in _misread(instance, json).keys() & keys.keys():
            with suppress(PydanticSerializationError, UnicodeDecodeError):
                json[keys[name]] = _member_json(instance, name)
    refused = [name for name, is_refused in _misread(instance, json).items() if is_refused]
    return json | {keys[name]: dumped[keys[name]] for name in refused if name in keys}


def _misread(instance: Any, json: Any) -> dict[str, bool]:
    """The members that the class refuses in this JSON (True), or else reads as other values (False)."""
    cls: Any = type(instance)
    members = members_of(cls)
    if not hasattr(cls, "__pydantic_validator__"):
        return {}
    try:
        again = cls.__pydantic_validator__.validate_python(deepcopy(json))
    except ValidationError as error:
        places = {problem["loc"][0] for problem in error.errors() if problem["loc"]}
        named = [
            name for name, info in members.items() if name in places or info.validation_alias in [*places]
        ]
        return dict.fromkeys(named or members, True)
    except (TypeError, AttributeError, LookupError):
        # From a validator that was written for another form.
        return dict.fromkeys(members, True)
    if getattr(again, "model_extra", None) != getattr(instance, "model_extra", None):
        return dict.fromkeys(members, False)
    return {name: False for name in members if getattr(again, name) != getattr(instance, name)}


def _member_json(instance: Any, name: str) -> Any:
    """Without the app's serialisers."""
    cls: Any = type(instance)
    value, adapter = getattr(instance, name), _adapter_of(cls, name)
    if adapter is None:
        return stored_json(value)
    return adapter.dump_python(value, mode="json", round_trip=True, warnings=False)


@lru_cache(maxsize=1024)
def _adapter_of(cls: Any, name: str) -> TypeAdapter[Any] | None:
    """It knows an encoding that the member's type or the class's configuration asks for."""
    info = members_of(cls)[name]
    with suppress(PydanticUserError):
        if not serialises(info):
            annotation: Any = Annotated[info.annotation, None, *info.metadata]
            return TypeAdapter(annotation, config=getattr(cls, "model_config", None))
    return None


def _holds_more(value: Any) -> bool:
    """Whether a dump of the value could hide a part of it."""
    if isinstance(value, (Mapping, *_SEQUENCES)):
        return any(map(_holds_more, value.values() if isinstance(value, Mapping) else value))
    if is_dataclass(value) and not hasattr(value, "__pydantic_fields__"):
        # The class that holds it may give its fields aliases, which only that one's dump knows.
        return any(_holds_more(getattr(value, name)) for name in members_of(type(value)))
    return isinstance(value, (BaseModel, *SECRETS)) or is_dataclass(value)


class InvalidStoredJson:
    """Stored JSON that its class refuses, and that has therefore passed none of that class's masks."""

    @staticmethod
    def of(json: Any) -> Any:
        kinds: dict[Any, Any] = {dict: _InvalidDict, list: _InvalidList, str: _InvalidText}
        return kinds[type(json)](json) if type(json) in kinds else json


class _InvalidDict(dict[str, Any], InvalidStoredJson): ...


class _InvalidList(list[Any], InvalidStoredJson): ...


class _InvalidText(str, InvalidStoredJson): ...


def is_untyped(value: Any) -> bool:
    """Whether it is JSON as a column gives it, which is how the app's own session loads it."""
    if type(value) in (dict, list):
        return all(map(is_untyped, value.values() if isinstance(value, dict) else value))
    return value is None or type(value) in (str, int, float, bool)
