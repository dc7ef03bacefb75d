"""The default Deserialize, Validate, Service, DB and Response steps."""

from collections.abc import Awaitable, Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

from starlette.responses import Response

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader, ResultPage, WriteResult
from fastapi_maniflex.db.sql.columns import reached_by_query, reached_in_all
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.errors import hint, validation_failed
from fastapi_maniflex.model.rows import as_row, key_of
from fastapi_maniflex.operations import READING, WITH_BODY, Operation, Step
from fastapi_maniflex.pipeline.guards import extend_subrequest_query, reject_forbidden_fields
from fastapi_maniflex.pipeline.http.body import is_multipart, read_json
from fastapi_maniflex.pipeline.http.disconnects import run_read
from fastapi_maniflex.pipeline.http.responses import add_page_meta, send_data, send_result
from fastapi_maniflex.pipeline.related_access import visibility_of
from fastapi_maniflex.pipeline.state.operation_context import SUBREQUEST_KEY, OperationContext
from fastapi_maniflex.pipeline.state.transaction import INTENTS
from fastapi_maniflex.pipeline.writes.row_write import lock_row, write_of
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.paging import STANDARD_PAGING
from fastapi_maniflex.query.parse import parse_query


async def deserialize(ctx: OperationContext) -> None:
    """Parse the query string into `ctx.query`, and the body into `ctx.body`."""
    if (row := ctx.row_operation) is not None:
        ctx.body = dict(row.item)
        ctx.query = ctx.query if row.query is None else replace(row.query, filters=ctx.query.filters)
        return
    if not ctx.shared.parses_query:
        return
    resource = ctx.resource
    paging = ctx.paging
    has_defaults = resource.model.default_order or ctx.catalog.has_locales or paging is not STANDARD_PAGING
    if ctx.request.scope["query_string"] or has_defaults:
        parsed = parse_query(
            field_resolver(ctx),
            ctx.request.query_params.multi_items(),
            listing=ctx.operation is Operation.LIST,
            declared=(*ctx.shared.declared_parameters, *ctx.shared.route_parameters),
            paging=paging,
            is_typed=resource.extensions.wire.is_typed and not ctx.is_internal,
        )
        # An earlier hook may have narrowed the list already.
        parsed.filters += ctx.query.filters
        ctx.query = parsed
    if SUBREQUEST_KEY in ctx.request.scope:
        await extend_subrequest_query(ctx)
    if ctx.operation not in WITH_BODY:
        return
    if (read_form_body := ctx.resource.extensions.form_body) and is_multipart(ctx.request):
        ctx.body = await read_form_body(ctx)
    elif isinstance(body := await read_json(ctx.request, ctx.resource.limits), dict):
        ctx.body = body
    else:
        raise validation_failed([("", "The body should be a JSON object")])


async def validate(ctx: OperationContext) -> None:
    """Lock the row that a write is about, and replace `ctx.body` with the validated values."""
    if ctx.operation not in READING:
        await lock_row(ctx)
        validate_body(ctx, await write_of(ctx).visibility())


async def service(ctx: OperationContext) -> None:
    """Do nothing. This step is the place for the app's own logic."""


async def db(ctx: OperationContext) -> None:
    """Run the operation's SQL, and put the row or rows in `ctx.result`."""
    visibility = await visibility_for_db(ctx)
    if ctx.query.may_estimate and _depends_on_caller(ctx):
        # The planner's statistics cover every tenant's rows.
        ctx.query.may_estimate = False
    if ctx.operation in READING:
        await run_read(ctx, partial(execute, ctx, visibility))
    else:
        await ctx.unit.run(partial(execute, ctx, visibility), INTENTS[ctx.operation])
        write = write_of(ctx)
        counts = write.write_counts()
        await write.apply_rules_to_cascade()
        if ctx.operation is Operation.RESTORE and write.write_counts() != counts:
            # A rule of a row that came back with this one has written to it, as a rollup does.
            await reload_result(ctx)


async def response(ctx: OperationContext) -> None:
    """Turn `ctx.result` into `ctx.response`."""
    action = ctx.action_spec
    if action is None:
        await send_result(ctx)
    elif isinstance(ctx.result, Response):
        ctx.response = ctx.result
    elif action.status_code == 204:
        ctx.response = Response(status_code=204)
    else:
        await send_data(
            ctx, await action.render(ctx) if action.render else ctx.result, ctx.meta, action.status_code
        )


