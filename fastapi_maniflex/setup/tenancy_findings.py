"""Start-up checks for an app that keeps tenants apart in its own session."""

import asyncio
from collections.abc import Collection, Iterator
from functools import partial

from sqlalchemy.exc import SQLAlchemyError

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.access.session_setup import SetupFunctions
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.own_transaction import run_in_own_transaction
from fastapi_maniflex.db.connection.session_tenancy import TableTenancy, inspect_tables
from fastapi_maniflex.db.missing_tables import missing_tables, warn_about_missing_tables
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.setup.findings import Finding, logger

SESSION_SETUP = "session-setup"

_FIX = "Set each transaction up with mfx.use(SessionSetup(function, tenants=...))"
_CONNECT_SECONDS = 5
# Start-up must not take longer with every tenant.
_CHECKED_TENANTS = 50


def bypassed_session(background_work: Collection[str], catalog: Catalog) -> Iterator[Finding]:
    """Yield a finding if the `session=` dependency depends on the caller, and background work has none."""
    if background_work and catalog.session_reads_request and catalog.session_setup is None:
        problem = (
            f"The session= dependency depends on the caller, and {_listed(background_work)} run without it"
        )
        yield Finding(SESSION_SETUP, f"{problem}. {_FIX}")


async def bypassed_in_database(
    background_work: Collection[str], catalog: Catalog, databases: Collection[Database]
) -> list[Finding]:
    """Return findings about row-level security and tenants' schemas that background work would miss.

    This connects, but only to PostgreSQL, and only for an app with background work and no `tenants=`.
    """
    setup = catalog.session_setup
    if not background_work or (setup is not None and setup.tenants is not None):
        return []
    tables: dict[str, TableTenancy] = {}
    for database in databases:
        tables |= await _inspect_models(database)
    findings = []
    work = _listed(background_work)
    secured = ", ".join(name for name, table in tables.items() if table.has_row_security)
    if secured and setup is None:
        problem = f"Row-level security is on for {secured}, and {work} run without a caller's settings"
        findings.append(Finding(SESSION_SETUP, f"{problem}. {_FIX}"))
    copied = ", ".join(name for name, table in tables.items() if table.is_in_other_schemas)
    if copied and setup is not None:
        problem = f"Other schemas have the table {copied}, and {work} do not visit them"
        findings.append(Finding(SESSION_SETUP, f"{problem}. Pass tenants= to SessionSetup"))
    return findings


async def _inspect_models(database: Database) -> dict[str, TableTenancy]:
    if database.engine is None or not get_dialect(database.engine.dialect.name).has_pg_catalog:
        return {}
    models = database.models_by_table
    tables = {name: model.table for name, model in models.items() if model.view is None}
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            found = await database.connect(partial(inspect_tables, tables=tables.values()))
    except (SQLAlchemyError, OSError) as error:
        # An app may start while its database is down.
        logger.warning("The tables could not be checked for row-level security: %s", type(error).__name__)
        return {}
    return dict(zip(tables, found, strict=True))


async def report_tenants_missing_tables(database: Database, setup: SetupFunctions) -> None:
    """Warn about each tenant whose session does not find one of the library's tables."""
    if database.engine is None or not database.schema.metadata.tables:
        return
    try:
        for tenant in (await setup.tenant_ids())[:_CHECKED_TENANTS]:
            names = await run_in_own_transaction(
                database,
                lambda db: missing_tables(db.connection, database.schema),
                writing=False,
                setup=setup.for_principal(Principal(tenant_id=tenant)),
            )
            warn_about_missing_tables(names, f"The tenant {tenant!r}")
    except Exception as error:
        # The app's functions may need a table that it has yet to create.
        logger.warning("The tenants' tables could not be checked: %s", type(error).__name__)


def _listed(background_work: Collection[str]) -> str:
    return " and ".join(sorted(background_work))
