"""Write rules that make a row read-only, or that lock a parent row while its children change."""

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
    """Locks the row that a foreign key refers to during any write, so its children change one at a time."""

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
        """Return the foreign key that includes the field and refers to a registered model's primary key."""
        for reference in model.references:
            target = reference.target
            refers_to_key = target is not None and set(target.fields_on(reference.remote)) == set(target.key)
            if refers_to_key and model.fields[self._fields[0]] in reference.fields:
                return reference
        return None

    def _locked_model(self, model: ModelSpec) -> ModelSpec | None:
        reference = self._reference(model)
        return None if reference is None else reference.target

    def _parent_key(self, model: ModelSpec, row: Any) -> tuple[ModelSpec, Key]:
        """Return the parent's model, and the key of this row's parent."""
        reference = self._reference(model)
        if reference is None or reference.target is None:
            raise LookupError(f"{model.name}.{self._fields[0]} names no parent")
        parent = reference.target
        child_fields = dict(zip(parent.fields_on(reference.remote), reference.fields, strict=True))
        return parent, tuple(getattr(row, child_fields[field].name) for field in parent.key)

    async def _before_lock(self, ctx: OperationContext, resource: CompiledResource, key: Key) -> None:
        """Lock the parent before the child.

        Nested writes and cascades lock in that order, so the opposite order would deadlock.
        """
        row = await _none_if_missing(ctx.repo(resource.model.cls).unscoped().read(key))
        if row is not None:
            parent, parent_key = self._parent_key(resource.model, row)
            await _none_if_missing(ctx.repo(parent.cls).unscoped().lock(parent_key))

    async def _check(self, change: Change) -> None:
        """Lock the old and the new parent. With `frozen_with_parent`, raise if either is read-only."""
        ctx = change.ctx
        model = ctx.resource.model
        parent, old_key = self._parent_key(model, change.stored or change.row)
        _, new_key = self._parent_key(model, change.row)
        for key in sorted({key for key in (old_key, new_key) if None not in key}, key=repr):
            is_new = change.stored is None or key != old_key
            parents = ctx.repo(parent.cls)
            # The row's current parent may be deleted, or outside the caller's scope.
            if not (is_new and change.from_client):
                parents = parents.unscoped()
            parent_row = await _none_if_missing(parents.lock(key))
            if parent_row is None and is_new:
                raise validation_failed([(error_name(model.fields[self._fields[0]]), NO_SUCH_ROW)])
            if parent_row is not None and self._is_frozen_with_parent:
                caller = ctx.derive(
                    ctx.catalog.resources[parent.resource_id], Operation.UPDATE, ctx.principal
                )
                update = Change(ctx=caller, operation=Operation.UPDATE, stored=as_row(parent, parent_row))
                await update.run_before_validation()


async def _none_if_missing(row: Awaitable[Any]) -> Any:
    """Await a row, and return None instead of raising 404."""
    try:
        return await row
    except ApiError as error:
        if error.status_code != 404:
            raise
        return None