DEFAULT_STEPS: dict[str, Callable[[OperationContext], Awaitable[None]]] = {
    Step.DESERIALIZE: deserialize,
    Step.VALIDATE: validate,
    Step.SERVICE: service,
    Step.DB: db,
    Step.RESPONSE: response,
}


def field_resolver(ctx: OperationContext) -> FieldResolver:
    """Return the resolver for the field names that this request's client may use."""
    return FieldResolver(ctx.resource.model, ctx.resource.limits, ctx.locale_preference)


def validate_body(ctx: OperationContext, visibility: Visibility) -> None:
    if ctx.operation in WITH_BODY:
        reject_forbidden_fields(ctx)
        ctx.body = write_of(ctx).validate(ctx.body, ctx.stored, visibility)


async def visibility_for_db(ctx: OperationContext, written: Collection[str] = ()) -> Visibility:
    """Return the caller's scopes for every model that the query reads or that the body refers to."""
    operations = [ctx.governing_operation]
    if ctx.query.with_deleted:
        operations.append(Operation.DELETE)
    reached = reached_in_all(ctx.query)
    return await visibility_of(ctx, ctx.resource, *operations, reached=reached, written=written or ctx.body)


def execute(ctx: OperationContext, visibility: Visibility, db: Executor) -> None:
    """Do the synchronous work of the DB step."""
    reject_hook_filters(ctx)
    reader = Reader(db, visibility, ctx.resource.limits)
    if ctx.operation is Operation.LIST:
        page = reader.page(ctx.query)
        add_page_meta(ctx.meta, ctx.query, page)
    elif ctx.operation is Operation.READ:
        page = reader.row(ctx.query.selection, ctx.row_key())
    else:
        # A replaced Validate step has not locked the row.
        lock_in_thread(ctx, visibility, db)
        values = _field_values(ctx) if ctx.operation in WITH_BODY else {}
        page = write_of(ctx).execute(reader, ctx.locked_row, values, ctx.query.selection)
    _set_result(ctx, page)


def _depends_on_caller(ctx: OperationContext) -> bool:
    """Return whether a scope, a hook or the app's session may keep some of a list's rows from this caller."""
    models = [ctx.resource.model, *(model for model, _ in reached_by_query(ctx.query))]
    resources = [ctx.catalog.resources.get(model.resource_id) for model in models]
    is_scoped = ctx.shared.path_scope or any(each and each.access.is_scoped for each in resources)
    has_caller_session = ctx.catalog.session_reads_request or ctx.unit.may_differ_by_caller()
    return bool(is_scoped or has_caller_session or ctx.query.is_narrowed_by_app)


def lock_in_thread(ctx: OperationContext, visibility: Visibility, db: Executor) -> None:
    """Do what `lock_row` does, from inside the database's thread."""
    if ctx.locked_row is None and ctx.operation is not Operation.CREATE:
        ctx.locked_row = write_of(ctx).lock_now(visibility, ctx.row_key(), db)


async def reload_result(ctx: OperationContext) -> None:
    """Read a written row again, after more work that may have changed it."""
    resource = ctx.resource
    visibility = await visibility_for_db(ctx)
    written = WriteResult(key_of(resource.model, as_row(resource.model, ctx.result)))
    page = await ctx.unit.run(
        lambda db: Reader(db, visibility, resource.limits).read_back(ctx.query.selection, written)
    )
    _set_result(ctx, page)


def reject_hook_filters(ctx: OperationContext) -> None:
    """Raise if a hook has filtered a request for one row. Ignoring that would serve a row it held back."""
    if ctx.query.filters and ctx.has_key and ctx.query.is_narrowed_by_app:
        raise TypeError(
            "ctx.query.where narrows lists only. Give its hook operations=[Operation.LIST], "
            "or use scope= for a condition that holds everywhere"
        )


def _set_result(ctx: OperationContext, page: ResultPage) -> None:
    ctx.result = page.rows if ctx.operation is Operation.LIST else page.rows[0]
    ctx.expected_bytes = page.size
    if page.truncated:
        ctx.meta["truncated"] = page.truncated


def _field_values(ctx: OperationContext) -> dict[str, Any]:
    """Return the body without a client's unknown keys. A hook's unknown key is a bug, and raises."""
    model = ctx.resource.model
    for name in (
        ctx.body.keys() - model.fields.keys() - set(ctx.unknown_keys) - ctx.resource.gate.inputs.keys()
    ):
        raise KeyError(
            f"A hook set ctx.body[{name!r}], which is no field of {model.name}; {hint(name, model.fields)}"
        )
    return {name: value for name, value in ctx.body.items() if name in model.fields}
