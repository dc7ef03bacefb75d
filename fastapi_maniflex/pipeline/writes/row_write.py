"""The one write path, which routes, the repository and batches all take."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader, ResultPage, WriteResult
from fastapi_maniflex.db.sql.scope import UNSCOPED, Visibility
from fastapi_maniflex.db.write.cascades import CascadedRow
from fastapi_maniflex.db.write.writer import LockedRow, Writer
from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.rows import Row, as_row, key_of
from fastapi_maniflex.model.spec import FieldSpec, Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import caller_for, concealed_in, visibility_of
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.rules import Change
from fastapi_maniflex.query.query import Selection

Values = Mapping[str, Any]


@dataclass(eq=False, slots=True)
class RowWrite:
    """The write of one row. Its phases are methods, which run in the order that they are defined in.

    A route runs each phase as a stage, with hooks in between. `RowStore` runs them one after another.
    The phases that use `change` are only for a model that has write rules.
    """

    ctx: OperationContext
    resource: CompiledResource
    operation: Operation
    scoped: bool = True
    checked: bool = True
    from_client: bool = False
    erase: bool = False
    change: Change = field(init=False)
    _before: Row | None = None
    _write_counts: object = None
    _cascaded: Collection[CascadedRow] = ()

    async def visibility(self, written: Collection[str] = ()) -> Visibility:
        """Return the caller's scopes, for a write that sets these fields."""
        if self.resource.model.view is not None:
            raise TypeError(f"{self.resource.model.name} is a query model, which can only be read")
        if not self.scoped:
            return UNSCOPED
        is_own = self.ctx.is_for(self.resource, self.operation)
        operation = self.ctx.governing_operation if is_own else self.operation
        return await visibility_of(self.ctx, self.resource, operation, written=written)

    async def lock(self, key: Key, *, deleted: bool = False) -> LockedRow:
        """Find the row in the caller's scope and lock it, or raise 404. `deleted` finds a deleted one."""
        visibility = await self.visibility()
        for rule in self.resource.extensions.write_rules:
            await rule._before_lock(self.ctx, self.resource, key)
        work = partial(self.lock_now, visibility, key, deleted=deleted)
        return await self.ctx.shared.unit(self.resource).run(work, "write")

    def lock_now(self, visibility: Visibility, key: Key, db: Executor, *, deleted: bool = False) -> LockedRow:
        """Run the statement of `lock`, for a caller that is in the database's thread already."""
        return Writer(db, visibility, self.resource.gate).lock(
            key,
            deleting=self.operation is Operation.DELETE,
            deleted=deleted or self.operation is Operation.RESTORE,
            update_follows=self.operation is Operation.UPDATE and not self.ctx.shared.runs_app_code,
        )

    async def begin_change(self, stored: Row | None, sent: Collection[str]) -> None:
        """Run the write rules that come before validation."""
        self.change = Change(
            ctx=await caller_for(self.ctx, self.resource, self.operation),
            operation=self.operation,
            stored=stored,
            sent=sent,
            from_client=self.from_client,
            is_checked=self.checked,
            is_erased=self.erase,
        )
        self._before = stored
        self._write_counts = self.write_counts()
        await self.change.run_before_validation()

    def validate(self, values: Values, stored: Row | None, visibility: Visibility) -> dict[str, Any]:
        """Stamp a new row with its owner and tenant, then return the values as the gate validates them."""
        if stored is None:
            values = {**values, **visibility.stamps(self.resource.model)}
        return self.resource.gate.validate(
            values,
            stored=stored,
            dialect=self.ctx.shared.unit(self.resource).dialect.name,
            preference=self.ctx.locale_preference,
            concealed_in=partial(concealed_in, self.ctx),
            from_client=self.from_client,
        )

    async def apply_rules(self, values: dict[str, Any]) -> None:
        """Let the write rules add to the valid values, in place, and then check them."""
        self.change.values = values
        await self.change.derive_and_check()

    async def encode(self, values: Values) -> dict[str, Any]:
        """Replace values with their stored form, such as a password with its hash."""
        encoded = dict(values)
        for name in self.resource.encoders.keys() & values.keys():
            spec = self.resource.model.fields[name]
            if (value := spec.codec.to_column(values[name])) is not None:
                try:
                    # Each is used once, so that two rows with one password do not share a salt.
                    ready = self.ctx.shared.encoded.pop((spec, value), None)
                    encoded[name] = ready or await self.resource.encoders[name](value)
                except ValueError as error:
                    raise validation_failed([(error_name(self._sent_as(spec)), str(error))]) from None
        return encoded

    def _sent_as(self, spec: FieldSpec) -> FieldSpec:
        """Return the request field that a column's hash is made from, or else the column's own."""
        inputs = self.resource.gate.inputs
        sources = self.resource.extensions.hashed_inputs.items()
        return next(
            (inputs[name] for name, column in sources if column == spec.name and name in inputs), spec
        )

    async def refresh(self) -> None:
        """Read the row again if a hook may have written to it, since that write has a record of its own."""
        if self._before is not None and self.change.is_recorded and self._write_counts != self.write_counts():
            self._before = await self.change.reread(self._before) or self._before

    def execute(
        self, reader: Reader, locked: LockedRow | None, values: Values, selection: Selection
    ) -> ResultPage:
        """Send the INSERT, UPDATE or DELETE, and return the row as it is now. `locked` is None to insert."""
        writer = Writer(reader.db, reader.visibility, self.resource.gate)
        if locked is None:
            return reader.read_back(selection, writer.insert(values))
        if self.operation is Operation.DELETE:
            self._cascaded = writer.delete(locked, reader.limits, erase=self.erase)
            return ResultPage([Row(locked.row)], 1)
        if self.operation is Operation.RESTORE:
            self._cascaded = writer.restore(locked, reader.limits)
            return reader.read_back(selection, WriteResult(key_of(self.resource.model, locked.row)))
        return reader.read_back(selection, writer.update(locked, values))

    async def apply_rules_to_cascade(self) -> None:
        """Run the write rules of the rows that changed along with this one. A rejection rolls all back."""
        changes = [self._cascaded_change(row) for row in self._cascaded]
        # Record all of them first, since a rule may write to one of them again.
        for change in changes:
            if change.is_recorded:
                after = None if change.operation is Operation.DELETE else await change.reread(change.stored)
                await change.record(change.stored, after)
        for change in changes:
            await change.run_before_validation()
            written = change.row
            if change.operation is Operation.RESTORE and (mark := change.ctx.resource.model.deletion_mark):
                await change.derive_and_check()
                written[mark.name] = None if mark.column.nullable else False
            await change.run_after_write(written)

    async def record(self, result: Any) -> None:
        """Tell history, the audit log and events what the write did."""
        model = self.resource.model
        self.change.written = result
        if self.change.is_recorded:
            is_whole = isinstance(result, Row) and result.keys() >= model.fields.keys()
            if not is_whole and self.operation is not Operation.DELETE:
                result = await self.change.reread(self.change.stored or (result and as_row(model, result)))
            await self.change.record(self._before, result)

    async def finish_change(self) -> None:
        """Run the write rules that follow the write."""
        await self.change.run_after_write(self.change.written)

    async def encode_ahead(self, values: Values) -> None:
        """Do the slow work of `encode` before the row is locked, in case validation changes nothing."""
        for name in self.resource.encoders.keys() & values.keys():
            if isinstance(value := values[name], str):
                with suppress(ValueError):
                    encoded = await self.resource.encoders[name](value)
                    self.ctx.shared.encoded[self.resource.model.fields[name], value] = encoded

    def write_counts(self) -> object:
        """Return counters for the model's table. Compare two results to detect a write in between."""
        counts = self.ctx.shared.write_counts
        return counts.get(self.resource.model.primary), counts.get(None)

    def _cascaded_change(self, row: CascadedRow) -> Change:
        resource = self.ctx.catalog.resources[row.model.resource_id]
        operation = Operation(row.operation)
        principal = resource.access.with_permissions(self.ctx.authenticated_as or self.ctx.principal)
        mark = row.model.deletion_mark
        return Change(
            ctx=self.ctx.derive(resource, operation, principal),
            operation=operation,
            stored=row.stored,
            values=dict(row.changes),
            is_erased=row.is_erased,
            # A row that was soft-deleted before has passed its rules already.
            is_checked=operation is Operation.RESTORE or not (mark and row.stored[mark.name]),
        )


def write_of(ctx: OperationContext) -> RowWrite:
    """Return the write that a context's own operation makes."""
    if ctx.write is None:
        ctx.write = RowWrite(ctx, ctx.resource, ctx.operation, from_client=not ctx.shared.is_system)
    write: RowWrite = ctx.write
    return write


async def lock_row(ctx: OperationContext) -> None:
    """Lock the row that the request names, unless it names none or has locked it already."""
    if ctx.has_key and ctx.locked_row is None:
        ctx.locked_row = await write_of(ctx).lock(ctx.row_key())
