"""Reads a multipart body into the same shape as a JSON one."""

from collections.abc import Mapping
from typing import Any

from fastapi_maniflex.errors import ApiError, hint, validation_failed
from fastapi_maniflex.features.files.keys import MAX_KEY_LENGTH, RequestStorage
from fastapi_maniflex.model.input.strict_json import decode_json
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.http.forms import FileRule, read_form
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.openapi.parameters import FILE_SCHEMA, text_schema
from fastapi_maniflex.storage.protocol import Storage


def file_rule_for(resource: CompiledResource, upload: Upload) -> FileRule:
    """Return the size and media type limits of an upload field."""
    return FileRule(upload.max_size or resource.limits.upload_bytes, upload.accept)


def file_rules(ctx: OperationContext) -> Mapping[str, FileRule]:
    """Return the rule for each form name that takes a file.

    A file for a field that clients may not set is dropped, as its key would be.
    """
    resource = ctx.resource
    return {
        name: file_rule_for(resource, upload)
        for field in resource.gate.writable.values()
        if (upload := field.marker(Upload))
        for name in field.input_names
    }


async def form_body(storage: Storage, ctx: OperationContext) -> dict[str, Any]:
    """Read a multipart form into a body. Each file is stored and replaced by its key."""
    form = await read_form(ctx, file_rules(ctx))
    resource = ctx.resource
    fields = {
        name: field
        for field in (resource.gate.writable | resource.gate.inputs).values()
        for name in field.input_names
    }
    if misplaced := [name for name in form.unwanted if name in fields]:
        raise validation_failed((name, "This field does not take a file") for name in misplaced)
    known_keys = {*resource.gate.known_keys, *resource.extensions.extra_keys}
    if unknown := [name for name in form.unwanted if name not in known_keys]:
        errors = [(name[:60], f"No field takes this file; {hint(name, file_rules(ctx))}") for name in unknown]
        raise validation_failed(errors)
    grouped: dict[str, list[str]] = {}
    for name, text in form.texts:
        grouped.setdefault(name, []).append(text)
    structured = {*resource.model.relations, *resource.model.public_relations, *resource.model.companions()}
    body: dict[str, Any] = dict.fromkeys(form.unwanted) | form.values
    for name, texts in grouped.items():
        field = fields.get(name)
        is_text = name not in structured and (
            field is None or (field.codec.kind is Kind.TEXT and not field.marker(Upload))
        )
        # A browser also sends inputs that were left empty. Ignore those, except for text fields.
        if is_text or any(texts):
            body[name] = texts[-1] if is_text else _parse_value(ctx, name, field, texts)
    for name, file in form.files.items():
        # Store the file now, while no row is locked. It is removed again if the write fails.
        max_length = fields[name].codec.sql_type.length or MAX_KEY_LENGTH
        body[name], _ = await RequestStorage(ctx, storage).put(file, attached=True, max_length=max_length)
    return body


def _parse_value(ctx: OperationContext, name: str, field: FieldSpec | None, texts: list[str]) -> Any:
    """Convert a name's form values to a body value: one string, parsed JSON or a list of strings."""
    if field is not None and field.codec.kind not in (Kind.JSON, Kind.ARRAY):
        return texts[-1]
    if len(texts) == 1 and texts[0].lstrip().startswith(("[", "{")):
        try:
            return decode_json(texts[0].encode(), ctx.resource.limits.body_depth)
        except ApiError as error:
            if not (field and field.translated):
                raise validation_failed([(name, error.message.replace("the body", "Input"))]) from None
    return texts[-1] if field and field.translated else texts


def form_schema(resource: CompiledResource, operation: Operation) -> dict[str, Any]:
    """Return the OpenAPI schema of a model's multipart body."""
    creating = operation is Operation.CREATE
    properties = {}
    required = []
    for field in resource.gate.body_fields(operation).values():
        if creating or not (field.is_key or field.immutable):
            name = field.input_names[0]
            upload = field.marker(Upload)
            properties[name] = (
                text_schema(field) if upload is None else file_schema(file_rule_for(resource, upload))
            )
            if creating and field.required and field.name not in resource.gate.filled:
                required.append(name)
    return {"type": "object", "properties": properties} | ({"required": required} if required else {})


def file_schema(rule: FileRule) -> dict[str, Any]:
    types = f", of {', '.join(rule.accept)}" if rule.accept else ""
    return FILE_SCHEMA | {"description": f"A file of at most {rule.max_size:,} bytes{types}."}
