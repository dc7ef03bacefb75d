"""The library's own work on its own tables, outside any request."""

from collections.abc import Callable
from typing import TypeVar

from fastapi_maniflex.db.database import Database
from fastapi_maniflex.db.executor import Executor
from fastapi_maniflex.db.unit import UnitOfWork

T = TypeVar("T")


async def alone(database: Database, work: Callable[[Executor], T], *, writing: bool = True) -> T:
    """In a transaction of its own, on the primary, after waiting its turn like a request."""
    unit = UnitOfWork(database, None, "write" if writing else "read")
    try:
        # With a session, a read does not go to a replica, which may lag.
        unit.session()
        result = await unit.run(work, "write" if writing else "read")
        await unit.commit()
        return result
    finally:
        await unit.rollback()
