"""The history routes. They apply the model's own guards, scope and field rules for reads."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any, Literal
from uuid import UUID

from pydantic import BaseModel, Field
from sqlalchemy import and_, false, literal_column, or_, select
from starlette.exceptions import HTTPException

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader, ResultPage
from fastapi_maniflex.db.sql.binding import with_values
from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.sql.exact_text import exactly_equal
from fastapi_maniflex.db.sql.scope import UNSCOPED, AccessPath, Visibility
from fastapi_maniflex.db.sql.where import Criteria, query_conditions, query_parameters, scope_shape
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.feature_support import change_records
from fastapi_maniflex.features.history.former_fields import NOTE_KEY, FormerFields, RemovedFields
from fastapi_maniflex.features.history.links import authorize_link_changes, with_link_changes
from fastapi_maniflex.features.history.table import HistoryTable, key_column_name
from fastapi_maniflex.features.history.visibility import HistoryAccess, session_access, without_hidden_rows
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import NO_PREFERENCE
from fastapi_maniflex.model.naming import plural_name
from fastapi_maniflex.model.output.openapi_models import require_nothing
from fastapi_maniflex.model.output.serializer import Json, Serializer
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.http.disconnects import run_read
from fastapi_maniflex.pipeline.http.encoding import in_thread_if_large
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


def history_routes(
    registration: Registration, versions: HistoryTable, exclude: Collection[str], removed: RemovedFields
) -> list[ExtraRoute]:
    """Return the routes for one row's versions, for all versions, and for a single version."""
    handlers = _HistoryHandlers(versions, exclude, FormerFields(versions.table, removed))
    model = versions.model
    base_path = f"{registration.path.rpartition('/')[0]}/{plural_name(model.name)}"
    entry_id = {
        "name": "entry_id",
        "in": "path",
        "required": True,
        "schema": {"type": "string", "format": "uuid"},
    }

    def list_parameters(_: ModelSpec, limits: Limits) -> list[parameters.Parameter]:
        return [*parameters.list_parameters(model, limits), *parameters.row_parameters(model, limits)]

    list_options: Any = {
        "response_model": ManiflexVersionPageEnvelope,
        "parameters": list_parameters,
        "parses_query": False,
    }
    return [
        ExtraRoute(
            name="history",
            operation=Operation.READ,
            address=RoutePath("GET", has_key=True, suffix="/history"),
            parse=handlers.parse_query_string,
            respond=handlers.list_for_row,
            description="Every version of this row, newest first.",
            **list_options,
        ),
        ExtraRoute(
            name="history_of_all",
            operation=Operation.LIST,
            address=RoutePath("GET", base=base_path),
            parse=handlers.parse_query_string,
            respond=handlers.list_all,
            description="The versions of every row, newest first.",
            **list_options,
        ),
        ExtraRoute(
            name="history_entry_of",
            operation=Operation.LIST,
            address=RoutePath("GET", base=base_path, suffix="/{entry_id}"),
            parse=handlers.parse_query_string,
            respond=handlers.one,
            parses_query=False,
            description="One version of a row.",
            response_model=ManiflexVersionEnvelope,
            statuses={404: "There is no such version."},
            parameters=lambda _, limits: [entry_id, *parameters.row_parameters(model, limits)],
        ),
    ]


