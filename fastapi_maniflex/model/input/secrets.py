"""A reply that is sent back leaves its secrets as they are. A mask is never stored in their place."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import cached_property
from typing import Any

from pydantic import RootModel

from fastapi_maniflex.model.output.serializer import Serializer
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.json_values import stored_json
from fastapi_maniflex.model.types.members import SECRETS, has_secret, members_of

# What pydantic shows for a secret.
_MASK = "**********"

Values = Mapping[str, Any]
Concealed = Callable[[ModelSpec], Collection[str]]


class SecretRoundTrip:
    """It reads values as they were sent, since a validator may hash a mask or refuse it."""

    def __init__(self, model: ModelSpec, writable: Iterable[FieldSpec]) -> None:
        self._model = model
        self.fields = [field for field in writable if has_secret(field.info.annotation)]

    def classify(
        self, values: Values, stored: Values | None, concealed_in: Concealed
    ) -> tuple[set[str], list[FieldSpec]]:
        """Of the fields that were sent with a mask: those that are just as a reply has them, and the rest."""
        unchanged, changed = set(), []
        for field in (each for each in self.fields if each.name in values):
            sent, held, shown = values[field.name], None, None
            # Comparing with what the caller cannot read would confirm a guess at it.
            if stored is not None and field.readable and field.name not in concealed_in(self._model):
                kept = self._serializer.snapshot(Row(stored), [field]).get(field.name)
                held, shown = stored[field.name], self._serializer.transformed(field.name, kept)
            if _holds_mask(sent, {_MASK, *_own_masks(shown, held)}):
                if shown is not None and _is_same(field, stored_json(sent), shown):
                    unchanged.add(field.name)
                else:
                    changed.append(field)
        return unchanged, changed

    def still_masked(self, valid: Values) -> list[FieldSpec]:
        """The fields that have a mask after validation, which may have moved or unpacked one."""
        return [field for field in self.fields if _holds_mask(valid.get(field.name), ())]

    @cached_property
    def _serializer(self) -> Serializer:
        return Serializer(self._model)


def _is_same(field: FieldSpec, sent: Any, shown: Any) -> bool:
    """A client may drop nulls, or spell a date or order a set in its own way."""
    if sent != shown and (parse := field.codec.from_column):
        # From a validator that was not written for a reply's form.
        with suppress(TypeError, AttributeError, LookupError):
            return bool(parse(deepcopy(sent)) == parse(deepcopy(shown)))
    return bool(sent == shown)


def _holds_mask(value: Any, texts: Collection[str]) -> bool:
    """Whether it has one of the texts, or a secret that is its own mask."""
    if isinstance(value, SECRETS):
        inner = value.get_secret_value()
        return bool(inner) and inner == (_MASK.encode() if isinstance(inner, bytes) else str(value))
    if isinstance(value, str):
        return value in texts
    return any(_holds_mask(part, texts) for part in _parts(value).values())


def _own_masks(shown: Any, held: Any) -> Iterator[str]:
    """What a reply shows in place of each stored secret, which the app may have chosen."""
    if isinstance(held, SECRETS):
        if isinstance(shown, str) and shown and shown != stored_json(held):
            yield shown
    elif isinstance(held, RootModel):
        yield from _own_masks(shown, held.root)
    else:
        parts = _parts(shown)
        for key, part in _parts(held).items():
            yield from _own_masks(parts.get(key), part)


def _parts(value: Any) -> dict[str, Any]:
    """By the keys or positions that they have in a reply."""
    if isinstance(value, Mapping):
        return {str(getattr(key, "value", key)): item for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return {str(position): item for position, item in enumerate(value)}
    members = members_of(type(value)).items()
    return {info.serialization_alias or name: getattr(value, name, None) for name, info in members}
