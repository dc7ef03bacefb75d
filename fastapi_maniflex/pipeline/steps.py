"""What the five steps after Auth do unless they are replaced."""

from dataclasses import replace
from functools import partial
from typing import Any

from pydantic_core import to_json
from starlette.responses import Response

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader, ResultPage, WriteResult
from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.db.write.cascades import CascadedRow
from fastapi_maniflex.db.write.writer import LockedRow, Writer
from fastapi_maniflex.errors import hint, not_found, validation_failed
from fastapi_maniflex.model.rows import Row, as_row
from fastapi_maniflex.operations import READING, WITH_BODY, Operation, Step
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.guards import extend_subrequest_query, reject_forbidden_fields
from fastapi_maniflex.pipeline.http.body import read_json
from fastapi_maniflex.pipeline.http.forms import is_multipart
from fastapi_maniflex.pipeline.http.subrequests import SUBREQUEST_KEY, subrequest_options
from fastapi_maniflex.pipeline.related_access import concealed_in, visibility_of
from fastapi_maniflex.pipeline.state.transaction import INTENTS
from fastapi_maniflex.pipeline.writes.row_write import account_for
from fastapi_maniflex.query.cursors import encode_cursor
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.parse import parse_query
from fastapi_maniflex.query.query import Query


def field_resolver(ctx: Context) -> FieldResolver:
    return FieldResolver(ctx._entry.model, ctx._entry.limits, ctx._wish)


async def deserialize(ctx: Context) -> None:
    shared = ctx._call
    if (part := ctx._part) is not None:
        ctx.body = dict(part.item)
        ctx.query = ctx.query if part.query is None else replace(part.query, filters=ctx.query.filters)
        return
    if not shared.parses_query:
        return
    if ctx.request.scope["query_string"] or ctx._entry.model.default_order or shared.catalog.has_locales:
        parsed = parse_query(
            field_resolver(ctx),
            ctx.request.query_params.multi_items(),
            listing=ctx.operation is Operation.LIST,
            declared=shared.declared_parameters,
        )
        # An earlier hook may have narrowed the list already.
        parsed.filters += ctx.query.filters
        ctx.query = parsed
    if SUBREQUEST_KEY in ctx.request.scope:
        await extend_subrequest_query(ctx)
    if (
        ctx.operation in WITH_BODY
        and (form_body := ctx._entry.extensions.form_body)
        and is_multipart(ctx.request)
    ):
        ctx.body = await form_body(ctx)
    elif ctx.operation in WITH_BODY:
        body = await read_json(ctx.request, ctx._entry.limits)
        if not isinstance(body, dict):
            raise validation_failed([("", "The body should be a JSON object")])
        ctx.body = body


async def validate(ctx: Context) -> None:
    resource = ctx._entry
    if ctx.operation in READING:
        return
    visibility = await visibility_of(ctx, resource, ctx.operation)
    if ctx.operation is Operation.CREATE:
        ctx.body |= visibility.stamps(resource.model)
    else:
        await lock(ctx, visibility)
    if ctx.operation in WITH_BODY:
        reject_forbidden_fields(ctx)
        ctx.body = resource.gate.validate(
            ctx.body,
            stored=ctx.stored,
            dialect=ctx._unit.dialect.name,
            preference=ctx._wish,
            concealed_in=partial(concealed_in, ctx),
        )


async def lock(ctx: Context, visibility: Visibility) -> None:
    if ctx._locked is None:
        await ctx._unit.run(lambda db: _locked(ctx, Writer(db, visibility, ctx._entry.gate)), "write")


async def service(ctx: Context) -> None:
    """The place for the app's own logic. It does nothing by itself."""


async def visibility_for_db(ctx: Context) -> Visibility:
    operations = (ctx._governing, Operation.DELETE) if ctx.query.with_deleted else (ctx._governing,)
    return await visibility_of(
        ctx, ctx._entry, *operations, reached=reached_in_all(ctx.query), written=ctx.body
    )


def reject_hook_filters(ctx: Context) -> None:
    if ctx.query.filters and ctx._has_key and not all(group[0].from_client for group in ctx.query.filters):
        # Passing over it would serve a row that the hook meant to keep back.
        raise TypeError(
            "ctx.query.where narrows lists only. Give its hook operations=[Operation.LIST], "
            "or use scope= for a condition that holds everywhere"
        )


async def db(ctx: Context) -> None:
    reject_hook_filters(ctx)
    visibility = await visibility_for_db(ctx)
    affected: list[CascadedRow] = []
    found = await ctx._unit.run(lambda db: _execute(ctx, db, visibility, affected), INTENTS[ctx.operation])
    if affected:
        await account_for(ctx, affected)
    if ctx.operation is Operation.LIST:
        ctx.result = found.rows
        add_page_meta(ctx.meta, ctx.query, found)
    else:
        ctx.result = found.rows[0]
    if found.truncated:
        ctx.meta["truncated"] = found.truncated


