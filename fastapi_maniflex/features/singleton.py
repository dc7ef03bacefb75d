"""One row for each scope, for `singleton=True`."""

from collections.abc import Iterator

from fastapi_maniflex.access.permissions import Blocked
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.operations import SINGLETON, Operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.related_access import visibility_of
from fastapi_maniflex.pipeline.state.catalog import Entry
from fastapi_maniflex.pipeline.state.extensions import Insert, on
from fastapi_maniflex.pipeline.writes.repository_backend import OwnWrites
from fastapi_maniflex.query.query import Query, Selection
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class Singleton(Feature):
    def _install(self, registration: Registration) -> None:
        registration.additions.inserts.append(
            Insert(place="authorized", stage=find_the_row, covers=on(*SINGLETON), order=2)
        )
        registration.checks.append(lambda entry: (f"{entry.model.name}: {fault}" for fault in _faults(entry)))


async def find_the_row(ctx: Context) -> None:
    entry, model = ctx._entry, ctx._entry.model
    visibility = await visibility_of(ctx, entry, ctx.operation)
    query = Query(Selection(model, frozenset()), 1, count=False)

    def find(db: Executor) -> Key | None:
        rows = Reader(db, visibility, entry.limits).page(query).rows
        return tuple(field.storage.to_column(rows[0][field.name]) for field in model.key) if rows else None

    def find_in_turn(db: Executor) -> Key | None:
        db.dialect.take_turn(db.connection, f"{model.mapper.local_table} {visibility.stamps(model)}")
        return find(db)

    key = ctx._given_key or await ctx._unit.run(find) or await ctx._unit.run(find_in_turn, "write")
    if key is None:
        row = await OwnWrites(ctx, entry, scoped=True, checked=True).create({})
        key = tuple(field.storage.to_column(row[field.name]) for field in model.key)
    ctx._given_key = key


def _faults(entry: Entry) -> Iterator[str]:
    model, access = entry.model, entry.access
    if not entry.operations.issubset(SINGLETON):
        yield f"a singleton has only {Operation.READ} and {Operation.UPDATE}. Change operations="
    if model.view is not None:
        yield "a singleton needs a table. Drop singleton=True"
    if access.parents or access.see_all is not Blocked or access.manage_all is not Blocked:
        yield "with Through, see_all or manage_all, a singleton could have several rows. Drop that"
    for field in model.fields.values():
        if field.required and field.name not in (*entry.gate.stamped, *entry.gate.filled):
            yield f"its row is made on first use, so {field.name} needs a default. Give it one"
