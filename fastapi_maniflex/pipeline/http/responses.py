"""Turns a result into the response: computes fields, serializes rows and wraps them in the envelope."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Any

from fastapi.encoders import jsonable_encoder
from sqlalchemy.exc import SQLAlchemyError
from starlette.responses import Response

from fastapi_maniflex._compat.pydantic_json import to_json, to_jsonable_python
from fastapi_maniflex.db.read.reader import ResultPage
from fastapi_maniflex.errors import not_found
from fastapi_maniflex.model.output.serializer import Json
from fastapi_maniflex.model.rows import Row, as_row, with_loaded_relations
from fastapi_maniflex.model.spec import COUNTS_KEY, ComputedFunction, Relation
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.hooks import in_thread
from fastapi_maniflex.pipeline.http.encoding import (
    encode,
    encode_envelope,
    encode_shaped,
    in_thread_if_large,
    is_large,
    unshared,
)
from fastapi_maniflex.pipeline.http.shapes import custom_shape
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.cursors import encode_cursor
from fastapi_maniflex.query.query import Query, Selection

_SUCCESS_STATUS = {Operation.CREATE: 201, Operation.DELETE: 204}
_BODILESS = (204, 205)


async def send_result(ctx: OperationContext) -> None:
    """Set the response for the result of a list, read, create, update, delete or restore."""
    status = _success_status(ctx)
    if ctx.operation is Operation.DELETE or status in _BODILESS:
        send_result_now(ctx)
    else:
        await send_data(ctx, *await in_thread_if_large(ctx, _serialize_result, ctx), status)


def send_result_now(ctx: OperationContext) -> None:
    """Set the response for `ctx.result` without leaving the calling thread, however large it is."""
    status = _success_status(ctx)
    if status in _BODILESS:
        ctx.response = Response(status_code=status)
    elif ctx.operation is Operation.DELETE:
        body = ctx.resource.extensions.route_options[ctx.operation].get("response_body")
        json = encode(ctx, jsonable_encoder(body(ctx) if callable(body) else body))
        ctx.response = Response(json, status, media_type="application/json")
    else:
        _send_now(ctx, *_serialize_result(ctx), status)


def _success_status(ctx: OperationContext) -> int:
    options = ctx.resource.extensions.route_options
    return success_status(
        ctx.operation, {} if not options or ctx.is_internal else options.get(ctx.operation, {})
    )


def success_status(operation: Operation, options: Mapping[str, Any]) -> int:
    """Return the status of an operation's successful response, given its `RouteOptions`."""
    if "status_code" in options or "response_body" in options:
        return int(options.get("status_code", 200))
    return _SUCCESS_STATUS.get(operation, 200)


def _serialize_result(ctx: OperationContext) -> tuple[Any, dict[str, Any]]:
    """Return the data and the `meta` of the response for `ctx.result`."""
    meta = ctx.meta
    if ctx.operation is Operation.LIST:
        ctx.result = list(ctx.result or ())
        meta = page_meta(ctx.query, meta, len(ctx.result), ctx.paging.offset_param)
    elif ctx.result is None:
        raise not_found(ctx.resource.model.name)
    if isinstance(ctx.result, list | tuple):
        return serialize(ctx, ctx.query.selection, ctx.result), meta
    return serialize(ctx, ctx.query.selection, [ctx.result])[0], meta


async def send_data(ctx: OperationContext, data: Any, meta: dict[str, Any], status: int = 200) -> None:
    """Set the response to JSON values, in the model's format. Raise if it would be past the byte limit."""
    envelope = ctx.resource.extensions.envelope
    if envelope is None or ctx.is_internal or not is_large(ctx) or custom_shape(ctx, data, meta):
        await in_thread_if_large(ctx, _send_now, ctx, data, meta, status)
        return
    # The app's function runs on the event loop, and the work around it in a thread.
    meta, headers = _with_locale(ctx, meta)
    data = await in_thread(ctx, unshared, ctx, data)
    body = await in_thread(ctx, encode, ctx, envelope(ctx, data, meta))
    ctx.response = Response(body, status, headers, "application/json")


