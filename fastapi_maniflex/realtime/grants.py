"""Applies a model's access rules to its events, so that a caller sees only what it could read as rows."""

import json
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from sqlalchemy import literal_column, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.own_transaction import run_in_own_transaction
from fastapi_maniflex.db.connection.session_tenancy import RowIsolation, row_isolation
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

# Runs a read in a session of its own, which is set up as the caller's requests are.
CallerRead = Callable[[Callable[[Executor], Any]], Awaitable[Any]]


@dataclass(frozen=True, eq=False, slots=True)
class Grant:
    """The rows and fields of one model that one caller may see in events."""

    resource: CompiledResource
    visibility: Visibility
    scope: Scope
    # The values that a row's scope fields must have, formatted as in `Event.scopevalues`.
    scope_values: dict[str, str | None]
    # The keys of a row's JSON that this caller gets.
    visible_keys: frozenset[str]
    tenant_id: str | None
    # None unless the app's session could show this caller other rows than it shows the next one.
    read_as_caller: CallerRead | None
    isolation: RowIsolation | None

    @classmethod
    async def of(
        cls, ctx: OperationContext, resource: CompiledResource, read_as_caller: CallerRead
    ) -> "Grant":
        """Authorize the caller for a model and return its grant, or raise as a request would.

        Events both list rows and show them, so the caller needs the rights to list and to read.
        """
        operations = [operation for operation in READING if operation in resource.operations]
        for operation in operations:
            await authorize_operation(ctx, resource, operation)
        ctx = ctx.shared.callers[resource, operations[0]]
        model = resource.model
        visibility = (await visibility_of(ctx, resource, *operations)).detached(model)
        scope = visibility.scope(model, AccessPath.DIRECT)
        stamps = visibility.stamps(model)
        visible_keys = _visible_keys(model, concealed_in(ctx, model))
        scope_values = {field.name: change_records.scope_value_text(field, stamps) for field in scope.equal}
        tenant_id = ctx.principal and ctx.principal.tenant_id
        unit = ctx.shared.unit(resource)
        may_differ = ctx.catalog.session_reads_request or unit.may_differ_by_caller()
        picks_engine = ctx.catalog.session_reads_request and not resource.database.is_engine(unit.bind())
        isolation = None
        if picks_engine:
            isolation = RowIsolation.OWN_TABLE
        elif may_differ:
            isolation = await unit.run(partial(row_isolation, model))
        return cls(
            resource,
            visibility,
            scope,
            scope_values,
            visible_keys,
            tenant_id=None if tenant_id is None else str(tenant_id),
            read_as_caller=read_as_caller if may_differ else None,
            isolation=isolation,
        )

    async def data_of(self, event: Event, cache: dict[Any, Any]) -> Any:
        """Return the row to send for an event, or None if the caller may not see it.

        The row may still have keys that are not in `visible_keys`. `cache` is shared by the event's clients.
        """
        model = self.resource.model
        data = event.data
        if "scope" not in cache:
            cache["scope"] = json.loads(event.scopevalues or "{}")
        values = cache["scope"]
        if not isinstance(data, dict):
            return None
        if any(values.get(name) != value for name, value in self.scope_values.items()):
            return None
        if model.deletion_mark is not None and data.get(model.deletion_mark.public_name):
            # The row was already soft-deleted before this event.
            return None
        if self.isolation is RowIsolation.OWN_TABLE and self._is_of_another_tenant(event):
            return None
        if self.isolation is not None and self.read_as_caller is not None:
            return await self.read_as_caller(partial(self._read_in_session, event))
        if self.scope.condition is not None:
            read = partial(self._read_current_row, event)
        elif parents := [reference for reference in self.scope.parents if self._parent_conditions(reference)]:
            read = partial(self._read_through_parents, event, parents, values)
        else:
            return data
        if self.read_as_caller is not None:
            return await self.read_as_caller(read)
        return await run_in_own_transaction(self.resource.database, read, writing=False)

    def _is_of_another_tenant(self, event: Event) -> bool:
        return event.tenantid is not None and event.tenantid != self.tenant_id

    def _read_in_session(self, event: Event, db: Executor) -> Any:
        """Return the data to send if only the caller's session can tell who may see the row, or None."""
        row = self._read_current_row(event, db)
        if self.tenant_id is None or event.tenantid != self.tenant_id:
            # The same key may belong to another row here. If the session finds a row, that was not deleted.
            if event.type.endswith(".deleted"):
                return None
            is_same = row is not None and all(event.data[name] == value for name, value in row.items())
            return row if is_same else None
        is_testable = self.scope.condition is None and not self.scope.parents
        if row is None and is_testable and event.type.endswith(".deleted"):
            return self._key_of(event)
        return row

    def _key_of(self, event: Event) -> dict[str, Any]:
        keys = {field.public_name for field in self.resource.model.key}
        return {name: value for name, value in event.data.items() if name in keys}

    def _read_through_parents(
        self, event: Event, parents: list[Reference], values: dict[str, Any], db: Executor
    ) -> Any:
        """Return the data to send for a row that is scoped by its parents, or None.

        That is the current row if the caller can read it, or else only its key if the caller can see its
        parents. The event's own data is never sent, because a parent's key may have passed to another owner
        since.
        """
        if (row := self._read_current_row(event, db)) is not None:
            return row
        if not all(self._has_parent(reference, values, db) for reference in parents):
            return None
        return self._key_of(event)

    def _parent_conditions(self, reference: Reference) -> Sequence[Any]:
        """Return the SQL conditions that limit which rows of a parent the caller may see."""
        parent = reference.target
        return self.visibility.conditions(parent, AccessPath.DIRECT, with_deleted=True) if parent else ()

    def _read_current_row(self, event: Event, db: Executor) -> Any:
        """Read the event's row in the caller's scope, and return it as JSON values, or None.

        Only the database can test a scope's condition. It holds the row as it is now, so that version is
        sent.
        """
        model = self.resource.model
        key = parse_key(model, (event.subject or "").split("/", len(model.key) - 1))
        rows = (
            Reader(db, self.visibility, self.resource.limits, is_for_response=False)
            .rows(Selection(model), [key])
            .rows
        )
        is_deleted = rows and model.deletion_mark is not None and rows[0][model.deletion_mark.name]
        if not rows or (is_deleted and not event.type.endswith(".deleted")):
            return None
        (row,) = self.resource.serializer.dump(rows, None, frozenset(), NO_PREFERENCE)
        return {name: value for name, value in row.items() if name in event.data}

    def _has_parent(self, reference: Reference, values: dict[str, Any], db: Executor) -> bool:
        """Return whether the parent row that the event refers to exists, and the caller may see it."""
        parent = reference.target
        foreign_key = [values.get(field.name) for field in reference.fields]
        if parent is None or None in foreign_key:
            return False
        conditions = [
            remote == field.codec.to_column(value)
            for field, remote, value in zip(reference.fields, reference.remote, foreign_key, strict=True)
        ]
        statement: Any = select(literal_column("1")).select_from(parent.cls)
        statement = statement.where(*conditions, *self._parent_conditions(reference))
        return bool(db.fetch(statement, self.visibility.parameters))


@lru_cache(1_024)
def _visible_keys(model: ModelSpec, concealed: frozenset[str]) -> frozenset[str]:
    """Return the keys of a row's JSON that an event may include, without the concealed fields."""
    names = {field.public_name: field.name for field in change_records.recordable_fields(model)}
    names |= {public: name for name, public in model.computed.items()}
    names |= {key: field.name for key, field in model.companions().items() if field.name in names.values()}
    return frozenset(key for key, name in names.items() if name not in concealed)
