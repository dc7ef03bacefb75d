"""Holds a request to the rules of every model that it touches, not only the one in its path."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import reduce
from operator import and_
from typing import TYPE_CHECKING, Any

from pydantic_core import to_jsonable_python
from starlette.exceptions import HTTPException

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.db.sql.scope import EVERY_ROW, UNSCOPED, Reach, Scope, Visibility
from fastapi_maniflex.model.locales import Wish
from fastapi_maniflex.model.output.serializer import Json, Serializer
from fastapi_maniflex.model.rows import Row, as_row
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation, Sources
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.pipeline.state.catalog import Entry
from fastapi_maniflex.query.query import Search, Selection

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context


async def admit_query(ctx: "Context") -> None:
    """Refuse a query that reaches a model, a field or deleted rows that the caller may not read."""
    query, entries = ctx.query, ctx._call.catalog.entries
    paths = [(level.model, path) for level in query.levels() for path in level.paths(from_client=True)]
    for relation in {*query.selection.relations(), *(step for _, path in paths for step in path.relations)}:
        await admit_relation(ctx, relation)
    for model, path in paths:
        refuse_concealed(ctx, path.owner(model), [path.field])
    for field in (*(path.field for _, path in paths), *query.selection.extras):
        if field.sources is not None:
            await admit_sources(ctx, field.sources)
    if query.search is not None:
        query.search = readable_part(ctx, query.search)
    if query.with_deleted:
        await admit_deleted(ctx, entries[query.model.cls])


async def admit_deleted(ctx: "Context", entry: Entry) -> None:
    if entry.operations.isdisjoint((Operation.DELETE, Operation.RESTORE)):
        raise forbidden(f"deleted rows of {entry.model.name} are for callers who may delete")
    await enter(ctx, entry, Operation.DELETE)


def readable_part(ctx: "Context", search: Search) -> Search:
    """A search of only those fields that the caller may read."""
    model = ctx._entry.model
    concealed = concealed_in(ctx, model)
    fields = tuple(field for field in search.fields if field.name not in concealed)
    refuse_concealed(ctx, model, () if fields else search.fields)
    return Search(search.text, fields)


async def admit_sources(ctx: "Context", sources: Sources) -> None:
    """SQL that reads a model's table is a list of that model."""
    entries = ctx._call.catalog.entries
    for model in sources.models:
        if model.cls in entries:
            await enter(ctx, entries[model.cls], Operation.LIST)
    for model, field in sources.fields:
        if model.cls in entries:
            refuse_concealed(ctx, model, [field])


async def choose_expressions(ctx: "Context", selection: Selection) -> None:
    """Those that read what the caller may not are left out, like any field that it may not read."""
    for level in selection.levels():
        concealed, chosen = concealed_in(ctx, level.model), []
        for name, field in level.model.expressions.items():
            if field.sources is not None and level.wants(name) and name not in concealed:
                try:
                    await admit_sources(ctx, field.sources)
                    chosen.append(field)
                except HTTPException as refusal:
                    if refusal.status_code not in (401, 403):
                        raise
        level.expressions = tuple(chosen)


async def entered(ctx: "Context", entry: Entry) -> "Context":
    """The caller as a model's list route would see it. Raises if that would refuse."""
    await enter(ctx, entry, Operation.LIST)
    return ctx if ctx._is(entry, Operation.LIST) else ctx._call.views[entry, Operation.LIST]


async def admit_relation(ctx: "Context", relation: Relation) -> None:
    entries = ctx._call.catalog.entries
    target = entries[relation.target.cls]
    operation = _reading(target, Reach.of(relation))
    require_offered(target, operation, f"'{relation.public_name}'")
    await enter(ctx, target, operation)
    if relation.link is not None and (link := entries.get(relation.link.cls)):
        await enter(ctx, link, Operation.LIST)
        refuse_concealed(ctx, link.model, _joining_fields(link.model, relation))
    # Which rows are related tells the value of the key between them.
    for model in (relation.source, relation.target):
        refuse_concealed(ctx, model, _joining_fields(model, relation))


def require_offered(entry: Entry, operation: Operation, subject: str) -> None:
    # Leaving an operation out says that clients may not do it. No routes at all says nothing.
    if entry.operations and operation not in entry.operations:
        raise forbidden(f"{subject} needs {operation} on {entry.model.name}, which is not offered")


def _joining_fields(model: ModelSpec, relation: Relation) -> Iterator[FieldSpec]:
    for pair in relation.property.local_remote_pairs or ():
        for column in pair:
            yield from model.fields_on([column])