def _send_now(ctx: OperationContext, data: Any, meta: dict[str, Any], status: int) -> None:
    """Encode JSON values in the model's format and set the response, in the calling thread."""
    meta, headers = _with_locale(ctx, meta)
    envelope = ctx.resource.extensions.envelope
    if shape := custom_shape(ctx, data, meta):
        body = encode_shaped(ctx, data, shape)
        headers = shape.headers | (headers or {})
    elif envelope is None or ctx.is_internal:
        body = encode_envelope(ctx, data, meta)
    else:
        body = encode(ctx, envelope(ctx, unshared(ctx, data), meta))
    ctx.response = Response(body, status, headers, "application/json")


def _with_locale(ctx: OperationContext, meta: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str] | None]:
    """Return `meta` with the text direction, and the headers of a response that depends on the locale."""
    headers = None
    if ctx.catalog.has_locales:
        if ctx.resource.model.locales.is_rtl(ctx.locale_preference):
            meta = meta | {"_dir": "rtl"}
        if any(level.model.locales.from_header for level in ctx.query.selection.levels()):
            headers = {"Vary": "Accept-Language"}
    return meta, headers


def add_page_meta(meta: dict[str, Any], query: Query, page: ResultPage) -> None:
    """Add what the database said about a page to `meta`: its total or `has_more`, and its cursors."""
    if page.total is not None:
        meta["total"] = page.total
    if page.is_estimated:
        meta["estimated"] = True
    if page.row_number is not None:
        meta["row_number"] = page.row_number
    if page.total is None or page.is_estimated or (query.cursor is not None and query.count):
        meta["has_more"] = page.has_more
    for key, cursor in ("next_cursor", page.after), ("prev_cursor", page.before):
        if cursor is not None:
            meta[key] = encode_cursor(query.model, query.sort, cursor)


