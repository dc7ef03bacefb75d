"""What one caller may see of one model's events: the same as of its rows."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from sqlalchemy import literal_column, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.unit_of_work import run_in_own_transaction
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.scope import AccessPath, Scope, Visibility
from fastapi_maniflex.events.event import Event
from fastapi_maniflex.feature_support import change_records
from fastapi_maniflex.model.locales import NO_PREFERENCE
from fastapi_maniflex.model.spec import ModelSpec, Reference
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.related_access import authorize_operation, concealed_in, visibility_of
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.query import Selection
from fastapi_maniflex.query.values import parse_key


@dataclass(frozen=True, eq=False, slots=True)
class Grant:
    resource: CompiledResource
    visibility: Visibility
    scope: Scope
    # The values that the scope needs, as events spell them.
    needed: dict[str, str | None]
    # The keys of a row's JSON that this caller gets.
    shown: frozenset[str]

    @classmethod
    async def of(cls, ctx: OperationContext, resource: CompiledResource) -> "Grant":
        """Raises as a request would. Events list rows and show them, so they need both rights."""
        operations = [each for each in READING if each in resource.operations]
        for operation in operations:
            await authorize_operation(ctx, resource, operation)
        ctx = ctx.shared.callers[resource, operations[0]]
        model, visibility = (
            resource.model,
            (await visibility_of(ctx, resource, *operations)).detached(resource.model),
        )
        scope, stamps, concealed = (
            visibility.scope(model, AccessPath.DIRECT),
            visibility.stamps(model),
            concealed_in(ctx, model),
        )
        shown = _shown(model, concealed)
        return cls(
            resource,
            visibility,
            scope,
            {field.name: change_records.scope_value_text(field, stamps) for field in scope.equal},
            shown,
        )

    async def data_of(self, event: Event, notes: dict[Any, Any]) -> Any:
        """The row, with more fields than `shown`. None if it is not this caller's to see."""
        model, scope, data = self.resource.model, self.scope, event.data
        if "scope" not in notes:
            notes["scope"] = json.loads(event.scopevalues or "{}")
        values = notes["scope"]
        if not isinstance(data, dict) or any(
            values.get(name) != value for name, value in self.needed.items()
        ):
            return None
        if model.deletion_mark is not None and data.get(model.deletion_mark.public_name):
            # It was deleted before this.
            return None
        if scope.condition is not None:
            return await run_in_own_transaction(
                self.resource.database, partial(self._current, event), writing=False
            )
        if parents := [each for each in scope.parents if self._conditions_on(each)]:
            return await run_in_own_transaction(
                self.resource.database, partial(self._through, event, parents, values), writing=False
            )
        return data

    def _through(self, event: Event, parents: list[Reference], values: dict[str, Any], db: Executor) -> Any:
        """The parent's key may have passed to another owner since, so the event's own data is never sent."""
        if (row := self._current(event, db)) is not None:
            return row
        if not all(self._has_parent(each, values, db) for each in parents):
            return None
        keys = {field.public_name for field in self.resource.model.key}
        return {name: value for name, value in event.data.items() if name in keys}

    def _conditions_on(self, reference: Reference) -> Sequence[Any]:
        parent = reference.target
        return self.visibility.conditions(parent, AccessPath.DIRECT, with_deleted=True) if parent else ()

    def _current(self, event: Event, db: Executor) -> Any:
        """Only the database can test a condition. It has the row as it is now, so that is what is sent."""
        model, subject = self.resource.model, event.subject or ""
        key = parse_key(model, subject.split("/", len(model.key) - 1))
        rows = Reader(db, self.visibility, self.resource.limits).rows(Selection(model), [key]).rows
        is_gone = rows and model.deletion_mark is not None and rows[0][model.deletion_mark.name]
        if not rows or (is_gone and not event.type.endswith(".deleted")):
            return None
        (row,) = self.resource.serializer.dump(rows, None, frozenset(), NO_PREFERENCE)
        return {name: value for name, value in row.items() if name in event.data}

    def _has_parent(self, reference: Reference, values: dict[str, Any], db: Executor) -> bool:
        parent, given = reference.target, [values.get(field.name) for field in reference.fields]
        if parent is None or None in given:
            return False
        same = [
            remote == field.codec.to_column(value)
            for field, remote, value in zip(reference.fields, reference.remote, given, strict=True)
        ]
        rows: Any = (
            select(literal_column("1")).select_from(parent.cls).where(*same, *self._conditions_on(reference))
        )
        return bool(db.fetch(rows, self.visibility.parameters))


@lru_cache(1_024)
def _shown(model: ModelSpec, concealed: frozenset[str]) -> frozenset[str]:
    names = {field.public_name: field.name for field in change_records.recordable_fields(model)}
    names |= {public: name for name, public in model.computed.items()}
    names |= {key: field.name for key, field in model.companions().items() if field.name in names.values()}
    return frozenset(key for key, name in names.items() if name not in concealed)
