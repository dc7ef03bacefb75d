"""Makes the changes that are due, each in a transaction of its own."""

import logging
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import select

from fastapi_maniflex.db.sql.scope import is_live
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.features.scheduled.plans import Schedule
from fastapi_maniflex.model.rows import detached_instance
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.row_store import RowStore
from fastapi_maniflex.query.values import key_text

logger = logging.getLogger("fastapi_maniflex")

_PAGE_ROWS = 500
_LOGGED_FAILURES = 10


@dataclass
class SweepReport:
    """How many rows a sweep changed, and how many are still due because their change failed."""

    updated: int = 0
    deleted: int = 0
    failed: int = 0


@dataclass(kw_only=True)
class Sweeper:
    """Applies a schedule to the rows that are due at `now`, and counts them in `report`."""

    transaction: Callable[[], AbstractAsyncContextManager[OperationContext]]
    now: datetime
    on_set: Callable[[Any, str], Any] | None
    on_delete: Callable[[Any], Any] | None
    report: SweepReport

    async def run(self, resource: CompiledResource, schedule: Schedule) -> None:
        seen: set[Key] = set()
        # Rows that stay due sort first in every page, so the offset skips them.
        offset = 0
        while keys := await self._due_keys(resource, schedule, offset):
            offset += len(seen.intersection(keys))
            for key in keys:
                if key not in seen:
                    seen.add(key)
                    await self._try_change(resource, schedule, key)

    async def _due_keys(self, resource: CompiledResource, schedule: Schedule, offset: int) -> list[Key]:
        order = [field.attribute for field in (schedule.time_field, *resource.model.key)]
        statement = self._select_due(schedule).order_by(*order).offset(offset).limit(_PAGE_ROWS)
        async with self.transaction() as ctx:
            unit = ctx.shared.unit(resource, "read")
            records = await unit.run(lambda db: db.fetch(statement, {}))
        return [tuple(record) for record in records]

    def _select_due(self, schedule: Schedule) -> Any:
        mark = schedule.model.deletion_mark
        live = [] if mark is None or schedule.marker.delete == "hard" else [is_live(mark)]
        key_columns = [field.attribute for field in schedule.model.key]
        return select(*key_columns).where(*schedule.due_conditions(self.now), *live)

    async def _try_change(self, resource: CompiledResource, schedule: Schedule, key: Key) -> None:
        """Change one row in its own transaction. A failure is counted, but a 503 ends the sweep."""
        try:
            async with self.transaction() as ctx:
                is_changed = await self._change(ctx, resource, schedule, key)
        except Exception as error:
            if isinstance(error, ApiError) and error.status_code == 503:
                raise
            self.report.failed += 1
            if self.report.failed <= _LOGGED_FAILURES:
                label = f"{resource.model.name}.{schedule.time_field.name}"
                logger.exception("What %s schedules failed for %r, and stays due", label, key_text(key))
            return
        self.report.updated += is_changed and schedule.target is not None
        self.report.deleted += is_changed and schedule.target is None

    async def _change(
        self, ctx: OperationContext, resource: CompiledResource, schedule: Schedule, key: Key
    ) -> bool:
        """Lock the row and make the change if it is still due. Return whether the row was changed."""
        model = resource.model
        target = schedule.target
        erase = schedule.marker.delete == "hard"
        store = RowStore(ctx, resource, scoped=False)
        operation = Operation.UPDATE if target else Operation.DELETE
        try:
            locked = await store.lock(operation, key, or_deleted=erase)
        except ApiError as error:
            if error.status_code != 404:
                raise
            return False
        # Another worker may have made the change, or a user may have postponed it.
        still_due = self._select_due(schedule).where(
            *(field.attribute == part for field, part in zip(model.key, key, strict=True))
        )
        unit = ctx.shared.unit(resource)
        if not await unit.run(lambda db: db.fetch(still_due, {}), "write"):
            return False
        if target is None:
            await store.delete(locked, erase=erase)
            if self.on_delete is not None:
                ctx.after_commit(self.on_delete, detached_instance(model, locked.row))
        else:
            row = await store.update(locked, {target.name: schedule.marker.to})
            if self.on_set is not None:
                ctx.after_commit(self.on_set, detached_instance(model, row), target.name)
        return True
