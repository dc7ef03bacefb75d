"""Loads a seed's file like an import, but including the fields that only the server may set."""

import sys
from dataclasses import replace
from functools import partial
from importlib.resources.abc import Traversable
from io import BytesIO
from itertools import groupby
from typing import Any

from fastapi_maniflex.errors import ApiError, ConfigurationError, hint
from fastapi_maniflex.features.importing.options import ImportOptions
from fastapi_maniflex.features.importing.reading import ParsedSheet, column_keys, read_sheet
from fastapi_maniflex.features.importing.writing import write_sheet
from fastapi_maniflex.features.seeds.keys import advancing_sequences
from fastapi_maniflex.features.seeds.ordering import has_key, in_writing_order
from fastapi_maniflex.model.input.strict_json import decode_json
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.hooks import in_thread
from fastapi_maniflex.pipeline.http.form_data import UploadedFile
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation


async def load_file(ctx: OperationContext, file: Traversable, options: ImportOptions) -> None:
    """Read a CSV, XLSX or JSON file and create its rows."""
    resource = ctx.resource
    sheet: ParsedSheet = await in_thread(ctx, _read_file, resource, file, options)
    if not (sheet.rows or sheet.problems):
        raise ConfigurationError(
            "the file has no rows, and a seed runs only once. Add some, or drop the seed"
        )
    make_row = partial(_make_row, resource, _protected_keys(resource))
    ordered = in_writing_order(resource.model, sheet.rows)
    # Write rows with explicit keys separately, so that the sequence is past them before a row draws from it.
    groups = [list(group) for _, group in groupby(ordered, partial(has_key, resource.model))]
    # With no valid rows, `write_sheet` must still run to report the problems.
    for rows in groups or [[]]:
        async with advancing_sequences(ctx):
            await write_sheet(ctx, replace(sheet, rows=rows), make_row)


def _protected_keys(resource: CompiledResource) -> dict[str, str]:
    """Map each body key that a client could not write to its field's attribute name."""
    model = resource.model
    guarded = {*resource.access.writable_by, *resource.gate.filled}
    # A translated field's map comes after its string, so the map takes precedence.
    keys = {key: field for field in model.fields.values() for key in field.input_names} | model.companions()
    return {
        key: field.name
        for key, field in keys.items()
        if field.name in guarded or field.name not in resource.gate.writable
    }


def _make_row(resource: CompiledResource, protected: dict[str, str], body: dict[str, Any]) -> RowOperation:
    """Return the create operation for one body, with its protected keys as server-set values."""
    return RowOperation(
        resource=resource,
        operation=Operation.CREATE,
        item={key: value for key, value in body.items() if key not in protected},
        forced={name: body[key] for key, name in protected.items() if key in body},
    )


def _read_file(resource: CompiledResource, file: Traversable, options: ImportOptions) -> ParsedSheet:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise ConfigurationError(
            f"{file} cannot be read: {error.strerror or 'there is no such file'}"
        ) from None
    fields = [field for field in resource.model.fields.values() if field.column.computed is None]
    if file.name.lower().endswith(".json"):
        return _read_json(resource, content, column_keys(resource, fields), options)
    # The app's own file may be of any size. Unknown columns are errors, as no response would list them.
    seed_resource = replace(
        resource,
        limits=replace(resource.limits, import_rows=sys.maxsize),
        extensions=replace(resource.extensions, is_strict=True),
    )
    upload = UploadedFile(file.name, None, BytesIO(content), len(content))
    return read_sheet(seed_resource, upload, options, fields)


def _read_json(
    resource: CompiledResource, content: bytes, keys: dict[str, FieldSpec | None], options: ImportOptions
) -> ParsedSheet:
    try:
        items = decode_json(content, resource.limits.body_depth + 1)
    except ApiError as error:
        raise ConfigurationError(error.message.replace("the body", "the file")) from None
    if not isinstance(items, list):
        raise ConfigurationError("the file should be a JSON array, with an object for each row")
    sheet = ParsedSheet()
    companions = resource.model.companions()
    for number, item in enumerate(items, 1):
        if not isinstance(item, dict):
            sheet.add_problem(number, "", "This should be a JSON object")
            continue
        body = {}
        problem_count = len(sheet.problems)
        for key in item:
            if key in options.ignore:
                continue
            if field := keys.get(key):
                body[key if key in companions else field.input_names[0]] = item[key]
            elif key in resource.model.relations:
                sheet.add_problem(number, key, "This is a relation. Give its model a seed of its own")
            elif key not in keys:
                sheet.add_problem(number, key, f"There is no such field; {hint(key, filter(keys.get, keys))}")
        if len(sheet.problems) == problem_count:
            sheet.rows.append((number, body))
    return sheet
