"""Recomputes every rollup, for rows that are older than it or were written past the library."""

from typing import Any

from fastapi_maniflex.features.rollups import Rollup
from fastapi_maniflex.features.rollups.summaries import Summaries
from fastapi_maniflex.model.rows import key_of
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.row_store import RowStore
from fastapi_maniflex.query.query import Cursor, Query, Selection
from fastapi_maniflex.routing.registration import RegistrationHost

# Each batch is one transaction, which holds its parents' locks until it ends.
_BATCH_ROWS = 200


async def backfill_rollups(host: RegistrationHost) -> int:
    """Bring every rollup of every live row up to date. Return how many rows were updated."""
    setup = host.session_setup
    tenants = [None] if setup is None or setup.tenants is None else await setup.tenant_ids()
    changed = 0
    for registration in host.registrations.values():
        for summaries in registration.feature_options.get(Rollup, {}).values():
            for tenant in tenants:
                changed += await _backfill(host, summaries, tenant)
    return changed


async def _backfill(host: RegistrationHost, summaries: Summaries, tenant: Any) -> int:
    changed = 0
    cursor: Cursor | None = Cursor()
    while cursor is not None:
        async with host.transaction(None, tenant=tenant) as ctx:
            keys, cursor = await _parents_at(ctx, summaries, cursor)
            changed += await summaries.refresh(ctx, keys)
    return changed


async def _parents_at(
    ctx: OperationContext, summaries: Summaries, cursor: Cursor
) -> tuple[list[Key], Cursor | None]:
    """Return the keys of the next batch of parents, and the cursor after them if there are more."""
    store = RowStore(ctx, ctx.catalog.resource(summaries.parent), scoped=False)
    model = store.resource.model
    query = Query(Selection(model, frozenset()), _BATCH_ROWS, count=False, cursor=cursor)
    page = await store.read(Operation.LIST, query, lambda reader: reader.page(query))
    return [key_of(model, row) for row in page.rows], page.after
