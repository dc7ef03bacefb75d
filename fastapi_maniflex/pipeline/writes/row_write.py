"""Takes a write through its model's rules, whatever the entrance."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.scope import UNSCOPED
from fastapi_maniflex.db.write.cascades import CascadedRow
from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.rows import Row, changed_fields, key_of
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import Change, ChangeRecord, WriteRule
from fastapi_maniflex.pipeline.state.transaction import RequestState
from fastapi_maniflex.query.query import Selection

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context


def _rules_for(change: Change) -> list[WriteRule]:
    return [
        rule for rule in change.ctx._entry.extensions.write_rules if change.is_checked or rule._always_applies
    ]


async def prepare(ctx: "Context", resource: CompiledResource, key: Key) -> None:
    for rule in resource.extensions.write_rules:
        await rule._before_lock(ctx, resource, key)


async def guard(change: Change) -> None:
    for rule in _rules_for(change):
        await rule._before_validation(change)


async def settle(change: Change) -> None:
    rules = _rules_for(change)
    for rule in rules:
        await rule._derive(change)
    for rule in rules:
        await rule._check(change)


async def follow(change: Change, written: object) -> None:
    change.written = None if change.operation is Operation.DELETE else written
    for rule in _rules_for(change):
        await rule._after_write(change)


async def account_for(ctx: "Context", affected: Iterable[CascadedRow]) -> None:
    """Hold the rows of a cascade to their own rules. They are written already, so a refusal rolls back."""
    made = []
    for model, name, stored, changes, is_erased in affected:
        resource, operation = ctx._call.catalog.resources[model.cls], Operation(name)
        view = ctx._as(resource, operation, resource.access.with_permissions(ctx._signed_in or ctx.principal))
        change = Change(
            ctx=view, operation=operation, stored=stored, values=dict(changes), is_erased=is_erased
        )
        # A row that was deleted before has nothing left to refuse.
        change.is_checked = operation is Operation.RESTORE or not (
            model.deletion_mark and stored[model.deletion_mark.name]
        )
        # All of them first, since a rule may write to one of them again.
        await record(change, stored, is_whole=False)
        made.append(change)
    for change in made:
        await guard(change)
        written, mark = change.row, change.ctx._entry.model.deletion_mark
        if change.operation is Operation.RESTORE and mark is not None:
            await settle(change)
            written = Row(written | {mark.name: None if mark.column.nullable else False})
        await follow(change, written)


async def encode_ahead(shared: RequestState, resource: CompiledResource, values: Mapping[str, Any]) -> None:
    """Do the slow work before a row is locked, in the hope that validation leaves the values alone."""
    for name in resource.encoders.keys() & values.keys():
        if isinstance(value := values[name], str):
            with suppress(ValueError):
                shared.encoded[resource.model.fields[name], value] = await resource.encoders[name](value)


async def encode(
    shared: RequestState, resource: CompiledResource, values: Mapping[str, Any]
) -> dict[str, Any]:
    encoded = dict(values)
    for name in resource.encoders.keys() & values.keys():
        field = resource.model.fields[name]
        if (value := field.codec.to_column(values[name])) is not None:
            try:
                # Used once, so that two rows with one password do not share a salt.
                encoded[name] = shared.encoded.pop((field, value), None) or await resource.encoders[name](
                    value
                )
            except ValueError as error:
                raise validation_failed([(error_name(field), str(error))]) from None
    return encoded


def is_recorded(resource: CompiledResource) -> bool:
    return any(rule._keeps_records for rule in resource.extensions.write_rules)


async def record(change: Change, written: Row | None, *, is_whole: bool) -> None:
    """Unless `is_whole`, `written` only tells the key."""
    ctx, operation = change.ctx, change.operation
    model, before = ctx._entry.model, change.stored
    if not is_recorded(ctx._entry):
        return
    after = None if operation is Operation.DELETE else written if is_whole else await reread(change, written)
    if after is None and operation is not Operation.DELETE:
        # A step of the app's has stood in for the write, and stored nothing.
        return
    if before is not None and after is not None and not changed_fields(model, before, after):
        return
    is_erased = operation is Operation.DELETE and (change.is_erased or model.deletion_mark is None)
    change_record = ChangeRecord(
        ctx, operation, before, after and Row({name: after[name] for name in model.fields}), is_erased
    )
    for rule in ctx._entry.extensions.write_rules:
        await rule._record(change_record)


async def reread(change: Change, known: Mapping[str, Any] | None) -> Row | None:
    resource = change.ctx._entry
    if known is None or any(known.get(field.name) is None for field in resource.model.key):
        return None
    keys = [key_of(resource.model, known)]
    found = await change.ctx._call.unit(resource).run(
        lambda db: Reader(db, UNSCOPED, resource.limits).rows(Selection(resource.model), keys)
    )
    return found.rows[0] if found.rows else None
