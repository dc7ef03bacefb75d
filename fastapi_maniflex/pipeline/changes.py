"""Takes a write through its model's rules, whatever the entrance."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from fastapi_maniflex.db.cascades import Affected
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.pipeline.additions import Change
from fastapi_maniflex.pipeline.vocabulary import Operation

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context


async def guard(change: Change) -> None:
    for rule in change.ctx._entry.additions.write_rules:
        await rule.guard(change)


async def settle(change: Change) -> None:
    rules = change.ctx._entry.additions.write_rules
    for rule in rules:
        await rule.derive(change)
    for rule in rules:
        await rule.check(change)


async def follow(change: Change, written: object) -> None:
    change.written = None if change.operation is Operation.DELETE else written
    for rule in change.ctx._entry.additions.write_rules:
        await rule.follow(change)


async def account_for(ctx: "Context", affected: Iterable[Affected]) -> None:
    """Hold the rows of a cascade to their own rules. They are written already, so a refusal rolls back."""
    for model, name, stored, changes in affected:
        entry, operation = ctx._call.catalog.entries[model.cls], Operation(name)
        view = ctx._as(entry, operation, entry.access.with_permissions(ctx._signed_in or ctx.principal))
        change = Change(ctx=view, operation=operation, stored=stored, values=dict(changes))
        await guard(change)
        written = change.row
        if operation is Operation.RESTORE and model.deletion_mark is not None:
            await settle(change)
            mark = model.deletion_mark
            written = Row(written | {mark.name: None if mark.column.nullable else False})
        await follow(change, written)
