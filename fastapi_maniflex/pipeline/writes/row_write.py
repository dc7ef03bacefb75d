"""Takes a write through its model's rules, whatever the entrance."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.scope import UNSCOPED
from fastapi_maniflex.db.write.cascades import Affected
from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.rows import Row, changed_fields, key_of
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import Entry
from fastapi_maniflex.pipeline.state.extensions import Change, Fact, WriteRule
from fastapi_maniflex.pipeline.state.transaction import Call
from fastapi_maniflex.query.query import Selection

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context


def _rules_for(change: Change) -> list[WriteRule]:
    return [
        rule for rule in change.ctx._entry.additions.write_rules if change.is_checked or rule._is_bookkeeping
    ]


async def prepare(ctx: "Context", entry: Entry, key: Key) -> None:
    for rule in entry.additions.write_rules:
        await rule._prepare(ctx, entry, key)


async def guard(change: Change) -> None:
    for rule in _rules_for(change):
        await rule._guard(change)


async def settle(change: Change) -> None:
    rules = _rules_for(change)
    for rule in rules:
        await rule._derive(change)
    for rule in rules:
        await rule._check(change)


async def follow(change: Change, written: object) -> None:
    change.written = None if change.operation is Operation.DELETE else written
    for rule in _rules_for(change):
        await rule._follow(change)


async def account_for(ctx: "Context", affected: Iterable[Affected]) -> None:
    """Hold the rows of a cascade to their own rules. They are written already, so a refusal rolls back."""
    made = []
    for model, name, stored, changes, is_erased in affected:
        entry, operation = ctx._call.catalog.entries[model.cls], Operation(name)
        view = ctx._as(entry, operation, entry.access.with_permissions(ctx._signed_in or ctx.principal))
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


def is_recorded(entry: Entry) -> bool:
    return any(rule._keeps_records for rule in entry.additions.write_rules)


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
    fact = Fact(
        ctx, operation, before, after and Row({name: after[name] for name in model.fields}), is_erased
    )
    for rule in ctx._entry.additions.write_rules:
        await rule._record(fact)


async def reread(change: Change, known: Mapping[str, Any] | None) -> Row | None:
    entry = change.ctx._entry
    if known is None or any(known.get(field.name) is None for field in entry.model.key):
        return None
    keys = [key_of(entry.model, known)]
    found = await change.ctx._call.unit(entry).run(
        lambda db: Reader(db, UNSCOPED, entry.limits).rows(Selection(entry.model), keys)
    )
    return found.rows[0] if found.rows else None
