"""Finds the rows that an upsert names."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sqlalchemy import Column, Table, UniqueConstraint

from fastapi_maniflex.errors import ApiError, hint, invalid_query, quoted, validation_failed
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.row_operations import key_in_item, value_in_item
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.values import to_comparable

Fields = tuple[FieldSpec, ...]


def unique_keys(model: ModelSpec) -> list[Fields]:
    table, columns = model.mapper.local_table, []
    if isinstance(table, Table):
        columns = [list(each.columns) for each in table.constraints if isinstance(each, UniqueConstraint)]
        columns += [
            list(index.columns)
            for index in table.indexes
            if index.unique and all(isinstance(each, Column) for each in index.expressions)
        ]
    found = sorted(filter(None, map(model.fields_on, columns)), key=lambda key: [field.name for field in key])
    return [model.key, *found]


def upsert_key(ctx: OperationContext, text: str) -> Fields:
    """The unique key that a client names. It leaves out the fields that the server sets."""
    model, gate = ctx.resource.model, ctx.resource.gate
    concealed, choices = concealed_in(ctx, model), {}
    for key in unique_keys(model):
        named = [field for field in key if field.name not in gate.stamped]
        if named and all(
            (field.writable or key == model.key) and field.readable and field.name not in concealed
            for field in named
        ):
            choices[",".join(sorted(field.public_name for field in named))] = key
    asked = ",".join(sorted(name.strip() for name in text.split(",")))
    if asked not in choices:
        raise invalid_query(f"upsert needs a unique key, not {quoted(text)}; {hint(asked, choices)}")
    return choices[asked]


def values_of(
    ctx: OperationContext, key: Fields, item: Mapping[str, Any], stamps: Mapping[str, Any]
) -> Key | None:
    """None for an item that leaves out a key which the server makes, and so is a new row."""
    gate = ctx.resource.gate
    if key == gate.model.key and not all(field.writable or field.name in stamps for field in key):
        return key_in_item(item, gate.model, stamps)
    # A stripped field is never written, but it can still name a row.
    stripped = {
        field.name: value_in_item(item, field)
        for field in key
        if field.name in ctx.resource.extensions.stripped
    }
    values = {name: value for name, value in stripped.items() if value is not None}
    values |= gate.filter_body(item) | dict(stamps)
    given = values.keys()
    # A validator may change a value, as one that lowers the case of an address does.
    with suppress(ApiError):
        values = gate.normalize(values, ctx.unit.dialect.name, ctx.locale_preference)
    found = []
    for field in key:
        try:
            if field.name not in given:
                raise ValueError("Field required, since the upsert goes by it")
            found.append(to_comparable(field, values[field.name]))
        except ValueError as error:
            raise validation_failed([(field.public_name, str(error))]) from None
    return tuple(found)
