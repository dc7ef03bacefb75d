"""Models that have one row in each scope, for `singleton=True`."""

from collections.abc import Iterator

from fastapi_maniflex.access.permissions import Blocked
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.model.rows import key_of
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import SINGLETON, Operation
from fastapi_maniflex.pipeline.related_access import visibility_of
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.row_store import RowStore
from fastapi_maniflex.query.query import Query, Selection
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class Singleton(Feature):
    """Makes a model's routes act on the one row in the caller's scope, which is created on first use."""

    def _install(self, registration: Registration) -> None:
        registration.extensions.stages.append(
            FeatureStage(StagePosition.FIND_ROW, find_or_create_row, for_operations(*SINGLETON))
        )
        registration.checks.append(
            lambda resource: (f"{resource.model.name}: {problem}" for problem in _problems(resource))
        )


async def find_or_create_row(ctx: OperationContext) -> None:
    """Set the context's key to that of the caller's row, and create the row if it does not exist."""
    resource = ctx.resource
    model = resource.model
    visibility = await visibility_of(ctx, resource, ctx.operation)
    query = Query(Selection(model, frozenset()), 1, count=False)

    def find(db: Executor) -> Key | None:
        rows = Reader(db, visibility, resource.limits, is_for_response=False).page(query).rows
        return key_of(model, rows[0]) if rows else None

    def find_under_lock(db: Executor) -> Key | None:
        db.dialect.advisory_lock(db.connection, f"{model.mapper.local_table} {visibility.stamps(model)}")
        return find(db)

    key = ctx.given_key or await ctx.unit.run(find) or await ctx.unit.run(find_under_lock, "write")
    if key is None:
        key = key_of(model, await RowStore(ctx, resource, scoped=True, checked=True).create({}))
    ctx.given_key = key


def _problems(resource: CompiledResource) -> Iterator[str]:
    model = resource.model
    access = resource.access
    if not resource.operations.issubset(SINGLETON):
        yield f"a singleton has only {Operation.READ} and {Operation.UPDATE}. Change operations="
    if model.view is not None:
        yield "a singleton needs a table. Drop singleton=True"
    if access.parents or access.see_all is not Blocked or access.manage_all is not Blocked:
        yield "with Through, see_all or manage_all, a singleton could have several rows. Drop that"
    for field in model.fields.values():
        if field.required and field.name not in (*resource.gate.stamped, *resource.gate.filled):
            yield f"its row is made on first use, so {field.name} needs a default. Give it one"
