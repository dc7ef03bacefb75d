"""Loads a seed's file as an import would, with the fields that only the server may set."""

import sys
from dataclasses import replace
from functools import partial
from importlib.resources.abc import Traversable
from io import BytesIO
from itertools import groupby
from typing import Any

from fastapi_maniflex.errors import ApiError, ConfigurationError, hint
from fastapi_maniflex.features.importing.options import Options
from fastapi_maniflex.features.importing.reading import Sheet, column_keys, read_sheet
from fastapi_maniflex.features.importing.writing import write_sheet
from fastapi_maniflex.features.seeds.keys import moving_sequences
from fastapi_maniflex.features.seeds.ordering import has_key, in_writing_order
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.hooks import in_thread
from fastapi_maniflex.pipeline.http.body import decode_json
from fastapi_maniflex.pipeline.http.form_data import UploadedFile
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation


async def load_file(ctx: OperationContext, file: Traversable, options: Options) -> None:
    resource, model = ctx.resource, ctx.resource.model
    sheet: Sheet = await in_thread(ctx, _read, resource, file, options)
    if not (sheet.rows or sheet.faults):
        raise ConfigurationError(
            "the file has no rows, and a seed runs only once. Add some, or drop the seed"
        )
    as_part = partial(_as_part, resource, _protected(resource))
    ordered = in_writing_order(model, sheet.rows)
    # The sequence must be past the chosen keys before a row asks it for one.
    for rows in [list(run) for _, run in groupby(ordered, lambda row: has_key(model, row))] or [[]]:
        async with moving_sequences(ctx):
            await write_sheet(ctx, replace(sheet, rows=rows), as_part)


def _protected(resource: CompiledResource) -> dict[str, str]:
    """The attribute behind each body key that would be dropped or refused if a client sent it."""
    model, guarded = resource.model, {*resource.access.writable_by, *resource.gate.filled}
    # A translated field's map comes after its string, and so wins over it.
    keys = {key: field for field in model.fields.values() for key in field.input_names} | model.companions()
    return {
        key: field.name
        for key, field in keys.items()
        if field.name in guarded or field.name not in resource.gate.writable
    }


def _as_part(resource: CompiledResource, protected: dict[str, str], body: dict[str, Any]) -> RowOperation:
    return RowOperation(
        resource=resource,
        operation=Operation.CREATE,
        item={key: value for key, value in body.items() if key not in protected},
        forced={name: body[key] for key, name in protected.items() if key in body},
    )


def _read(resource: CompiledResource, file: Traversable, options: Options) -> Sheet:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise ConfigurationError(
            f"{file} cannot be read: {error.strerror or 'there is no such file'}"
        ) from None
    fields = [field for field in resource.model.fields.values() if field.column.computed is None]
    if file.name.lower().endswith(".json"):
        return _read_json(resource, content, column_keys(resource, fields), options)
    # The file is the app's own, so it may be of any size, and nobody reads a list of ignored columns.
    trusting = replace(
        resource,
        limits=replace(resource.limits, import_rows=sys.maxsize),
        extensions=replace(resource.extensions, is_strict=True),
    )
    return read_sheet(
        trusting, UploadedFile(file.name, None, BytesIO(content), len(content)), options, fields
    )


def _read_json(
    resource: CompiledResource, content: bytes, keys: dict[str, FieldSpec | None], options: Options
) -> Sheet:
    try:
        items = decode_json(content, resource.limits.body_depth + 1)
    except ApiError as error:
        raise ConfigurationError(error.message.replace("the body", "the file")) from None
    if not isinstance(items, list):
        raise ConfigurationError("the file should be a JSON array, with an object for each row")
    sheet, model = Sheet(), resource.model
    companions = model.companions()
    for number, item in enumerate(items, 1):
        if not isinstance(item, dict):
            sheet.add_fault(number, "", "This should be a JSON object")
            continue
        body, faults = {}, len(sheet.faults)
        for key in (each for each in item if each not in options.ignore):
            if field := keys.get(key):
                body[key if key in companions else field.input_names[0]] = item[key]
            elif key in model.relations:
                sheet.add_fault(number, key, "This is a relation. Give its model a seed of its own")
            elif key not in keys:
                sheet.add_fault(number, key, f"There is no such field; {hint(key, filter(keys.get, keys))}")
        if len(sheet.faults) == faults:
            sheet.rows.append((number, body))
    return sheet