@dataclass(frozen=True, eq=False)
class _HistoryHandlers:
    """The stages of one model's history routes."""

    versions: HistoryTable
    exclude: Collection[str]
    former_fields: FormerFields

    @cached_property
    def _serializer(self) -> Serializer:
        return Serializer(self.versions.model)

    async def parse_query_string(self, ctx: OperationContext) -> None:
        """Parse the query string against the history model. The default order is newest first."""
        resolver = FieldResolver(self.versions.model, ctx.resource.limits)
        query = ctx.notes[self] = parse_query(
            resolver,
            ctx.request.query_params.multi_items(),
            listing="entry_id" not in ctx.request.path_params,
            declared=ctx.shared.declared_parameters,
        )
        default_sort = ["version"] if ctx.operation is Operation.READ else ["timestamp", "version"]
        query.sort = query.sort or [Sort(resolver.field(name, "sortable"), True) for name in default_sort]

    async def list_for_row(self, ctx: OperationContext) -> None:
        """Respond with a page of one row's versions."""
        matches_row = exactly_equal(self.versions.table.c.record_id, key_text(ctx.row_key()))
        page = await self._read_page(ctx, matches_row)
        if not page.rows and not await self._row_exists(ctx, matches_row):
            raise not_found(ctx.resource.model.name)
        await self._send_page(ctx, page)

    async def _row_exists(self, ctx: OperationContext, matches_row: Any) -> bool:
        """Return whether the caller can see the row or any version of it.

        An empty page does not tell: a filter may match nothing, or the row may be older than its history.
        """
        unfiltered = Query(ctx.notes[self].selection, 1, count=False)
        if (await self._read_page(ctx, matches_row, query=unfiltered)).rows:
            return True
        visibility = await visibility_for_db(ctx)
        row = await ctx.unit.run(
            lambda db: Reader(db, visibility, ctx.resource.limits).row(ctx.query.selection, ctx.row_key())
        )
        return bool(row)

    async def list_all(self, ctx: OperationContext) -> None:
        """Respond with a page of every row's versions."""
        await self._send_page(ctx, await self._read_page(ctx))

    async def one(self, ctx: OperationContext) -> None:
        """Respond with the version whose id is in the path."""
        (key,) = parse_key(self.versions.model, [ctx.request.path_params["entry_id"]])
        if not (page := await self._read_page(ctx, self.versions.table.c.id == key)).rows:
            raise not_found(self.versions.model.name)
        await send_data(ctx, (await self._serialize(ctx, page))[0], ctx.meta)

    async def _read_page(self, ctx: OperationContext, *where: Any, query: Query | None = None) -> ResultPage:
        """Authorize the caller, and read the versions that match `where` and that the caller may see."""
        resource = ctx.resource
        version_query = query or ctx.notes[self]
        # The history of all rows must pass the rules of list, and also those of read.
        operations = {ctx.operation} | ({Operation.READ} & resource.operations)
        for operation in operations:
            await authorize_operation(ctx, resource, operation)
        reached = list(reached_in_all(ctx.query))
        # Each visibility, and whether it covers deleted rows.
        visibilities = [(await visibility_of(ctx, resource, *operations, reached=reached), False)]
        try:
            await authorize_deleted_rows(ctx, resource)
            of_deleted = await visibility_of(ctx, resource, *operations, Operation.DELETE, reached=reached)
            visibilities.append((of_deleted, True))
        except HTTPException as error:
            if error.status_code not in (401, 403):
                raise

        is_apps_own = (
            bool(ctx.shared.session or ctx.catalog.session_setup) or not resource.database.owns_engine
        )

        def read(db: Executor) -> ResultPage:
            access = session_access(db, resource.model, self.versions, is_apps_own=is_apps_own)
            visible = or_(*(self._visible_condition(ctx, db, access, *pair) for pair in visibilities))
            page = Reader(db, UNSCOPED, resource.limits).page(version_query, Criteria([*where, visible]))
            if access is HistoryAccess.NARROWED:
                return without_hidden_rows(db, resource, self.versions, page)
            return page

        return await authorize_link_changes(ctx, await run_read(ctx, read))

    def _visible_condition(
        self,
        ctx: OperationContext,
        db: Executor,
        allowed: HistoryAccess,
        visibility: Visibility,
        with_deleted: bool,
    ) -> Any:
        """Return the SQL condition that a version's row is in scope and passes the filters added by hooks."""
        if allowed is HistoryAccess.NONE:
            return false()
        model = ctx.resource.model
        table = self.versions.table
        query = replace(ctx.query, with_deleted=with_deleted)
        scope_shape(query, visibility)
        conditions, _ = query_conditions(query, None, visibility, db.dialect)
        joins = [field.column == table.c[key_column_name(n)] for n, field in enumerate(model.key)]
        # From the class and not its table, so that the session's loader criteria apply.
        rows: Any = select(literal_column("1")).select_from(model.cls)
        rows = rows.where(*joins, *conditions)
        # Bind the values now, since the two visibilities may give one parameter different values.
        exists = with_values(rows.correlate(table).exists(), query_parameters(query, visibility, db.dialect))
        access = ctx.resource.access
        scope = visibility.scope(model, AccessPath.DIRECT)
        stamps = visibility.stamps(model)
        columns = {access.owner: table.c.owner_id, access.tenant: table.c.tenant_id}
        scope_values = [
            (columns[field], change_records.scope_value_text(field, stamps))
            for field in scope.equal
            if field in columns
        ]
        # A version from before the model had a scope has no owner or tenant.
        in_scope = [or_(exactly_equal(column, value), column.is_(None)) for column, value in scope_values]
        present = and_(~table.c.is_erased, exists, *in_scope)
        # Only the owner and the tenant of an erased row are known, so no other scope can be tested.
        is_testable = (
            allowed is HistoryAccess.ALL
            and not (scope.parents or query.filters)
            and scope.condition is None
            and len(scope_values) == len(scope.equal)
        )
        if not (with_deleted and is_testable):
            return present
        return or_(
            present,
            and_(table.c.is_erased, *(exactly_equal(column, value) for column, value in scope_values)),
        )

    async def _send_page(self, ctx: OperationContext, page: ResultPage) -> None:
        query = ctx.notes[self]
        add_page_meta(ctx.meta, query, page)
        versions = await self._serialize(ctx, page)
        await send_data(ctx, versions, page_meta(query, ctx.meta, len(page.rows)))

    async def _serialize(self, ctx: OperationContext, page: ResultPage) -> list[Json]:
        """Convert versions to JSON under the model's current field rules.

        A field may have become secret, or been masked, renamed or removed, since a version was written.
        """
        model = ctx.resource.model
        recordable = {field.name for field in change_records.recordable_fields(model, self.exclude)}
        hidden = (model.fields.keys() - recordable) | concealed_in(ctx, model)
        fields = ctx.notes[self].selection.fields
        ctx.expected_bytes = page.size
        dump = self._serializer.dump
        output = await in_thread_if_large(ctx, dump, page.rows, fields, frozenset(), NO_PREFERENCE)
        stored = {
            name for version in output for part in ("diff", "snapshot") for name in version.get(part) or ()
        }
        # The name that each stored name is shown under, in Python and in responses.
        shown: dict[str, tuple[str, str]] = {}
        for stored_name in stored - {NOTE_KEY}:
            name = await self.former_fields.successor(ctx, stored_name)
            if name is not None and name not in hidden:
                field = model.fields.get(name)
                shown[stored_name] = (name, field.public_name if field else model.alias_generator(name))
        transform = ctx.resource.serializer.apply_transform

        def visible(values: Json) -> Iterator[tuple[str, str, Any]]:
            for stored_name, value in values.items():
                if stored_name in shown:
                    name, public_name = shown[stored_name]
                    # A version that has both names is from a time when they were two fields.
                    if name == stored_name or name not in values:
                        yield name, public_name, value

        for version in output:
            if diff := version.get("diff"):
                version["diff"] = {
                    public_name: {side: transform(name, value) for side, value in change.items()}
                    for name, public_name, change in visible(diff)
                }
            if snapshot := version.get("snapshot"):
                version["snapshot"] = {
                    public_name: transform(name, value) for name, public_name, value in visible(snapshot)
                }
        return with_link_changes(output, page.rows)
