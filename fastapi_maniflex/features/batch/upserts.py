"""The unique keys that an upsert can match rows by, and an item's values for such a key."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sqlalchemy import Column, Table, UniqueConstraint

from fastapi_maniflex.errors import ApiError, hint, invalid_query, quoted, validation_failed
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.row_operations import key_in_item, value_in_item
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.values import to_comparable

Fields = tuple[FieldSpec, ...]


def unique_keys(model: ModelSpec) -> list[Fields]:
    """Return the model's primary key, followed by the fields of each unique constraint and index."""
    columns = []
    for table in (table for table in model.tables if isinstance(table, Table)):
        columns += [list(item.columns) for item in table.constraints if isinstance(item, UniqueConstraint)]
        columns += [
            list(index.columns)
            for index in table.indexes
            if index.unique and all(isinstance(part, Column) for part in index.expressions)
        ]
    keys = sorted(filter(None, map(model.fields_on, columns)), key=lambda key: [field.name for field in key])
    return [model.key, *keys]


def upsert_key(ctx: OperationContext, text: str) -> Fields:
    """Return the unique key that the `upsert` parameter names, or raise.

    The parameter leaves out the key's fields that the server sets.
    """
    model = ctx.resource.model
    concealed = concealed_in(ctx, model)
    choices = {}
    for key in unique_keys(model):
        fields = [field for field in key if field.name not in ctx.resource.gate.stamped]
        if fields and all(
            (field.writable or key == model.key) and field.readable and field.name not in concealed
            for field in fields
        ):
            choices[",".join(sorted(field.public_name for field in fields))] = key
    requested = ",".join(sorted(name.strip() for name in text.split(",")))
    if requested not in choices:
        raise invalid_query(f"upsert needs a unique key, not {quoted(text)}; {hint(requested, choices)}")
    return choices[requested]


def upsert_values(
    ctx: OperationContext, key: Fields, item: Mapping[str, Any], stamps: Mapping[str, Any]
) -> Key | None:
    """Return an item's values for the upsert key.

    Return None if the item omits a key that the server generates, which means that it is a new row.
    """
    gate = ctx.resource.gate
    if key == gate.model.key and not all(field.writable or field.name in stamps for field in key):
        return key_in_item(item, gate.model, stamps)
    # A stripped field is never written, but it can still identify a row.
    stripped = {
        field.name: value_in_item(item, field)
        for field in key
        if field.name in ctx.resource.extensions.stripped
    }
    values = {name: value for name, value in stripped.items() if value is not None}
    values |= gate.filter_body(item) | dict(stamps)
    if (schema := gate.schema(Operation.CREATE)) is not None:
        sent = [field.name for field in key if field.name in values and field.name not in stamps]
        values |= {name: schema.normalize(name, values[name]) for name in sent}
    provided = values.keys()
    # A validator may change a value, for example by lowercasing an email address.
    with suppress(ApiError):
        values = gate.normalize(values, ctx.unit.dialect.name, ctx.locale_preference)
    key_values = []
    for field in key:
        try:
            if field.name not in provided:
                raise ValueError("Field required, since the upsert goes by it")
            key_values.append(to_comparable(field, values[field.name]))
        except ValueError as error:
            raise validation_failed([(field.public_name, str(error))]) from None
    return tuple(key_values)
