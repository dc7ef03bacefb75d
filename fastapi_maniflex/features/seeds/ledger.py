"""The table of the seeds that have run. Its rows are also the locks that workers wait on.

This is a stored format, version 1.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from itertools import count

from sqlalchemy import Column, DateTime, MetaData, String, Table, insert, inspect, select

from fastapi_maniflex.db.connection.engines import NO_TIMEOUTS
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.own_transaction import run_in_own_transaction
from fastapi_maniflex.db.errors import BUSY
from fastapi_maniflex.errors import ApiError, ConfigurationError
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.pipeline.runner import standalone
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import Authorizer, OperationContext, RequestState

logger = logging.getLogger("fastapi_maniflex")

_PAUSE_SECONDS = 0.05

LEDGER = Table(
    "maniflex_seeds",
    MetaData(),
    Column("table_name", String, primary_key=True),
    Column("name", String, primary_key=True),
    Column("seeded_at", DateTime(timezone=True), nullable=False),
)


@asynccontextmanager
async def claim_seed(
    catalog: Catalog, resource: CompiledResource, authorizer: Authorizer, name: str, label: str
) -> AsyncIterator[OperationContext | None]:
    """Open a system transaction that records the seed, and yield its context. Yield None if it has run."""
    key = {"table_name": str(resource.model.mapper.local_table), "name": name}
    setup = catalog.session_setup.for_principal(None) if catalog.session_setup else None
    is_recorded = partial(
        run_in_own_transaction, resource.database, partial(_is_recorded, key), writing=False, setup=setup
    )
    for attempt in count():
        async with AsyncExitStack() as stack:
            ctx = None
            try:
                if not await is_recorded():
                    transaction = _seed_transaction(catalog, resource, authorizer, key)
                    ctx = await stack.enter_async_context(transaction)
            except ApiError as error:
                if error.message == BUSY:
                    # Keep waiting: the lock timeout suits requests, and another worker's seed may be slow.
                    if not attempt:
                        logger.info("%s waits for another worker", label)
                    await asyncio.sleep(_PAUSE_SECONDS)
                    continue
                if error.status_code != 409 or not await is_recorded():
                    raise
            yield ctx
            return


@asynccontextmanager
async def _seed_transaction(
    catalog: Catalog, resource: CompiledResource, authorizer: Authorizer, key: dict[str, str]
) -> AsyncIterator[OperationContext]:
    async with standalone(RequestState(catalog=catalog, authorizer=authorizer), resource, None) as ctx:
        await ctx.unit.run(partial(_record, key), "write")
        yield ctx


def _is_recorded(key: dict[str, str], db: Executor) -> bool:
    if not inspect(db.connection).has_table(LEDGER.name):
        raise ConfigurationError(
            f"the table {LEDGER.name} is missing. Make a revision with alembic revision --autogenerate "
            "and upgrade, or pass auto_migrate=True"
        )
    return db.connection.execute(select(LEDGER.c.name).filter_by(**key)).first() is not None


def _record(key: dict[str, str], db: Executor) -> None:
    """Insert the seed's record. A second insert waits for the first one's outcome, at any isolation level."""
    if db.dialect.has_pg_catalog:
        for command in NO_TIMEOUTS.split("; "):
            db.connection.exec_driver_sql(command)
    db.connection.execute(insert(LEDGER), {**key, "seeded_at": utc_now()})
