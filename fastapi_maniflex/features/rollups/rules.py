"""The write rules that keep rollups current."""

from contextlib import suppress

from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.scope import UNSCOPED
from fastapi_maniflex.features.rollups.summaries import Summaries
from fastapi_maniflex.model.rows import as_row, changed_fields, key_of
from fastapi_maniflex.model.spec import Key, ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.rules import Change, WriteRule
from fastapi_maniflex.query.query import Selection
from fastapi_maniflex.query.values import to_comparable


class RefreshParent(WriteRule):
    """A child's rule: locks its parent before each write, and updates the parent's rollups after it."""

    _always_applies = _locks_others = True

    def __init__(self, summaries: Summaries) -> None:
        self._summaries = summaries

    def _locked_model(self, model: ModelSpec) -> ModelSpec | None:
        return self._summaries.references(model)[0].target

    async def _before_lock(self, ctx: OperationContext, resource: CompiledResource, key: Key) -> None:
        """Lock the parent before the child, which is the order that nested writes and cascades use."""
        model = resource.model
        # A row's ancestors are locked in turn, and bad data can make a row its own ancestor.
        pending = ctx.shared.notes.setdefault(self, set())
        if key in pending:
            return
        foreign_key = self._summaries.foreign_key(model)
        selection = Selection(model, frozenset(field.name for field in foreign_key))
        page = await ctx.shared.unit(resource).run(
            lambda db: Reader(db, UNSCOPED, resource.limits, is_for_response=False).rows(selection, [key]),
            "write",
        )
        keys = [self._summaries.parent_key(model, row) for row in page.rows]
        if page.rows and ctx.is_for(resource, Operation.UPDATE):
            # Two children that swap parents would deadlock if each locked its old parent first.
            with suppress(ValueError):
                moved = page.rows[0] | ctx.body
                keys.append(tuple(to_comparable(field, moved[field.name]) for field in foreign_key))
        pending.add(key)
        try:
            await self._summaries.lock(ctx, keys)
        finally:
            pending.discard(key)

    async def _after_write(self, change: Change) -> None:
        model = change.ctx.resource.model
        stored = change.stored
        written = None if change.written is None else as_row(model, change.written)
        is_whole = written is not None and written.keys() >= model.fields.keys()
        if change.operation is Operation.UPDATE and stored and written and is_whole:
            # A listener or a trigger may have changed fields that the request did not send.
            changed = {*change.values, *changed_fields(model, stored, written)}
            if not self._reads_any(model, changed):
                return
        rows = (stored, change.row, written if is_whole else None)
        await self._summaries.refresh(change.ctx, [self._summaries.parent_key(model, row) for row in rows])

    def _reads_any(self, model: ModelSpec, names: set[str]) -> bool:
        """Return whether one of the rollups may depend on these fields."""
        read = [*self._summaries.foreign_key(model), *filter(None, [model.deletion_mark])]
        return any(field.name in names for field in read) or any(
            member.where is not None or member.source in names for member in self._summaries.members
        )


class RefreshOnRestore(WriteRule):
    """A parent's rule: updates its rollups when it is restored. They are not kept while it is deleted."""

    _always_applies = True

    def __init__(self, summaries: Summaries) -> None:
        self._summaries = summaries

    async def _after_write(self, change: Change) -> None:
        if change.operation is Operation.RESTORE and change.stored is not None:
            await self._summaries.refresh(change.ctx, [key_of(change.ctx.resource.model, change.stored)])
