"""The write rules that keep rollups current."""

from contextlib import suppress

from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.scope import UNSCOPED
from fastapi_maniflex.features.rollups.summaries import Summaries
from fastapi_maniflex.model.rows import as_row, key_of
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
        # A hook may have replaced the result, so the new values come from what was written.
        row = change.row
        if change.operation is Operation.CREATE and change.written is not None:
            row |= as_row(model, change.written)
        if change.operation is Operation.UPDATE and stored and not self._may_matter(model, change):
            return
        keys = [self._summaries.parent_key(model, each) for each in (stored, row)]
        await self._summaries.refresh(change.ctx, keys)

    def _may_matter(self, model: ModelSpec, change: Change) -> bool:
        """Return whether an update may have changed a field that one of the rollups reads."""
        members = self._summaries.members
        if any(member.where is not None for member in members):
            return True
        read = [
            *self._summaries.foreign_key(model),
            *(model.fields[each.source] for each in members if each.source),
        ]
        read += [model.deletion_mark] if model.deletion_mark else []
        # The database or the ORM may change such a column with any other.
        return any(
            field.name in change.values
            or field.column.onupdate is not None
            or field.column.server_onupdate is not None
            for field in read
        )


class RefreshOnRestore(WriteRule):
    """A parent's rule: updates its rollups when it is restored. They are not kept while it is deleted."""

    _always_applies = True

    def __init__(self, summaries: Summaries) -> None:
        self._summaries = summaries

    async def _after_write(self, change: Change) -> None:
        if change.operation is Operation.RESTORE and change.stored is not None:
            await self._summaries.refresh(change.ctx, [key_of(change.ctx.resource.model, change.stored)])
