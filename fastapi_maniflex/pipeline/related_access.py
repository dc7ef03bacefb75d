"""Holds a request to the rules of every model that it touches, not only the one in its path."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import reduce
from operator import and_
from typing import TYPE_CHECKING, Any

from pydantic_core import to_jsonable_python
from starlette.exceptions import HTTPException

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.db.sql.scope import EVERY_ROW, UNSCOPED, AccessPath, Scope, Visibility
from fastapi_maniflex.model.locales import LocalePreference
from fastapi_maniflex.model.output.serializer import Json, Serializer
from fastapi_maniflex.model.rows import Row, as_row
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation, Sources
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.query.query import Selection, TextSearch

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context


async def authorize_query(ctx: "Context") -> None:
    """Refuse a query that reaches a model, a field or deleted rows that the caller may not read."""
    query, resources = ctx.query, ctx._call.catalog.resources
    paths = [(level.model, path) for level in query.levels() for path in level.paths(from_client=True)]
    for relation in {*query.selection.relations(), *(step for _, path in paths for step in path.relations)}:
        await authorize_relation(ctx, relation)
    for model, path in paths:
        require_readable(ctx, path.owner(model), [path.field])
    for field in (*(path.field for _, path in paths), *query.selection.extras):
        if field.sources is not None:
            await authorize_sources(ctx, field.sources)
    if query.search is not None:
        query.search = readable_search(ctx, query.search)
    if query.with_deleted:
        await authorize_deleted_rows(ctx, resources[query.model.cls])


async def authorize_deleted_rows(ctx: "Context", resource: CompiledResource) -> None:
    if resource.operations.isdisjoint((Operation.DELETE, Operation.RESTORE)):
        raise forbidden(f"deleted rows of {resource.model.name} are for callers who may delete")
    await authorize_operation(ctx, resource, Operation.DELETE)


def readable_search(ctx: "Context", search: TextSearch) -> TextSearch:
    """A search of only those fields that the caller may read."""
    model = ctx._entry.model
    concealed = concealed_in(ctx, model)
    fields = tuple(field for field in search.fields if field.name not in concealed)
    require_readable(ctx, model, () if fields else search.fields)
    return TextSearch(search.text, fields)


async def authorize_sources(ctx: "Context", sources: Sources) -> None:
    """SQL that reads a model's table is a list of that model."""
    resources = ctx._call.catalog.resources
    for model in sources.models:
        if model.cls in resources:
            await authorize_operation(ctx, resources[model.cls], Operation.LIST)
    for model, field in sources.fields:
        if model.cls in resources:
            require_readable(ctx, model, [field])


async def choose_expressions(ctx: "Context", selection: Selection) -> None:
    """Those that read what the caller may not are left out, like any field that it may not read."""
    for level in selection.levels():
        concealed, chosen = concealed_in(ctx, level.model), []
        for name, field in level.model.expressions.items():
            if field.sources is not None and level.wants(name) and name not in concealed:
                try:
                    await authorize_sources(ctx, field.sources)
                    chosen.append(field)
                except HTTPException as refusal:
                    if refusal.status_code not in (401, 403):
                        raise
        level.expressions = tuple(chosen)


async def authorize_list(ctx: "Context", resource: CompiledResource) -> "Context":
    """The caller as a model's list route would see it. Raises if that would refuse."""
    await authorize_operation(ctx, resource, Operation.LIST)
    return ctx if ctx._is(resource, Operation.LIST) else ctx._call.callers[resource, Operation.LIST]


async def authorize_relation(ctx: "Context", relation: Relation) -> None:
    resources = ctx._call.catalog.resources
    target = resources[relation.target.cls]
    operation = _reading(target, AccessPath.of(relation))
    require_route(target, operation, f"'{relation.public_name}'")
    await authorize_operation(ctx, target, operation)
    if relation.link is not None and (link := resources.get(relation.link.cls)):
        await authorize_operation(ctx, link, Operation.LIST)
        require_readable(ctx, link.model, _joining_fields(link.model, relation))
    # Which rows are related tells the value of the key between them.
    for model in (relation.source, relation.target):
        require_readable(ctx, model, _joining_fields(model, relation))


def require_route(resource: CompiledResource, operation: Operation, subject: str) -> None:
    # Leaving an operation out says that clients may not do it. No routes at all says nothing.
    if resource.operations and operation not in resource.operations:
        raise forbidden(f"{subject} needs {operation} on {resource.model.name}, which is not offered")


def _joining_fields(model: ModelSpec, relation: Relation) -> Iterator[FieldSpec]:
    for pair in relation.property.local_remote_pairs or ():
        for column in pair:
            yield from model.fields_on([column])


