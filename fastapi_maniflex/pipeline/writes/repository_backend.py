"""The writes of a repository. They pass the gate and the model's rules, and run no hooks."""

from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader, WriteResult
from fastapi_maniflex.db.sql.scope import UNSCOPED, Visibility
from fastapi_maniflex.db.write.cascades import needs_cascade
from fastapi_maniflex.db.write.writer import LockedRow, Writer
from fastapi_maniflex.errors import ApiError, hint
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import caller_for, concealed_in, visibility_of
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import Change
from fastapi_maniflex.pipeline.state.transaction import INTENTS
from fastapi_maniflex.pipeline.writes import row_write
from fastapi_maniflex.pipeline.writes.row_write import encode
from fastapi_maniflex.query.query import Selection

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context

T = TypeVar("T")

Values = Mapping[str, Any]


@dataclass(frozen=True, slots=True)
class RepositoryWriter:
    ctx: "Context"
    resource: CompiledResource
    scoped: bool
    checked: bool

    async def lock(self, operation: Operation, key: Key, *, deleted: bool = False) -> LockedRow:
        visibility, deleting = await self._visibility(operation), operation is Operation.DELETE
        await row_write.prepare(self.ctx, self.resource, key)
        return await self.ctx._call.unit(self.resource).run(
            lambda db: Writer(db, visibility, self.resource.gate).lock(
                key, deleting=deleting, deleted=deleted
            ),
            "write",
        )

    async def lock_to_erase(self, key: Key) -> LockedRow:
        """The row, whether or not it is soft-deleted."""
        try:
            return await self.lock(Operation.DELETE, key)
        except ApiError as error:
            if error.status_code != 404 or self.resource.model.deletion_mark is None:
                raise
        return await self.lock(Operation.DELETE, key, deleted=True)

    async def create(self, values: Values) -> Row:
        stamps = (await self._visibility(Operation.CREATE)).stamps(self.resource.model)
        async with self._changing(Operation.CREATE, None) as change:
            valid = await self._storable(change, {**values, **stamps})
            change.written = await self._write(
                change, lambda writer: self._read_back(writer, writer.insert(valid))
            )
        return Row(change.written)

    async def update(self, locked: LockedRow, values: Values) -> Row:
        async with self._changing(Operation.UPDATE, locked.row) as change:
            valid = await self._storable(change, values)
            change.written = await self._write(
                change, lambda writer: self._read_back(writer, writer.update(locked, valid))
            )
        return Row(change.written)

    async def delete(self, locked: LockedRow, *, erase: bool = False) -> None:
        """With `erase`, a softly deleting model's row goes for good."""
        mark = self.resource.model.deletion_mark
        # A row that was deleted before has nothing left to refuse.
        writes = replace(self, checked=False) if mark and locked.row[mark.name] else self
        async with writes._changing(Operation.DELETE, locked.row) as change:
            change.is_erased = erase
            if self._is_ruled:
                await row_write.settle(change)
            affected = await self._write(
                change, lambda writer: writer.delete(locked, self.resource.limits, erase=erase)
            )
            await row_write.account_for(self.ctx, affected)

    @property
    def _is_ruled(self) -> bool:
        return self.resource.model.has_write_rules

    @asynccontextmanager
    async def _changing(self, operation: Operation, stored: Row | None) -> AsyncIterator[Change]:
        shared, model = self.ctx._call, self.resource.model
        view = await caller_for(self.ctx, self.resource, operation) if self._is_ruled else self.ctx
        change = Change(ctx=view, operation=operation, stored=stored, is_checked=self.checked)
        shared.mark_written(model, deleting=operation is Operation.DELETE)
        if not (self._is_ruled or (operation is Operation.DELETE and needs_cascade(model))):
            yield change
            return
        # Rules may write too, or refuse after the row is written.
        async with shared.savepoint(self.resource):
            if self._is_ruled:
                await row_write.guard(change)
            yield change
            if self._is_ruled:
                await row_write.record(change, change.written, is_whole=True)
                await row_write.follow(change, change.written)

    async def _visibility(self, operation: Operation, written: Collection[str] = ()) -> Visibility:
        if self.resource.model.view is not None:
            raise TypeError(f"{self.resource.model.name} is a query model, which can only be read")
        return (
            await visibility_of(self.ctx, self.resource, operation, written=written)
            if self.scoped
            else UNSCOPED
        )

    async def _storable(self, change: Change, values: Values) -> dict[str, Any]:
        shared, model = self.ctx._call, self.resource.model
        for name in values.keys() - model.fields.keys():
            raise KeyError(f"{model.name} has no field {name!r}; {hint(name, model.fields)}")
        dialect, change.sent = shared.unit(self.resource).dialect.name, values.keys()
        change.values = self.resource.gate.validate(
            values,
            stored=change.stored,
            dialect=dialect,
            preference=self.ctx._wish,
            concealed_in=partial(concealed_in, self.ctx),
            from_client=False,
        )
        if self._is_ruled:
            await row_write.settle(change)
        return await encode(shared, self.resource, change.values)

    async def _write(self, change: Change, work: Callable[[Writer], T]) -> T:
        visibility = await self._visibility(change.operation, change.values)

        def in_savepoint(db: Executor) -> T:
            # So that a hook can catch a failed write and carry on with the transaction.
            with db.session.begin_nested():
                return work(Writer(db, visibility, self.resource.gate))

        return await self.ctx._call.unit(self.resource).run(in_savepoint, INTENTS[change.operation])

    def _read_back(self, writer: Writer, written: WriteResult) -> Row:
        reader = Reader(writer.db, writer.visibility, self.resource.limits)
        return reader.read_back(Selection(self.resource.model), written).rows[0]
