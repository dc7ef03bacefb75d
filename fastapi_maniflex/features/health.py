"""Health check routes, for a load balancer or an orchestrator."""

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
    """Return a router with the health check routes.

    `/health/live` succeeds while the process runs. `/health` and `/health/ready` also ping each database.
    """
    runtime = mfx._runtime
    router = APIRouter(prefix="/health", tags=["Health"], lifespan=runtime.lifespan)
    session_dependency = runtime.session if runtime.database.engine is None else _no_session
    unavailable: dict[int | str, Any] = {503: {"model": ManiflexHealth}}
    shared_ping: asyncio.Task[bool] | None = None

    async def ping_engines() -> bool:
        nonlocal shared_ping
        # Concurrent probes share one ping, so a database that hangs ties up only one thread.
        if shared_ping is None or shared_ping.done():
            pings = asyncio.gather(*(database.ping() for database in runtime.databases))
            shared_ping = asyncio.create_task(_succeeds(pings))
        task = shared_ping
        await asyncio.wait([task], timeout=timeout)
        return task.done() and task.result()

    async def ping_session(session: Any) -> None:
        deadline = Deadline(timeout)
        models = (resource.model for resource in runtime.catalog().resources.values())
        mapper = next((model.mapper for model in models if not model.view), None)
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
            and await ping_engines()
            and (session is None or await _succeeds(ping_session(session)))
        )
        response.status_code = 200 if is_ready else 503
        response.headers["Cache-Control"] = "no-store"
        return ManiflexHealth(status="ok" if is_ready else "unavailable")

    return router


async def _succeeds(check: Awaitable[Any]) -> bool:
    try:
        await check
    except Exception as error:
        # The route is public, so the error goes to the log and not into the response.
        logger.warning("The health check failed: %r", error)
        return False
    return True