def require_readable(ctx: "Context", model: ModelSpec, fields: Iterable[FieldSpec]) -> None:
    if concealed := concealed_in(ctx, model):
        access = ctx._call.catalog.resources[model.cls].access
        for spec in fields:
            if spec.name in concealed:
                message = f"reading {model.name}.{spec.public_name} needs {access.readable_by[spec.name]}"
                raise access.refusal(_view(ctx, model).principal, message)


async def authorize_operation(ctx: "Context", resource: CompiledResource, operation: Operation) -> None:
    shared = ctx._call
    if not ctx._is(resource, operation) and (resource, operation) not in shared.authorized:
        shared.callers[resource, operation] = await shared.authorizer.authorize(ctx, resource, operation)
        shared.authorized.add((resource, operation))


def _reading(resource: CompiledResource, reach: AccessPath) -> Operation:
    """Following a foreign key is a read by key. Every other relation is a list."""
    lists_only = Operation.LIST in resource.operations and Operation.READ not in resource.operations
    return Operation.LIST if reach is AccessPath.LIST or lists_only else Operation.READ


def concealed_in(ctx: "Context", model: ModelSpec) -> frozenset[str]:
    access = ctx._call.catalog.resources[model.cls].access
    return (
        access.concealed_fields(_view(ctx, model))
        if access.readable_by and not ctx._call.is_system
        else frozenset()
    )


def _view(ctx: "Context", model: ModelSpec) -> "Context":
    resource, views = ctx._call.catalog.resources[model.cls], ctx._call.callers
    if resource is ctx._entry:
        return ctx
    known = views.get((resource, Operation.LIST)) or views.get((resource, Operation.READ))
    return known or ctx._as(resource, Operation.READ, resource.access.with_permissions(ctx._signed_in))


async def caller_for(ctx: "Context", resource: CompiledResource, operation: Operation) -> "Context":
    """The caller as a model's own login sees it, whatever its rules say."""
    shared = ctx._call
    if ctx._speaks_for(resource, operation):
        return ctx
    if (resource, operation) not in shared.callers:
        await shared.authorizer.authenticate(ctx, resource, operation)
    return shared.callers[resource, operation]


async def visibility_of(
    ctx: "Context",
    resource: CompiledResource,
    *operations: Operation,
    reached: Iterable[tuple[ModelSpec, AccessPath]] = (),
    written: Collection[str] = (),
) -> Visibility:
    """The caller's scopes, for statements on `resource` that also read `reached` and write `written`."""
    shared = ctx._call
    if not shared.catalog.has_scopes or shared.is_system:
        return UNSCOPED
    resources = shared.catalog.resources

    def asked_of(other: CompiledResource, reach: AccessPath) -> list[Operation]:
        if reach is not AccessPath.DIRECT:
            return [_reading(other, reach)]
        # Changing a child is changing its parent.
        return [each if other is resource or each in READING else Operation.UPDATE for each in operations]

    keys = [key for key in resource.model.references if any(spec.name in written for spec in key.fields)]
    touched = [
        (resource.model, AccessPath.DIRECT),
        *reached,
        *((key.target, AccessPath.KEY) for key in keys),
    ]
    for model, reach in touched:
        for scoped in resources[model.cls].scoped_by if model and model.cls in resources else ():
            for operation in asked_of(scoped, reach):
                if not ctx._speaks_for(scoped, operation) and (scoped, operation) not in shared.callers:
                    await shared.authorizer.authenticate(ctx, scoped, operation)

    def scope_of(model: ModelSpec, reach: AccessPath) -> Scope:
        other = resources.get(model.cls)
        if other is None or not other.access.is_scoped:
            return EVERY_ROW
        views = [
            ctx if ctx._speaks_for(other, each) else shared.callers[other, each]
            for each in asked_of(other, reach)
        ]
        return reduce(and_, [view._scope() for view in views])

    return Visibility(scope_of)


def serialize(
    selection: Selection,
    rows: Sequence[Any],
    serializer_of: Callable[[ModelSpec], Serializer],
    concealed_in: Callable[[ModelSpec], frozenset[str]],
    preference: LocalePreference,
) -> list[Json]:
    """Serialise rows and the related rows that they carry. An included row looks like a direct read."""
    model = selection.model
    rows = [row if type(row) is Row else as_row(model, row) for row in rows]
    output = serializer_of(model).dump(rows, selection.fields, concealed_in(model), preference)
    for extra in selection.extras:
        for row, json in zip(rows, output, strict=True):
            json[extra.public_name] = to_jsonable_python(row.get(extra.name), inf_nan_mode="null")
    for relation, nested in selection.includes.items():
        values = [row.get(relation.name) for row in rows]
        groups = [value or [] if relation.to_many else [value] if value else [] for value in values]
        related = iter(
            serialize(
                nested, [row for group in groups for row in group], serializer_of, concealed_in, preference
            )
        )
        for json, group in zip(output, groups, strict=True):
            members = [next(related) for _ in group]
            json[relation.public_name] = members if relation.to_many else members[0] if members else None
    return output
