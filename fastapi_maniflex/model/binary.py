"""Bytes travel as base64, unless the class chooses an encoding itself."""

import base64
import binascii
from typing import Any

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.annotations import metadata_of


def travels_as_base64(model: ModelSpec, field: FieldSpec) -> bool:
    if field.codec.python_type is not bytes or "ser_json_bytes" in model.cls.model_config:
        return False
    serializers = model.cls.__pydantic_decorators__.field_serializers.values()
    metadata = (*field.info.metadata, *metadata_of(field.info.annotation))
    return not (
        any(field.name in serializer.info.fields for serializer in serializers)
        or any(
            type(item).__name__ in ("EncodedBytes", "PlainSerializer", "WrapSerializer") for item in metadata
        )
    )


def encode(value: bytes | None) -> str | None:
    return None if value is None else base64.b64encode(value).decode("ascii")


def decode(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    standard = value.replace("-", "+").replace("_", "/")
    try:
        return base64.b64decode(standard + "=" * (-len(standard) % 4), validate=True)
    except (binascii.Error, ValueError):
        raise ValueError("Input should be base64") from None
