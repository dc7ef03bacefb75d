"""The `/job_statuses` routes, where callers follow their own jobs."""

from typing import Annotated, Any, get_args
from uuid import UUID

from fastapi import Query

from fastapi_maniflex.access.permissions import Authenticated, Rule, forbidden
from fastapi_maniflex.errors import hint, invalid_query, not_found, quoted
from fastapi_maniflex.jobs.records import JobSearch, JobStatus, Queue, Status
from fastapi_maniflex.jobs.tasks import owner_ids
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import RegistrationHost
from fastapi_maniflex.setup.actions import action_decorator


def add_routes(host: RegistrationHost, queue: Queue, admin: Rule) -> None:
    async def scope(ctx: OperationContext) -> dict[str, Any]:
        """Return the field values that a job must have for this caller to see it."""
        # The queue needs a connection of its own, and this request must not hold one while it waits.
        if ctx.shared.session is not None:
            ctx.unit.release_at_commit()
            await ctx.shared.commit()
        values = owner_ids(ctx.principal)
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
        limit = min(limit, host.limits.page_size)
        values = {}
        for term in filter:
            name, _, value = term.partition(":eq:")
            if name not in ("status", "type") or name in values or not (value and value.isprintable()):
                raise invalid_query(
                    f"jobs take one filter like status:eq:dead and one like type:eq:name, not {quoted(term)}"
                )
            if name == "status" and value not in get_args(Status):
                raise invalid_query(f"there is no status {quoted(value)}; {hint(value, get_args(Status))}")
            values[name] = value
        statuses, total = await queue._find(
            JobSearch(values | await scope(ctx), (page - 1) * limit, limit, ctx.principal)
        )
        ctx.meta |= {"total": total, "page": page, "limit": limit, "pages": -(-total // limit)}
        return statuses

    async def read_job_status(ctx: OperationContext, id: str) -> JobStatus:
        """One of the caller's jobs."""
        values = await scope(ctx)
        try:
            status = await queue._get(UUID(id), ctx.principal)
        except ValueError:
            status = None
        if status is None or any(getattr(status, name) != value for name, value in values.items()):
            raise not_found("JobStatus")
        return status

    options: Any = {"method": "GET", "access": Authenticated, "tags": ["Jobs"]}
    action_decorator(host.app_registration, "/job_statuses", options)(list_job_statuses)
    action_decorator(host.app_registration, "/job_statuses/{id}", options)(read_job_status)
