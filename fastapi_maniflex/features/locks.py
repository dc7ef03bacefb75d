"""Rows that may no longer change, and parents that are held while their children do."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import Any

from fastapi_maniflex.db.errors import NO_SUCH_ROW
from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.feature_support.field_features import FieldRule, RowCondition
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.rows import Row, as_row
from fastapi_maniflex.model.spec import Key, ModelSpec, Reference
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.rules import Change
from fastapi_maniflex.routing.registration import Registration


class LockedWhen(FieldRule):
    """Refuses to update or delete a row that meets a condition, as in `LockedWhen(status="posted")`."""

    def __init__(self, test: Callable[[Row], Any] | None = None, /, **values: Any) -> None:
        super().__init__(*values)
        self._condition = RowCondition("LockedWhen", test, values)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        return self._condition.problems(model)

    async def _before_validation(self, change: Change) -> None:
        model = change.ctx.resource.model
        if (
            change.stored
            and change.operation is not Operation.RESTORE
            and self._condition.matches(model, change.stored)
        ):
            raise ApiError(
                422, "RECORD_LOCKED", f"this {model.name} is locked, and cannot be changed or deleted"
            )


class LockParent(FieldRule):
    """Locks the row that a foreign key names during any write, so that its children change in turn."""

    _locks_others = True

    def __init__(self, field: str, *, frozen_with_parent: bool = False) -> None:
        super().__init__(field)
        self._is_frozen_with_parent = frozen_with_parent

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        super()._add_to(registration, model)
        registration.checks.append(self._reference_problems)

    def _reference_problems(self, resource: CompiledResource) -> Iterator[str]:
        if self._reference(resource.model) is None:
            name = f"{resource.model.name}.{self._fields[0]}"
            yield f"{name}: LockParent needs a foreign key to the key of a registered model"

    def _reference(self, model: ModelSpec) -> Reference | None:
        for each in model.references:
            names_key = each.target is not None and set(each.target.fields_on(each.remote)) == set(
                each.target.key
            )
            if names_key and model.fields[self._fields[0]] in each.fields:
                return each
        return None

    def _parent_key(self, model: ModelSpec, row: Any) -> tuple[ModelSpec, Key]:
        reference = self._reference(model)
        if reference is None or reference.target is None:
            raise LookupError(f"{model.name}.{self._fields[0]} names no parent")
        ours = dict(zip(reference.target.fields_on(reference.remote), reference.fields, strict=True))
        return reference.target, tuple(getattr(row, ours[part].name) for part in reference.target.key)

    async def _before_lock(self, ctx: OperationContext, resource: CompiledResource, key: Key) -> None:
        """The parent first, as in a nested write or a cascade. The other order would deadlock."""
        row = await _found(ctx.repo(resource.model.cls).unscoped().read(key))
        if row is not None:
            parent, parent_key = self._parent_key(resource.model, row)
            await _found(ctx.repo(parent.cls).unscoped().lock(parent_key))

    async def _check(self, change: Change) -> None:
        ctx, model = change.ctx, change.ctx.resource.model
        (parent, before), (_, after) = (
            self._parent_key(model, row) for row in (change.stored or change.row, change.row)
        )
        for key in sorted({each for each in (before, after) if None not in each}, key=repr):
            # The parent that it has already may be deleted, or out of the caller's sight.
            is_new, parents = change.stored is None or key != before, ctx.repo(parent.cls)
            found = await _found((parents if is_new and change.from_client else parents.unscoped()).lock(key))
            if found is None and is_new:
                raise validation_failed([(error_name(model.fields[self._fields[0]]), NO_SUCH_ROW)])
            if found is not None and self._is_frozen_with_parent:
                view = ctx.derive(ctx.catalog.resources[parent.cls], Operation.UPDATE, ctx.principal)
                await Change(
                    ctx=view, operation=Operation.UPDATE, stored=as_row(parent, found)
                ).run_before_validation()


async def _found(row: Awaitable[Any]) -> Any:
    try:
        return await row
    except ApiError as error:
        if error.status_code != 404:
            raise
        return None
