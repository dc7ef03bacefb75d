"""Routes for a load balancer or an orchestrator."""

import asyncio
import logging
from collections.abc import Awaitable
from typing import TYPE_CHECKING, Any, Literal

from fastapi import APIRouter, Depends, Request, Response
from pydantic import BaseModel
from sqlalchemy import literal_column, select

from fastapi_maniflex.db.connection.deadline import Deadline
from fastapi_maniflex.db.connection.unit_of_work import UnitOfWork

if TYPE_CHECKING:
    from fastapi_maniflex.app import Maniflex

logger = logging.getLogger("fastapi_maniflex")


class ManiflexHealth(BaseModel):
    status: Literal["ok", "unavailable"]


async def _no_session() -> None:
    return None


def health_router(mfx: "Maniflex", *, timeout: float = 3) -> APIRouter:
    """`/health/live` answers while the process does. `/health` and `/health/ready` also ask each database."""
    runtime = mfx._runtime
    router = APIRouter(prefix="/health", tags=["Health"], lifespan=runtime.lifespan)
    session_dependency = runtime.session if runtime.database.engine is None else _no_session
    unavailable: dict[int | str, Any] = {503: {"model": ManiflexHealth}}
    asking: asyncio.Task[bool] | None = None

    async def ask_engines() -> bool:
        nonlocal asking
        # Probes share one question, so that a database that hangs ties up one thread.
        if asking is None or asking.done():
            asking = asyncio.create_task(
                _succeeds(asyncio.gather(*(each.ping() for each in runtime.databases)))
            )
        task = asking
        await asyncio.wait([task], timeout=timeout)
        return task.done() and task.result()

    async def ask_session(session: Any) -> None:
        deadline = Deadline(timeout)
        mapper = next(
            (each.model.mapper for each in runtime.catalog().resources.values() if not each.model.view), None
        )
        unit = UnitOfWork(runtime.database, mapper, "read", session, deadline=deadline)
        try:
            await unit.run(lambda db: db.connection.execute(select(literal_column("1"))).all())
        finally:
            await unit.rollback()
            deadline.stop()

    @router.get("/live")
    async def live() -> ManiflexHealth:
        return ManiflexHealth(status="ok")

    @router.get("", responses=unavailable, name="health")
    @router.get("/ready", responses=unavailable)
    async def ready(
        request: Request, response: Response, session: Any = Depends(session_dependency)
    ) -> ManiflexHealth:
        is_ready = (
            not runtime.is_stopping
            and await _succeeds(runtime.ready(request.app))
            and await ask_engines()
            and (session is None or await _succeeds(ask_session(session)))
        )
        response.status_code, response.headers["Cache-Control"] = 200 if is_ready else 503, "no-store"
        return ManiflexHealth(status="ok" if is_ready else "unavailable")

    return router


async def _succeeds(check: Awaitable[Any]) -> bool:
    try:
        await check
    except Exception as error:
        # The reply names nothing, since anyone may ask.
        logger.warning("The health check failed: %r", error)
        return False
    return True
