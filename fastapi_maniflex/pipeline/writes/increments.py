"""Replaces `{"$inc": n}` in the body of an update with the value that it results in."""

import re
from collections.abc import Mapping
from decimal import Context, Decimal
from typing import Any

from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.row_write import lock_row
from fastapi_maniflex.query.values import as_text, to_comparable

_INCREMENT = "$inc"
_WHOLE_NUMBER = re.compile(r"[+-]?[0-9]+(\.0*)?")
# More digits than any column may hold, so that no sum is rounded.
_EXACT = Context(prec=1_000)


def has_increments(body: Mapping[str, Any]) -> bool:
    return any(type(value) is dict and _INCREMENT in value for value in body.values())


async def apply_increments(ctx: OperationContext) -> None:
    """Lock the row and add each increment to its stored value, so that later stages see plain numbers."""
    fields = ctx.resource.gate.body_fields(Operation.UPDATE).values()
    numeric = [
        field for field in fields if field.codec.kind in NUMBERS and field.name in ctx.resource.model.fields
    ]
    increments = {
        key: field
        for field in numeric
        for key in field.input_names
        if isinstance(value := ctx.body.get(key), dict) and _INCREMENT in value
    }
    if not increments:
        return
    await lock_row(ctx)
    problems = []
    body = dict(ctx.body)
    for key, field in increments.items():
        try:
            body[key] = _result(ctx, field, body[key])
        except ValueError as error:
            problems.append((error_name(field), str(error)))
    if problems:
        raise validation_failed(problems)
    ctx.body = body


def _result(ctx: OperationContext, field: FieldSpec, increment: dict[str, Any]) -> Any:
    """Return a field's stored value plus an increment, as a client would send it. Null counts as zero."""
    model = ctx.resource.model
    if not field.readable or field.name in concealed_in(ctx, model) or is_masked(model, field):
        # Whether the result is valid would tell the caller about the stored value.
        raise ValueError(f"{_INCREMENT} needs a field whose stored value you can read")
    if len(increment) > 1 or isinstance(increment[_INCREMENT], bool | list | dict | None):
        raise ValueError(f'Input should be a number, or an object like {{"{_INCREMENT}": 1}}')
    text = as_text(increment[_INCREMENT])
    if field.codec.kind is Kind.INTEGER and not _WHOLE_NUMBER.fullmatch(text):
        raise ValueError(f"{_INCREMENT} should be a whole number")
    amount = to_comparable(field, text)
    stored = field.codec.to_column(ctx.stored and ctx.stored[field.name]) or 0
    return f"{_EXACT.add(stored, amount):f}" if isinstance(amount, Decimal) else stored + amount
