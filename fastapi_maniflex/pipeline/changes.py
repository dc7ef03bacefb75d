"""Takes a write through its model's rules, whatever the entrance."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from fastapi_maniflex.db.cascades import Affected
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.pipeline import facts
from fastapi_maniflex.pipeline.additions import Change, WriteRule
from fastapi_maniflex.pipeline.catalog import Entry
from fastapi_maniflex.pipeline.vocabulary import Operation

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
        await facts.record(change, stored, is_whole=False)
        made.append(change)
    for change in made:
        await guard(change)
        written, mark = change.row, change.ctx._entry.model.deletion_mark
        if change.operation is Operation.RESTORE and mark is not None:
            await settle(change)
            written = Row(written | {mark.name: None if mark.column.nullable else False})
        await follow(change, written)
