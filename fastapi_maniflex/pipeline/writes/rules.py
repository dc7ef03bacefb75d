"""Write rules: the way for a feature to take part in every write of a model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.scope import UNSCOPED
from fastapi_maniflex.model.rows import Row, changed_fields, key_of
from fastapi_maniflex.model.spec import Key, ModelSpec, Relation
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.query import Selection


class WriteRule:
    """The base class of write rules. Each method is a phase, and runs for all rules before the next.

    The names have an underscore because public features inherit them.
    """

    # Set for a rule that runs even under `repo.unchecked()`, which skips the others.
    _always_applies = False
    # Set for a rule that implements `_record`.
    _keeps_records = False
    # Set for a rule that implements `_record_links`.
    _records_links = False
    # Set for a rule that locks other rows, so that two batches must take turns.
    _locks_others = False

    @property
    def _guarded_fields(self) -> Collection[str]:
        """The fields in which this rule keeps clients from storing certain values."""
        return ()

    def _locked_model(self, model: ModelSpec) -> ModelSpec | None:
        """With `_locks_others`, return the model whose rows are locked, if there is only one."""
        return None

    async def _before_lock(self, ctx: OperationContext, resource: CompiledResource, key: Key) -> None:
        """Run just before a stored row is locked."""

    async def _before_validation(self, change: "Change") -> None:
        """Run once the stored row is locked. The new values are not known yet."""

    async def _derive(self, change: "Change") -> None:
        """Add to the validated values. The class's validators do not see what is added."""

    async def _check(self, change: "Change") -> None:
        """Check the complete values, and raise to reject the write."""

    async def _record(self, change_record: "ChangeRecord") -> None:
        """Record a row that has just changed. Nothing else has been written since."""

    async def _record_links(self, change_record: "ChangeRecord", links: "LinkChange") -> None:
        """Record a change of many-to-many links. If a field changed too, `_record` had the same record."""

    async def _after_write(self, change: "Change") -> None:
        """Run after the row and its nested rows are written, and before the commit."""


@dataclass(frozen=True, eq=False, slots=True)
class ChangeRecord:
    """What a write did to one row. Both rows are whole, secrets too, and a deleted row has no `after`."""

    ctx: OperationContext
    operation: Operation
    before: Row | None
    after: Row | None
    # Whether the row has left its table.
    is_erased: bool
    # What a rule keeps between `_record` and `_record_links`, under a key of its own.
    notes: dict[Any, Any] = field(default_factory=dict)

    @property
    def row(self) -> Row:
        """The row as it is now, or as it was before it was deleted."""
        return self.after or self.before or Row()


@dataclass(frozen=True, slots=True)
class LinkChange:
    """The keys of the rows that one row was linked to before a write, and after it."""

    relation: Relation
    before: Sequence[Key]
    after: Sequence[Key]


@dataclass(eq=False, kw_only=True, slots=True)
class Change:
    """One row's write as its model's write rules see it. The methods run one phase of those rules each."""

    # The caller's context for this model.
    ctx: OperationContext
    operation: Operation
    stored: Row | None
    values: dict[str, Any] = field(default_factory=dict)
    # The fields that were given rather than defaulted.
    sent: Collection[str] = ()
    from_client: bool = False
    # False if only the rules with `_always_applies` run.
    is_checked: bool = True
    # Whether the row leaves its table although its model has soft delete.
    is_erased: bool = False
    # The row as it is stored after the write. None for a deleted one.
    written: Any = None
    _change_record: ChangeRecord | None = None

    @property
    def row(self) -> Row:
        """The row as it will be."""
        return Row({**dict.fromkeys(self.ctx.resource.model.fields), **(self.stored or {}), **self.values})

    @property
    def rules(self) -> list[WriteRule]:
        rules: list[WriteRule] = self.ctx.resource.extensions.write_rules
        return [rule for rule in rules if self.is_checked or rule._always_applies]

    @property
    def is_recorded(self) -> bool:
        return any(rule._keeps_records for rule in self.rules)

    async def run_before_validation(self) -> None:
        for rule in self.rules:
            await rule._before_validation(self)

    async def derive_and_check(self) -> None:
        for rule in self.rules:
            await rule._derive(self)
        for rule in self.rules:
            await rule._check(self)

    async def record(self, before: Row | None, after: Row | None) -> None:
        """Pass the old and the new row to the rules that keep records, unless nothing changed."""
        model = self.ctx.resource.model
        is_delete = self.operation is Operation.DELETE
        if is_delete:
            after = None
        elif after is None or (before is not None and not changed_fields(model, before, after)):
            # With no row, a step of the app's has replaced the write and stored nothing.
            return
        else:
            after = Row({name: after[name] for name in model.fields})
        is_erased = is_delete and (self.is_erased or model.deletion_mark is None)
        change_record = ChangeRecord(self.ctx, self.operation, before, after, is_erased)
        self._change_record = change_record
        for rule in self.rules:
            await rule._record(change_record)

    async def record_links(self, row: Row, links: LinkChange) -> None:
        """Pass a change of the written row's links to the rules that record those."""
        if self._change_record is None:
            # No field has changed. A hook may have replaced the result with a part of the row.
            whole = await self.reread(row) or row
            self._change_record = ChangeRecord(self.ctx, self.operation, whole, whole, is_erased=False)
        for rule in self.rules:
            await rule._record_links(self._change_record, links)

    async def run_after_write(self, written: object) -> None:
        self.written = None if self.operation is Operation.DELETE else written
        for rule in self.rules:
            await rule._after_write(self)

    async def reread(self, known: Mapping[str, Any] | None) -> Row | None:
        """Read the row that has the key in `known` as it is now, whatever the caller's scope."""
        resource = self.ctx.resource
        if known is None or any(known.get(field.name) is None for field in resource.model.key):
            return None
        keys = [key_of(resource.model, known)]
        page = await self.ctx.unit.run(
            lambda db: Reader(db, UNSCOPED, resource.limits, is_for_response=False).rows(
                Selection(resource.model), keys
            )
        )
        return page.rows[0] if page.rows else None
