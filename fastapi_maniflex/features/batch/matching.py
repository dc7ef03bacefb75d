"""Updates or deletes the rows that match a filter."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from copy import deepcopy
from functools import partial
from typing import Any

from sqlalchemy import select
from starlette.responses import Response

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.key_lists import with_row_locks
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.db.sql.where import query_conditions, query_parameters, scope_shape
from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.features.batch.locking import lock_scope
from fastapi_maniflex.features.batch.writing import write_all
from fastapi_maniflex.features.nested.counting import NestedRowCounter
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.http.responses import send_data, serialize
from fastapi_maniflex.pipeline.http.shapes import META_HEADERS
from fastapi_maniflex.pipeline.related_access import (
    authorize_list,
    authorize_query,
    concealed_in,
    require_route,
    visibility_of,
)
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation
from fastapi_maniflex.pipeline.steps import field_resolver
from fastapi_maniflex.query.conditions import ALWAYS, NEVER
from fastapi_maniflex.query.filters import check_filter_limits
from fastapi_maniflex.query.query import Query, Selection
from fastapi_maniflex.query.values import key_text
from fastapi_maniflex.query.where import parse_where


async def write_matching(ctx: OperationContext, body: dict[str, Any], operation: Operation) -> None:
    """Run an update or a delete for each row that the body's `where` matches, or for none."""
    resource = ctx.resource
    is_update = operation is Operation.UPDATE
    _check_body(body, is_update=is_update)
    query = await _authorized_query(ctx, body["where"])
    reached = list(reached_in_all(query))
    visibility = await visibility_of(ctx, resource, operation, Operation.LIST, reached=reached)
    keys = await _lock_matching(ctx, query, visibility, operation)
    rows = [RowOperation(resource=resource, operation=operation, key=key) for key in keys]
    if is_update:
        counter = NestedRowCounter(ctx)
        for row in rows:
            counter.add(resource.model, body["set"], "set.")
            row.item = deepcopy(body["set"])
            row.query = ctx.query
    is_dry_run = body.get("dry_run", False)
    doomed = await _shown_keys(ctx, keys, visibility) if is_dry_run and not is_update else []
    ctx.result = await write_all(ctx, rows, partial(_name_failing_row, ctx, keys))
    ctx.meta |= {"total": len(keys), "dry_run": is_dry_run}
    # A dry run has written every row. Marking the transaction as failed rolls them back.
    ctx.shared.failed |= is_dry_run
    if is_update:
        return
    if is_dry_run:
        await send_data(ctx, doomed, ctx.meta)
    else:
        ctx.response = Response(status_code=204, headers={META_HEADERS["total"]: str(len(keys))})


def _check_body(body: dict[str, Any], *, is_update: bool) -> None:
    allowed = ("where", "set", "dry_run") if is_update else ("where", "dry_run")
    message = f"A batch by filter has only the keys {', '.join(allowed)}"
    problems = [(key[:60], message) for key in body if key not in allowed]
    if not isinstance(body.get("where"), dict):
        problems.append(("where", "Input should be an object that says which rows to write"))
    if is_update and not (isinstance(body.get("set"), dict) and body["set"]):
        problems.append(("set", "Input should be an object with the fields to change"))
    if not isinstance(body.get("dry_run", False), bool):
        problems.append(("dry_run", "Input should be true or false"))
    if problems:
        raise validation_failed(problems)


async def _authorized_query(ctx: OperationContext, where: Any) -> Query:
    """Parse the filter, and check it as a list's. Which rows it matches tells what they contain."""
    resource = ctx.resource
    require_route(resource, Operation.LIST, "a batch by filter")
    caller = await authorize_list(ctx, resource)
    condition = parse_where(field_resolver(ctx), where)
    if condition is ALWAYS or condition is NEVER:
        raise validation_failed([("where", "The filter is empty. Name at least one field or relation")])
    query = Query(Selection(resource.model), resource.limits.batch_rows, filters=[(condition,)])
    check_filter_limits(query.filters, resource.limits)
    lister = caller.derive(resource, Operation.LIST, caller.principal)
    lister.authenticated_as = caller.authenticated_as
    lister.query = query
    await authorize_query(lister)
    return query


async def _lock_matching(
    ctx: OperationContext, query: Query, visibility: Visibility, operation: Operation
) -> list[Key]:
    """Lock the matching rows and return their keys. Raise if there are more than a batch may have."""
    model = query.model

    def find(db: Executor, *, lock: bool) -> list[Key]:
        scope_shape(query, visibility)
        conditions, _ = query_conditions(query, None, visibility, db.dialect)
        rows = select(*(field.attribute for field in model.key)).select_from(model.cls).where(*conditions)
        if lock:
            rows = with_row_locks(rows, model, deleting=operation is Operation.DELETE)
        records = db.fetch(rows.limit(query.limit + 1), query_parameters(query, visibility, db.dialect))
        if len(records) > query.limit:
            message = f"More than {query.limit} rows match, which is the most that a batch may have"
            raise validation_failed([("where", message)])
        return [tuple(record) for record in records]

    if rules := [rule for rule in ctx.resource.extensions.write_rules if rule._locks_others]:
        # Every other write locks a row's parent before the row, so this one must too.
        await lock_scope(ctx, {operation})
        for key in await ctx.unit.run(partial(find, lock=False), "write"):
            for rule in rules:
                await rule._before_lock(ctx, ctx.resource, key)

    def find_and_check(db: Executor) -> list[Key]:
        locked = find(db, lock=True)
        # A row may have changed while this waited for its lock.
        still_matching = set(find(db, lock=False))
        return [key for key in locked if key in still_matching]

    return await ctx.unit.run(find_and_check, "write")


async def _shown_keys(ctx: OperationContext, keys: list[Key], visibility: Visibility) -> list[Any]:
    """Return the JSON of the rows with these keys, with their key fields only."""
    model = ctx.resource.model
    selection = Selection(model, frozenset(field.name for field in model.key))
    limits = ctx.resource.limits
    page = await ctx.unit.run(lambda db: Reader(db, visibility, limits).rows(selection, keys), "write")
    return serialize(ctx, selection, page.rows)


@asynccontextmanager
async def _name_failing_row(ctx: OperationContext, keys: list[Key], index: int) -> AsyncIterator[None]:
    """Say in an error which row it is about, since the client did not list the rows."""
    model = ctx.resource.model
    try:
        yield
    except ApiError as error:
        concealed = concealed_in(ctx, model)
        if all(field.readable and field.name not in concealed for field in model.key):
            error.detail = error.message = f"{error.message} (in {model.name} {key_text(keys[index])})"
        raise