def add_page_meta(meta: dict[str, Any], query: Query, found: ResultPage) -> None:
    meta |= {"has_more": found.has_more} if found.total is None else {"total": found.total}
    for key, cursor in ("next_cursor", found.after), ("prev_cursor", found.before):
        if cursor is not None:
            meta[key] = encode_cursor(query.model, query.sort, cursor)


def page_meta(query: Query, meta: dict[str, Any], rows: int) -> dict[str, Any]:
    total, limit = meta.get("total", rows), query.limit
    paging = {"limit": limit} if query.cursor else {"page": query.page, "limit": limit}
    return ({"total": total, **paging, "pages": -(-total // limit)} if query.count else paging) | meta


async def reload_result(ctx: Context) -> None:
    """Bring a written row up to date, after more work that may have changed it."""
    model, visibility = ctx._entry.model, await visibility_for_db(ctx)
    row = as_row(model, ctx.result)
    written = WriteResult(tuple(field.codec.to_column(row[field.name]) for field in model.key))
    found = await ctx._unit.run(
        lambda db: Reader(db, visibility, ctx._entry.limits).read_back(ctx.query.selection, written)
    )
    ctx.result = found.rows[0]
    if found.truncated:
        ctx.meta["truncated"] = found.truncated


async def response(ctx: Context) -> None:
    if (action := ctx._action) is not None:
        if isinstance(ctx.result, Response):
            ctx.response = ctx.result
        elif action.status_code == 204:
            ctx.response = Response(status_code=204)
        else:
            send_data(
                ctx, await action.render(ctx) if action.render else ctx.result, ctx.meta, action.status_code
            )
        return
    if ctx.operation is Operation.DELETE:
        ctx.response = Response(status_code=204)
        return
    meta = ctx.meta
    if ctx.operation is Operation.LIST:
        ctx.result = list(ctx.result or ())
        meta = page_meta(ctx.query, meta, len(ctx.result))
    elif ctx.result is None:
        raise not_found(ctx._entry.model.name)
    send_data(ctx, ctx.serialize(ctx.result), meta, 201 if ctx.operation is Operation.CREATE else 200)


def send_data(ctx: Context, data: Any, meta: dict[str, Any], status: int = 200) -> None:
    """Answer with JSON values in the envelope."""
    headers = None
    if ctx._call.catalog.has_locales:
        if ctx._entry.model.locales.is_rtl(ctx._wish):
            meta = meta | {"_dir": "rtl"}
        if any(level.model.locales.from_header for level in ctx.query.selection.levels()):
            headers = {"Vary": "Accept-Language"}
    envelope = {"data": data, "meta": meta} if meta else {"data": data}
    if (own := ctx._entry.extensions.envelope) is not None and not (
        ctx._part or subrequest_options(ctx.request)
    ):
        envelope = own(ctx, data, meta)
    ctx.response = Response(to_json(envelope, inf_nan_mode="null"), status, headers, "application/json")


DEFAULT_STEPS = {
    Step.DESERIALIZE: deserialize,
    Step.VALIDATE: validate,
    Step.SERVICE: service,
    Step.DB: db,
    Step.RESPONSE: response,
}


def _execute(ctx: Context, db: Executor, visibility: Visibility, affected: list[CascadedRow]) -> ResultPage:
    reader = Reader(db, visibility, ctx._entry.limits)
    if ctx.operation is Operation.LIST:
        return reader.page(ctx.query)
    if ctx.operation is Operation.READ:
        return reader.row(ctx.query.selection, ctx._key())

    writer = Writer(db, visibility, ctx._entry.gate)
    if ctx.operation is Operation.CREATE:
        return reader.read_back(ctx.query.selection, writer.insert(_values(ctx)))
    locked = _locked(ctx, writer)
    if ctx.operation is Operation.DELETE:
        affected += writer.delete(locked, reader.limits)
        return ResultPage([Row(locked.row)], 1)
    if ctx.operation is Operation.RESTORE:
        affected += writer.restore(locked, reader.limits)
        return reader.read_back(ctx.query.selection, WriteResult(ctx._key()))
    return reader.read_back(ctx.query.selection, writer.update(locked, _values(ctx)))


def _locked(ctx: Context, writer: Writer) -> LockedRow:
    if ctx._locked is None:
        deleting, deleted = ctx.operation is Operation.DELETE, ctx.operation is Operation.RESTORE
        alone = ctx.operation is Operation.UPDATE and not ctx._call.runs_app_code
        ctx._locked = writer.lock(ctx._key(), deleting=deleting, deleted=deleted, alone=alone)
    return ctx._locked


def _values(ctx: Context) -> dict[str, Any]:
    model = ctx._entry.model
    for name in ctx.body.keys() - model.fields.keys() - set(ctx._unknown_keys):
        raise KeyError(
            f"A hook set ctx.body[{name!r}], which is no field of {model.name}; {hint(name, model.fields)}"
        )
    return {name: value for name, value in ctx.body.items() if name in model.fields}
