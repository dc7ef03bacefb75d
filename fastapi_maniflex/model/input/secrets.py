"""Detects masked secrets in a request body, so that a mask is never stored in place of a secret.

A client that sends a response body back leaves the secrets in it unchanged.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import cached_property
from typing import Any

from pydantic import RootModel, SecretStr, TypeAdapter

from fastapi_maniflex.model.output.serializer import Serializer
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.json_values import stored_json
from fastapi_maniflex.model.types.members import SECRETS, has_secret, members_of

# What pydantic shows for a secret.
_MASK = TypeAdapter(SecretStr).dump_python(SecretStr("secret"), mode="json")

Values = Mapping[str, Any]
# Returns the names of a model's fields that the caller may not read.
ConcealedFields = Callable[[ModelSpec], Collection[str]]


class SecretRoundTrip:
    """Finds the secret fields of one model that a client has sent back with their masks.

    `classify` reads the values before validation, since a validator may hash a mask or reject it.
    """

    def __init__(self, model: ModelSpec, writable: Iterable[FieldSpec]) -> None:
        self._model = model
        self.fields = [field for field in writable if _has_mask(model, field)]

    def classify(
        self, values: Values, stored: Values | None, concealed_in: ConcealedFields
    ) -> tuple[set[str], list[FieldSpec]]:
        """Split the fields that were sent with a mask into unchanged and changed ones.

        Return the names of those that are exactly as a response shows them, and the other fields.
        """
        unchanged = set()
        changed = []
        for field in self.fields:
            if field.name not in values:
                continue
            sent = values[field.name]
            current = shown = None
            # Comparing with a value that the caller cannot read would confirm a guess at it.
            if stored is not None and field.readable and field.name not in concealed_in(self._model):
                current = stored[field.name]
                snapshot = self.serializer.snapshot(Row(stored), [field])
                shown = self.serializer.apply_transform(field.name, snapshot.get(field.name))
            if _holds_mask(sent, {_MASK, *_shown_masks(shown, current)}):
                if shown is not None and _is_same(field, stored_json(sent), shown):
                    unchanged.add(field.name)
                else:
                    changed.append(field)
        return unchanged, changed

    def still_masked(self, valid: Values) -> list[FieldSpec]:
        """Return the fields that hold a mask after validation, which may have moved or unpacked one."""
        return [field for field in self.fields if _holds_mask(valid.get(field.name), ())]

    @cached_property
    def serializer(self) -> Serializer:
        return Serializer(self._model)


def _has_mask(model: ModelSpec, field: FieldSpec) -> bool:
    """Return whether a field has a secret type, in the table class or in the app's `read` class."""
    schema = model.read_schema
    shown = schema.cls.model_fields.get(schema.field_names.get(field.name, "")) if schema else None
    return has_secret(field.info.annotation) or (shown is not None and has_secret(shown.annotation))


def _is_same(field: FieldSpec, sent: Any, shown: Any) -> bool:
    """Return whether a sent value means the same as the one that a response shows.

    A client may drop nulls, format a date differently or reorder a set.
    """
    if sent != shown and (parse := field.codec.from_column):
        # One of the app's validators may not expect the form that a response has.
        with suppress(TypeError, AttributeError, LookupError):
            return bool(parse(deepcopy(sent)) == parse(deepcopy(shown)))
    return bool(sent == shown)


def _holds_mask(value: Any, masks: Collection[str]) -> bool:
    """Return whether the value contains one of the masks, or a secret whose value is its own mask."""
    if isinstance(value, SECRETS):
        secret = value.get_secret_value()
        return bool(secret) and secret == (_MASK.encode() if isinstance(secret, bytes) else str(value))
    if isinstance(value, str):
        return value in masks
    return any(_holds_mask(part, masks) for part in _children(value).values())


def _shown_masks(shown: Any, stored: Any) -> Iterator[str]:
    """Yield the text that a response shows in place of each stored secret. The app may have chosen it."""
    if isinstance(stored, SECRETS):
        if isinstance(shown, str) and shown and shown != stored_json(stored):
            yield shown
    elif isinstance(stored, RootModel):
        yield from _shown_masks(shown, stored.root)
    else:
        shown_parts = _children(shown)
        for key, part in _children(stored).items():
            yield from _shown_masks(shown_parts.get(key), part)


def _children(value: Any) -> dict[str, Any]:
    """Return the items or members of a value, by the key or position that each has in a response."""
    if isinstance(value, Mapping):
        return {str(getattr(key, "value", key)): item for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return {str(position): item for position, item in enumerate(value)}
    members = members_of(type(value)).items()
    return {info.serialization_alias or name: getattr(value, name, None) for name, info in members}
