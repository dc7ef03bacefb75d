"""Whether a reply shows a value as it is stored. Only then may anything else tell that value."""

from collections.abc import Mapping, Sequence
from typing import get_args, get_origin

from pydantic import BaseModel, RootModel

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.annotations import bare_type, is_plain_json, is_subclass
from fastapi_maniflex.model.types.members import masks


def is_masked(model: ModelSpec, field: FieldSpec) -> bool:
    """Whether the class's own serialisers, or a secret type, stand between the column and a reply."""
    return field.name in model.transforms or (
        field.sources is None and masks(model.cls, field.name, field.info)
    )


def stored_keys(model: ModelSpec, field: FieldSpec, keys: Sequence[str]) -> tuple[str, ...] | None:
    """Where a JSON column keeps what a reply shows under these keys. None if no reply shows it."""
    if field.codec.custom or is_masked(model, field):
        return None
    annotation = field.info.annotation
    found: list[str] = []
    for position, key in enumerate(keys):
        bare = bare_type(annotation)
        if is_plain_json(bare):
            return (*found, *keys[position:])
        if is_subclass(get_origin(bare), Mapping):
            found.append(key)
            annotation = get_args(bare)[-1]
            continue
        if not is_subclass(bare, BaseModel) or issubclass(bare, RootModel):
            return None
        shown = {info.serialization_alias or name: name for name, info in bare.model_fields.items()}
        if key not in shown or masks(bare, shown[key], info := bare.model_fields[shown[key]]):
            return None
        found.append(info.validation_alias if isinstance(info.validation_alias, str) else shown[key])
        annotation = info.annotation
    return tuple(found)
