"""`/job_statuses`, where callers follow their own jobs."""

from typing import Annotated, Any, get_args
from uuid import UUID

from fastapi import Query

from fastapi_maniflex.access.permissions import Authenticated, Rule, forbidden
from fastapi_maniflex.errors import hint, invalid_query, not_found, quoted
from fastapi_maniflex.jobs.records import JobStatus, Queue, Search, Status
from fastapi_maniflex.jobs.tasks import whose
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import RegistrationHost
from fastapi_maniflex.setup.actions import action_decorator


def add_routes(host: RegistrationHost, queue: Queue, admin: Rule) -> None:
    async def scope(ctx: OperationContext) -> dict[str, Any]:
        # The queue needs a connection of its own, and this request must not hold one while it waits.
        if ctx.shared.session is not None:
            ctx.unit.release_at_commit()
            await ctx.shared.commit()
        values = whose(ctx.principal)
        if admin.allows(ctx.principal):
            return {} if values["tenant_id"] is None else {"tenant_id": values["tenant_id"]}
        if values["actor_id"] is None:
            raise forbidden("job statuses need a caller with a user id")
        return values

    async def list_job_statuses(
        ctx: OperationContext,
        filter: Annotated[
            list[str], Query(description="`status:eq:dead` or `type:eq:name`.", max_length=2)
        ] = [],  # noqa: B006
        page: Annotated[int, Query(ge=1, le=1_000_000_000)] = 1,
        limit: Annotated[int, Query(ge=1)] = host.limits.default_page_size,
    ) -> list[JobStatus]:
        """The caller's jobs, newest first."""
        values, limit = {}, min(limit, host.limits.page_size)
        for each in filter:
            name, _, value = each.partition(":eq:")
            if name not in ("status", "type") or name in values or not (value and value.isprintable()):
                raise invalid_query(
                    f"jobs take one filter like status:eq:dead and one like type:eq:name, not {quoted(each)}"
                )
            if name == "status" and value not in get_args(Status):
                raise invalid_query(f"there is no status {quoted(value)}; {hint(value, get_args(Status))}")
            values[name] = value
        found, total = await queue._find(Search(values | await scope(ctx), (page - 1) * limit, limit))
        ctx.meta |= {"total": total, "page": page, "limit": limit, "pages": -(-total // limit)}
        return found

    async def read_job_status(ctx: OperationContext, id: str) -> JobStatus:
        """One of the caller's jobs."""
        values = await scope(ctx)
        try:
            found = await queue._get(UUID(id))
        except ValueError:
            found = None
        if found is None or any(getattr(found, name) != value for name, value in values.items()):
            raise not_found("JobStatus")
        return found

    options: Any = {"method": "GET", "access": Authenticated, "tags": ["Jobs"]}
    action_decorator(host.app_registration, "/job_statuses", options)(list_job_statuses)
    action_decorator(host.app_registration, "/job_statuses/{id}", options)(read_job_status)
