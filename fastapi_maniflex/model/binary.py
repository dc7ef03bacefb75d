"""Encodes and decodes `bytes` fields as base64, unless the model chooses an encoding itself."""

import base64
import binascii
from typing import Any

from fastapi_maniflex._compat.pydantic import decorators_of
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.annotations import metadata_of


def uses_base64(model: ModelSpec, field: FieldSpec) -> bool:
    """Return whether this is a `bytes` field for which the model declares no encoding or serializer."""
    if field.codec.python_type is not bytes or "ser_json_bytes" in model.pydantic_class.model_config:
        return False
    serializers = decorators_of(model.pydantic_class).field_serializers.values()
    if any(field.name in serializer.fields for serializer in serializers):
        return False
    encoders = ("EncodedBytes", "PlainSerializer", "WrapSerializer")
    metadata = (*field.info.metadata, *metadata_of(field.info.annotation))
    return not any(type(item).__name__ in encoders for item in metadata)


def encode(value: Any) -> Any:
    """Encode bytes as base64. Return anything else as it is, since SQLite keeps any value in any column."""
    return (
        base64.b64encode(value).decode("ascii")
        if isinstance(value, bytes | bytearray | memoryview)
        else value
    )


def decode(value: Any) -> Any:
    """Decode standard or URL-safe base64, with or without padding. Return a non-string as it is."""
    if not isinstance(value, str):
        return value
    standard = value.replace("-", "+").replace("_", "/")
    try:
        return base64.b64decode(standard + "=" * (-len(standard) % 4), validate=True)
    except (binascii.Error, ValueError):
        raise ValueError("Input should be base64") from None
