"""Transactions that belong to no request."""

from collections.abc import Callable
from typing import TypeVar

from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.session_setup import BoundSetup
from fastapi_maniflex.db.connection.unit_of_work import UnitOfWork
from fastapi_maniflex.db.errors import Intent

T = TypeVar("T")


async def run_in_own_transaction(
    database: Database,
    work: Callable[[Executor], T],
    *,
    writing: bool = True,
    setup: BoundSetup | None = None,
) -> T:
    """Run work on the library's own tables outside any request, on the primary, and commit it."""
    intent: Intent = "write" if writing else "read"
    unit = UnitOfWork(database, None, intent, setup=setup)
    try:
        # With a session, a read does not go to a replica, which may lag.
        unit.session()
        result = await unit.run(work, intent)
        await unit.commit()
        return result
    finally:
        await unit.rollback()
