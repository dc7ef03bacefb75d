"""Replaces values with their stored form, such as a hash, for every entrance."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.model.gate import error_name
from fastapi_maniflex.pipeline.call import Call
from fastapi_maniflex.pipeline.catalog import Entry


async def encode_ahead(call: Call, entry: Entry, values: Mapping[str, Any]) -> None:
    """Do the slow work before a row is locked, in the hope that validation leaves the values alone."""
    for name in entry.encoders.keys() & values.keys():
        if isinstance(value := values[name], str):
            with suppress(ValueError):
                call.encoded[entry.model.fields[name], value] = await entry.encoders[name](value)


async def encode(call: Call, entry: Entry, values: Mapping[str, Any]) -> dict[str, Any]:
    encoded = dict(values)
    for name in entry.encoders.keys() & values.keys():
        field = entry.model.fields[name]
        if (value := field.storage.to_column(values[name])) is not None:
            try:
                # Used once, so that two rows with one password do not share a salt.
                encoded[name] = call.encoded.pop((field, value), None) or await entry.encoders[name](value)
            except ValueError as error:
                raise validation_failed([(error_name(field), str(error))]) from None
    return encoded
