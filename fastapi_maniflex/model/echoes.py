"""A reply that is sent back leaves its secrets as they are. A mask is never stored in their place."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

from pydantic import RootModel

from fastapi_maniflex.model.json_values import stored_json
from fastapi_maniflex.model.members import SECRETS, has_secret, members_of
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.serializer import Serializer
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec

# What pydantic shows for a secret.
_MASK = "**********"

Values = Mapping[str, Any]
Concealed = Callable[[ModelSpec], Collection[str]]


class Echoes:
    """It reads values as they were sent, since a validator may hash a mask or refuse it."""

    def __init__(self, model: ModelSpec, writable: Iterable[FieldSpec]) -> None:
        self._model = model
        self.fields = [field for field in writable if has_secret(field.info.annotation)]

    def sort(
        self, values: Values, stored: Values | None, concealed_in: Concealed
    ) -> tuple[set[str], list[FieldSpec]]:
        """Of the fields that were sent with a mask: those that are just as a reply has them, and the rest."""
        unchanged, changed = set(), []
        for field in (each for each in self.fields if each.name in values):
            sent, held, shown = values[field.name], None, None
            # Comparing with what the caller cannot read would confirm a guess at it.
            if stored is not None and field.readable and field.name not in concealed_in(self._model):
                kept = self._serializer.keep(Row(stored), [field]).get(field.name)
                held, shown = stored[field.name], self._serializer.transformed(field.name, kept)
            if _holds_mask(sent) or _repeats_mask(sent, shown, held):
                if stored_json(sent) == shown:
                    unchanged.add(field.name)
                else:
                    changed.append(field)
        return unchanged, changed

    @cached_property
    def _serializer(self) -> Serializer:
        return Serializer(self._model)


def _holds_mask(value: Any) -> bool:
    if isinstance(value, SECRETS):
        value = value.get_secret_value()
    if isinstance(value, str | bytes):
        return value == (_MASK if isinstance(value, str) else _MASK.encode())
    return any(map(_holds_mask, _parts(value).values()))


def _repeats_mask(sent: Any, shown: Any, held: Any) -> bool:
    """For a mask of the app's own: whether a secret's place has what a reply shows there instead of it."""
    if isinstance(held, SECRETS):
        return shown is not None and sent == shown and sent != stored_json(held)
    if isinstance(held, RootModel):
        return _repeats_mask(sent, shown, held.root)
    theirs, ours = _parts(sent), _parts(shown)
    return any(_repeats_mask(theirs.get(key), ours.get(key), part) for key, part in _parts(held).items())


def _parts(value: Any) -> dict[str, Any]:
    """By the keys or positions that they have in a reply."""
    if isinstance(value, Mapping):
        return {str(getattr(key, "value", key)): item for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return {str(position): item for position, item in enumerate(value)}
    members = members_of(type(value)).items()
    return {info.serialization_alias or name: getattr(value, name, None) for name, info in members}
