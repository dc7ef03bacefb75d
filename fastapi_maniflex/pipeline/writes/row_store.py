"""Reads and writes rows outside their model's routes: for the repository, singletons and scheduled fields."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.sql.scope import UNSCOPED
from fastapi_maniflex.db.write.cascades import needs_cascade
from fastapi_maniflex.db.write.writer import LockedRow
from fastapi_maniflex.errors import ApiError, hint, validation_failed
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import visibility_of
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.state.transaction import INTENTS
from fastapi_maniflex.pipeline.writes.row_write import RowWrite, Values
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.query import Query, Selection

T = TypeVar("T")


@dataclass(slots=True)
class RowStore:
    """One model's rows, as one caller may use them. Its writes take the write path, but run no hooks."""

    ctx: OperationContext
    resource: CompiledResource
    # Whether the caller's scope applies, and whether the model's write rules do.
    scoped: bool = True
    checked: bool = True

    def copy(self, **options: Any) -> Self:
        return replace(self, **options)

    def field_resolver(self) -> FieldResolver:
        """Return a resolver that accepts any field, by its attribute name."""
        resource = self.resource
        return FieldResolver(resource.model, resource.limits, self.ctx.locale_preference, trusted=True)

    async def read(self, operation: Operation, query: Query, work: Callable[[Reader], T]) -> T:
        """Call `work` with a reader that has the caller's scopes for everything that the query reads."""
        visibility = UNSCOPED
        if self.scoped:
            reached = reached_in_all(query)
            visibility = await visibility_of(self.ctx, self.resource, operation, reached=reached)
        unit = self.ctx.shared.unit(self.resource)
        return await unit.run(
            lambda db: work(Reader(db, visibility, self.resource.limits, is_for_response=False))
        )

    async def lock(self, operation: Operation, key: Key, *, or_deleted: bool = False) -> LockedRow:
        """Lock a row, or raise 404. With `or_deleted`, a soft-deleted row is found too."""
        try:
            return await self._new_write(operation).lock(key)
        except ApiError as error:
            if not (or_deleted and error.status_code == 404 and self.resource.model.deletion_mark):
                raise
        return await self._new_write(operation).lock(key, deleted=True)

    async def create(self, values: Values) -> Row:
        return await self._apply(self._new_write(Operation.CREATE), None, values)

    async def update(self, locked: LockedRow, values: Values) -> Row:
        return await self._apply(self._new_write(Operation.UPDATE), locked, values)

    async def update_by_key(self, key: Key, values: Values) -> Row:
        """Lock a row and update it. Its key cannot change, nor within a scope its owner or tenant."""
        await self._new_write(Operation.UPDATE).encode_ahead(values)
        locked = await self.lock(Operation.UPDATE, key)
        stamped = self.resource.gate.stamped if self.scoped else ()
        problems = [
            (error_name(spec), "This field cannot change")
            for name, spec in self.resource.model.fields.items()
            if (spec.is_key or name in stamped) and name in values
            if not spec.codec.is_same(values[name], locked.row[name])
        ]
        if problems:
            raise validation_failed(problems)
        return await self.update(locked, values)

    async def delete(self, locked: LockedRow, *, erase: bool = False) -> None:
        """Delete a row. With `erase`, it leaves its table even if the model has soft delete."""
        write = self._new_write(Operation.DELETE)
        write.erase = erase
        if (mark := self.resource.model.deletion_mark) and locked.row[mark.name]:
            # A row that was soft-deleted before has passed its rules already.
            write.checked = False
        await self._apply(write, locked, {})

    def _new_write(self, operation: Operation) -> RowWrite:
        return RowWrite(self.ctx, self.resource, operation, self.scoped, self.checked)

    async def _apply(self, write: RowWrite, locked: LockedRow | None, values: Values) -> Row:
        """Run every phase of a write. If one fails, the write is undone and the transaction can go on."""
        model = self.resource.model
        shared = self.ctx.shared
        stored = None if locked is None else locked.row
        is_delete = write.operation is Operation.DELETE
        visibility = await write.visibility()
        if unknown := values.keys() - model.fields.keys():
            raise KeyError(f"{model.name} has no field {min(unknown)!r}; {hint(min(unknown), model.fields)}")

        def execute(db: Executor) -> Row:
            with db.session.begin_nested():
                reader = Reader(db, visibility, self.resource.limits)
                return write.execute(reader, locked, encoded, Selection(model)).rows[0]

        shared.mark_written(model, deleting=is_delete)
        # Write rules may write too, or reject the row after it is written.
        may_run_rules = model.has_write_rules or (is_delete and needs_cascade(model))
        async with shared.savepoint(self.resource) if may_run_rules else nullcontext():
            if model.has_write_rules:
                stamps = visibility.stamps(model) if stored is None else {}
                await write.begin_change(stored, {*values, *stamps})
            valid = {} if is_delete else write.validate(values, stored, visibility)
            if model.has_write_rules:
                await write.apply_rules(valid)
            encoded = await write.encode(valid)
            visibility = await write.visibility(valid)
            row = await shared.unit(self.resource).run(execute, INTENTS[write.operation])
            await write.apply_rules_to_cascade()
            if model.has_write_rules:
                await write.record(row)
                await write.finish_change()
        return row