def page_meta(
    query: Query, meta: dict[str, Any], row_count: int, offset_param: str | None = None
) -> dict[str, Any]:
    """Return the whole `meta` of a list response. An `offset_param` replaces the page numbers."""
    position = {offset_param: query.offset} if offset_param else {"page": query.page}
    paging = {"limit": query.limit} if query.cursor else {**position, "limit": query.limit}
    if not query.count:
        return paging | meta
    total = meta.get("total", row_count)
    pages = {} if offset_param else {"pages": -(-total // query.limit)}
    return {"total": total, **paging, **pages, **meta}


def serialize(
    ctx: OperationContext, selection: Selection, rows: Sequence[Any], copies: int = 1
) -> list[Json]:
    """Serialize rows, and the related rows that they carry, with the fields that the caller may read.

    A related row is serialized once, and all the rows that include it share the result. `copies` is an upper
    bound on how often any one of `rows` appears in the response.
    """
    model = selection.model
    rows = [row if type(row) is Row else as_row(model, row) for row in rows]
    empty = _relations_shown_empty(selection) if selection.fills_relations else {}
    if empty:
        rows = [Row(row | {relation.name: value for relation, value in empty.items()}) for row in rows]
    serializer = ctx.catalog.resources[model.resource_id].serializer
    concealed = concealed_in(ctx, model)
    output = serializer.dump(rows, selection.fields, concealed, ctx.locale_preference, selection.schema)
    if selection.counts:
        for row, json in zip(rows, output, strict=True):
            if (counts := row.get(COUNTS_KEY)) is not None:
                json[COUNTS_KEY] = {
                    relation.public_name: counts[relation.name] for relation in selection.counts
                }
    if ctx.shared.serialized_keys is not None and output:
        included = [*map(selection.key_of, selection.includes)]
        included += [f"{COUNTS_KEY}.{relation.public_name}" for relation in selection.counts]
        ctx.shared.serialized_keys.setdefault(model, set()).update(included, *output)
    for relation, value in empty.items():
        for json in output:
            json[selection.key_of(relation)] = copy(value)
    for extra in selection.extras:
        for row, json in zip(rows, output, strict=True):
            json[extra.public_name] = to_jsonable_python(row.get(extra.name), inf_nan_mode="null")
    if copies > 1 and not is_large(ctx):
        ctx.expected_bytes += copies * len(to_json(output))
    for relation, nested in selection.includes.items():
        groups = [row.get(relation.name) or [] for row in rows]
        if not relation.to_many:
            groups = [[parent] if parent else [] for parent in groups]
        distinct = {id(row): row for group in groups for row in group}
        most_uses = sum(map(len, groups)) - len(distinct) + 1
        serialized = serialize(ctx, nested, list(distinct.values()), copies * most_uses)
        related = dict(zip(distinct, serialized, strict=True))
        key = selection.key_of(relation)
        for json, group in zip(output, groups, strict=True):
            members = [related[id(row)] for row in group]
            json[key] = members if relation.to_many else next(iter(members), None)
    return output


def _relations_shown_empty(selection: Selection) -> dict[Relation, Any]:
    """Return the empty value of each relation that the response class shows and the caller may not read."""
    schema = selection.response_schema
    shown = schema.shown_relations if schema else []
    return {
        relation: [] if relation.to_many else None for relation in shown if relation not in selection.includes
    }


async def add_computed_fields(ctx: OperationContext) -> None:
    """Run the functions behind the result's computed fields. This stage comes just before Response."""
    if ctx.row_operation is not None:
        ctx.row_operation.reached_response = True
        if ctx.row_operation.query is None:
            return
    if not ctx.catalog.has_computed_functions or ctx.result is None or ctx.operation is Operation.DELETE:
        return
    selection = ctx.query.selection
    if any(level.model.computed_functions for level in selection.levels()):
        is_list = ctx.operation is Operation.LIST
        results = ctx.result if is_list else [ctx.result]
        rows = [as_row(selection.model, result) for result in results]
        ctx.result = rows if is_list else rows[0]
        await compute_fields(ctx, selection, rows)


async def compute_fields(ctx: OperationContext, selection: Selection, rows: list[Row]) -> None:
    """Add the values of computed fields to rows and to their included rows, in place."""
    for level, level_rows in _rows_by_level(selection, rows):
        concealed = concealed_in(ctx, level.model)
        for name, computed in level.model.computed_functions.items():
            if level_rows and level.wants(name) and name not in concealed:
                batches = [level_rows] if computed.is_batch else [[row] for row in level_rows]
                # One after another: they share the request's session, which cannot do two things at once.
                for batch in batches:
                    await _compute(ctx, level, computed, batch)


def _rows_by_level(selection: Selection, rows: list[Row]) -> Iterator[tuple[Selection, list[Row]]]:
    """Yield each level of a selection with its distinct rows."""
    yield selection, rows
    for relation, nested in selection.includes.items():
        related: dict[int, Row] = {}
        for row in rows:
            if value := row.get(relation.name):
                members = value if relation.to_many else [value]
                group = [as_row(nested.model, member) for member in members]
                row[relation.name] = group if relation.to_many else group[0]
                related |= {id(member): member for member in group}
        yield from _rows_by_level(nested, list(related.values()))


async def _compute(
    ctx: OperationContext, level: Selection, computed: ComputedFunction, rows: Sequence[Row]
) -> None:
    """Call one computed field's function. If it fails, log that and leave the field out."""
    try:
        whole = list(map(with_loaded_relations, rows))
        values: Any = await computed.function(ctx, whole if computed.is_batch else whole[0])
        if not computed.is_batch:
            values = [values]
        elif not isinstance(values, list | tuple) or len(values) != len(rows):
            raise ValueError(f"It was given {len(rows)} rows, and must return a list of as many values")
        dumped = [computed.to_json(value) for value in values]
    except Exception as error:
        if isinstance(error, SQLAlchemyError) or isinstance(error.__cause__, SQLAlchemyError):
            if ctx.unit.is_writing:
                # The error may have aborted the write's transaction.
                raise
            await ctx.unit.restart_read()
        if computed.name not in level.restricted:
            ctx.logger.exception("%s.%s failed and is left out of the reply", level.model.name, computed.name)
        return
    for row, value in zip(rows, dumped, strict=True):
        row[computed.name] = value
