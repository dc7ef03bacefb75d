"""Serves history as the model's own reads: with its guards, its scope and its field rules."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any, Literal
from uuid import UUID

from pydantic import BaseModel, Field
from sqlalchemy import and_, literal_column, or_, select
from starlette.exceptions import HTTPException

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader, ResultPage
from fastapi_maniflex.db.sql.binding import with_values
from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.sql.scope import UNSCOPED, AccessPath, Visibility
from fastapi_maniflex.db.sql.where import Criteria, query_conditions, query_parameters, scope_shape
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.feature_support import change_records
from fastapi_maniflex.features.history.table import Ledger, link_name
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import NO_PREFERENCE
from fastapi_maniflex.model.naming import plural_name
from fastapi_maniflex.model.output.openapi_models import require_nothing
from fastapi_maniflex.model.output.serializer import Json, Serializer
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.http.responses import add_page_meta, page_meta, send_data
from fastapi_maniflex.pipeline.related_access import (
    authorize_deleted_rows,
    authorize_operation,
    concealed_in,
    visibility_of,
)
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import visibility_for_db
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.parse import parse_query
from fastapi_maniflex.query.query import Query, Sort
from fastapi_maniflex.query.values import key_text, parse_key
from fastapi_maniflex.routing.openapi import parameters
from fastapi_maniflex.routing.openapi.schemas import ManiflexPageMeta
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import ExtraRoute


class ManiflexChange(BaseModel):
    old: Any
    new: Any


class ManiflexVersion(BaseModel, json_schema_extra=require_nothing):
    id: UUID
    record_id: str = Field(description="The row's key, as in its path.")
    version: int
    operation: Literal["create", "update", "delete", "restore"]
    actor_id: str | None
    timestamp: datetime
    request_id: str | None
    diff: dict[str, ManiflexChange]
    snapshot: dict[str, Any] | None


class ManiflexVersionEnvelope(BaseModel):
    data: ManiflexVersion


class ManiflexVersionPageEnvelope(BaseModel):
    data: list[ManiflexVersion]
    meta: ManiflexPageMeta


def history_routes(registration: Registration, ledger: Ledger, exclude: Collection[str]) -> list[ExtraRoute]:
    served, model = _Served(ledger, exclude), ledger.model
    beside = f"{registration.path.rpartition('/')[0]}/{plural_name(model.name)}"
    entry_id = {
        "name": "entry_id",
        "in": "path",
        "required": True,
        "schema": {"type": "string", "format": "uuid"},
    }

    def of_list(_: ModelSpec, limits: Limits) -> list[parameters.Parameter]:
        return [*parameters.list_parameters(model, limits), *parameters.row_parameters(model, limits)]

    page: Any = {"response_model": ManiflexVersionPageEnvelope, "parameters": of_list, "parses_query": False}
    return [
        ExtraRoute(
            name="history",
            operation=Operation.READ,
            address=RoutePath("GET", has_key=True, suffix="/history"),
            parse=served.read_query,
            respond=served.of_row,
            description="Every version of this row, newest first.",
            **page,
        ),
        ExtraRoute(
            name="history_of_all",
            operation=Operation.LIST,
            address=RoutePath("GET", base=beside),
            parse=served.read_query,
            respond=served.of_all,
            description="The versions of every row, newest first.",
            **page,
        ),
        ExtraRoute(
            name="history_entry_of",
            operation=Operation.LIST,
            address=RoutePath("GET", base=beside, suffix="/{entry_id}"),
            parse=served.read_query,
            respond=served.one,
            parses_query=False,
            description="One version of a row.",
            response_model=ManiflexVersionEnvelope,
            statuses={404: "There is no such version."},
            parameters=lambda _, limits: [entry_id, *parameters.row_parameters(model, limits)],
        ),
    ]


@dataclass(frozen=True, eq=False)
class _Served:
    ledger: Ledger
    exclude: Collection[str]

    @cached_property
    def _serializer(self) -> Serializer:
        return Serializer(self.ledger.model)

    async def read_query(self, ctx: OperationContext) -> None:
        names, request = FieldResolver(self.ledger.model, ctx.resource.limits), ctx.request
        query = ctx.notes[self] = parse_query(
            names,
            request.query_params.multi_items(),
            listing="entry_id" not in request.path_params,
            declared=ctx.shared.declared_parameters,
        )
        newest = ["version"] if ctx.operation is Operation.READ else ["timestamp", "version"]
        query.sort = query.sort or [Sort(names.field(name, "sortable"), True) for name in newest]

    async def of_row(self, ctx: OperationContext) -> None:
        model, key = ctx.resource.model, ctx.row_key()
        is_its = self.ledger.table.c.record_id == key_text(key)
        found = await self._find(ctx, is_its)
        if not found.rows and not await self._is_known(ctx, is_its):
            raise not_found(model.name)
        self._send_page(ctx, found)

    async def _is_known(self, ctx: OperationContext, is_its: Any) -> bool:
        """A filter may have left nothing, or the row may be older than its history."""
        if (await self._find(ctx, is_its, query=Query(ctx.notes[self].selection, 1, count=False))).rows:
            return True
        visibility = await visibility_for_db(ctx)
        return bool(
            await ctx.unit.run(
                lambda db: Reader(db, visibility, ctx.resource.limits).row(ctx.query.selection, ctx.row_key())
            )
        )

    async def of_all(self, ctx: OperationContext) -> None:
        self._send_page(ctx, await self._find(ctx))

    async def one(self, ctx: OperationContext) -> None:
        (key,) = parse_key(self.ledger.model, [ctx.request.path_params["entry_id"]])
        if not (found := await self._find(ctx, self.ledger.table.c.id == key)).rows:
            raise not_found(self.ledger.model.name)
        send_data(ctx, self._shown(ctx, found)[0], ctx.meta)

    async def _find(self, ctx: OperationContext, *where: Any, query: Query | None = None) -> ResultPage:
        resource, asked = ctx.resource, query or ctx.notes[self]
        # The whole collection shows what a list would, and also what a read of each row would.
        operations = {ctx.operation} | ({Operation.READ} & resource.operations)
        for operation in operations:
            await authorize_operation(ctx, resource, operation)
        reached = list(reached_in_all(ctx.query))
        views = [(await visibility_of(ctx, resource, *operations, reached=reached), False)]
        try:
            await authorize_deleted_rows(ctx, resource)
            views.append(
                (await visibility_of(ctx, resource, *operations, Operation.DELETE, reached=reached), True)
            )
        except HTTPException as refusal:
            if refusal.status_code not in (401, 403):
                raise

        def read(db: Executor) -> ResultPage:
            visible = or_(*(self._visible(ctx, db, *view) for view in views))
            return Reader(db, UNSCOPED, resource.limits).page(asked, Criteria([*where, visible]))

        return await ctx.unit.run(read)

    def _visible(
        self, ctx: OperationContext, db: Executor, visibility: Visibility, with_deleted: bool
    ) -> Any:
        """The entries whose row is in scope, and among those that hooks have narrowed the list to."""
        model, table, query = (
            ctx.resource.model,
            self.ledger.table,
            replace(ctx.query, with_deleted=with_deleted),
        )
        scope_shape(query, visibility)
        conditions, _ = query_conditions(query, None, visibility, db.dialect)
        joins = [field.column == table.c[link_name(position)] for position, field in enumerate(model.key)]
        rows: Any = (
            select(literal_column("1")).select_from(model.mapper.local_table).where(*joins, *conditions)
        )
        # The two views may bind one name to different values.
        exists = with_values(rows.correlate(table).exists(), query_parameters(query, visibility, db.dialect))
        access, scope, stamps = (
            ctx.resource.access,
            visibility.scope(model, AccessPath.DIRECT),
            visibility.stamps(model),
        )
        columns = {access.owner: table.c.owner_id, access.tenant: table.c.tenant_id}
        theirs = [
            (columns[field], change_records.scope_value_text(field, stamps))
            for field in scope.equal
            if field in columns
        ]
        # An entry from before the model had a scope says nothing of it.
        present = and_(
            ~table.c.is_erased, exists, *(or_(each == value, each.is_(None)) for each, value in theirs)
        )
        # Of an erased row only the owner and the tenant are known, so no other scope can be tested.
        is_testable = (
            not (scope.parents or query.filters)
            and scope.condition is None
            and len(theirs) == len(scope.equal)
        )
        if not (with_deleted and is_testable):
            return present
        return or_(present, and_(table.c.is_erased, *(each == value for each, value in theirs)))

    def _send_page(self, ctx: OperationContext, found: ResultPage) -> None:
        query = ctx.notes[self]
        add_page_meta(ctx.meta, query, found)
        send_data(ctx, self._shown(ctx, found), page_meta(query, ctx.meta, len(found.rows)))

    def _shown(self, ctx: OperationContext, found: ResultPage) -> list[Json]:
        """A field may have become a secret, got a mask or gone since an entry was written."""
        model = ctx.resource.model
        names = {
            field.name for field in change_records.recordable_fields(model, self.exclude)
        } - concealed_in(ctx, model)
        shown = self._serializer.dump(
            found.rows, ctx.notes[self].selection.fields, frozenset(), NO_PREFERENCE
        )
        transform = ctx.resource.serializer.apply_transform
        for resource in shown:
            if diff := resource.get("diff"):
                pairs = {
                    name: {side: transform(name, value) for side, value in diff[name].items()}
                    for name in diff
                    if name in names
                }
                resource["diff"] = change_records.by_public_name(model, pairs)
            if snapshot := resource.get("snapshot"):
                resource["snapshot"] = change_records.by_public_name(
                    model, {name: transform(name, snapshot[name]) for name in snapshot if name in names}
                )
        return shown