def refuse_concealed(ctx: "Context", model: ModelSpec, fields: Iterable[FieldSpec]) -> None:
    if concealed := concealed_in(ctx, model):
        access = ctx._call.catalog.entries[model.cls].access
        for spec in fields:
            if spec.name in concealed:
                message = f"reading {model.name}.{spec.public_name} needs {access.readable_by[spec.name]}"
                raise access.refusal(_view(ctx, model).principal, message)


async def enter(ctx: "Context", entry: Entry, operation: Operation) -> None:
    call = ctx._call
    if not ctx._is(entry, operation) and (entry, operation) not in call.entered:
        call.views[entry, operation] = await call.doors.enter(ctx, entry, operation)
        call.entered.add((entry, operation))


def _reading(entry: Entry, reach: Reach) -> Operation:
    """Following a foreign key is a read by key. Every other relation is a list."""
    lists_only = Operation.LIST in entry.operations and Operation.READ not in entry.operations
    return Operation.LIST if reach is Reach.LIST or lists_only else Operation.READ


def concealed_in(ctx: "Context", model: ModelSpec) -> frozenset[str]:
    access = ctx._call.catalog.entries[model.cls].access
    return (
        access.concealed(_view(ctx, model)) if access.readable_by and not ctx._call.is_system else frozenset()
    )


def _view(ctx: "Context", model: ModelSpec) -> "Context":
    entry, views = ctx._call.catalog.entries[model.cls], ctx._call.views
    if entry is ctx._entry:
        return ctx
    known = views.get((entry, Operation.LIST)) or views.get((entry, Operation.READ))
    return known or ctx._as(entry, Operation.READ, entry.access.with_permissions(ctx._signed_in))


async def view_for(ctx: "Context", entry: Entry, operation: Operation) -> "Context":
    """The caller as a model's own login sees it, whatever its rules say."""
    call = ctx._call
    if ctx._speaks_for(entry, operation):
        return ctx
    if (entry, operation) not in call.views:
        await call.doors.identify(ctx, entry, operation)
    return call.views[entry, operation]


async def visibility_of(
    ctx: "Context",
    entry: Entry,
    *operations: Operation,
    reached: Iterable[tuple[ModelSpec, Reach]] = (),
    written: Collection[str] = (),
) -> Visibility:
    """The caller's scopes, for statements on `entry` that also read `reached` and write `written`."""
    call = ctx._call
    if not call.catalog.has_scopes or call.is_system:
        return UNSCOPED
    entries = call.catalog.entries

    def asked_of(other: Entry, reach: Reach) -> list[Operation]:
        if reach is not Reach.DIRECT:
            return [_reading(other, reach)]
        # Changing a child is changing its parent.
        return [each if other is entry or each in READING else Operation.UPDATE for each in operations]

    keys = [key for key in entry.model.references if any(spec.name in written for spec in key.fields)]
    touched = [
        (entry.model, Reach.DIRECT),
        *reached,
        *((key.target, Reach.KEY) for key in keys),
    ]
    for model, reach in touched:
        for scoped in entries[model.cls].scoped_by if model and model.cls in entries else ():
            for operation in asked_of(scoped, reach):
                if not ctx._speaks_for(scoped, operation) and (scoped, operation) not in call.views:
                    await call.doors.identify(ctx, scoped, operation)

    def scope_of(model: ModelSpec, reach: Reach) -> Scope:
        other = entries.get(model.cls)
        if other is None or not other.access.is_scoped:
            return EVERY_ROW
        views = [
            ctx if ctx._speaks_for(other, each) else call.views[other, each]
            for each in asked_of(other, reach)
        ]
        return reduce(and_, [view._scope() for view in views])

    return Visibility(scope_of)


def serialize(
    selection: Selection,
    rows: Sequence[Any],
    serializer_of: Callable[[ModelSpec], Serializer],
    concealed_in: Callable[[ModelSpec], frozenset[str]],
    wish: Wish,
) -> list[Json]:
    """Serialise rows and the related rows that they carry. An included row looks like a direct read."""
    model = selection.model
    rows = [row if type(row) is Row else as_row(model, row) for row in rows]
    output = serializer_of(model).dump(rows, selection.fields, concealed_in(model), wish)
    for extra in selection.extras:
        for row, json in zip(rows, output, strict=True):
            json[extra.public_name] = to_jsonable_python(row.get(extra.name), inf_nan_mode="null")
    for relation, nested in selection.includes.items():
        values = [row.get(relation.name) for row in rows]
        groups = [value or [] if relation.to_many else [value] if value else [] for value in values]
        related = iter(
            serialize(nested, [row for group in groups for row in group], serializer_of, concealed_in, wish)
        )
        for json, group in zip(output, groups, strict=True):
            members = [next(related) for _ in group]
            json[relation.public_name] = members if relation.to_many else members[0] if members else None
    return output
