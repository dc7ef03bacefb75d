"""Applies the access rules and scopes of every model that a request touches, not only its own."""

from collections.abc import Awaitable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from operator import and_

from starlette.exceptions import HTTPException

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.db.sql.scope import EVERY_ROW, UNSCOPED, AccessPath, Scope, Visibility
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation, Sources, is_text_vector
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.query import TextSearch


async def is_allowed(check: Awaitable[object]) -> bool:
    """Run an access check, and return False if it refuses the caller. Any other error is raised."""
    try:
        await check
    except HTTPException as error:
        if error.status_code not in (401, 403):
            raise
        return False
    return True


async def authorize_query(ctx: OperationContext) -> None:
    """Reject a query that reaches a model, a field or deleted rows that the caller may not read."""
    query = ctx.query
    paths = [(level.model, path) for level in query.levels() for path in level.paths(from_client=True)]
    for relation in {*query.selection.relations(), *(step for _, path in paths for step in path.relations)}:
        await authorize_relation(ctx, relation)
    for model, path in paths:
        require_readable(ctx, path.owner(model), [path.field])
    extras = [field for level in query.selection.levels() for field in level.extras]
    for field in (*(path.field for _, path in paths), *extras):
        if field.sources is not None:
            await authorize_sources(ctx, field.sources)
    if query.search is not None:
        query.search = readable_search(ctx, query.search)
    if query.with_deleted:
        await authorize_deleted_rows(ctx, ctx.catalog.resources[query.model.resource_id])


async def authorize_operation(
    ctx: OperationContext, resource: CompiledResource, operation: Operation
) -> None:
    """Raise unless the caller would pass the Auth step of a model's own route. It runs once per request."""
    shared = ctx.shared
    if not ctx.is_for(resource, operation) and (resource, operation) not in shared.authorized:
        shared.callers[resource, operation] = await shared.authorizer.authorize(ctx, resource, operation)
        shared.authorized.add((resource, operation))


async def authorize_list(ctx: OperationContext, resource: CompiledResource) -> OperationContext:
    """Return the caller's context for a model's list route, or raise if that route would reject it."""
    await authorize_operation(ctx, resource, Operation.LIST)
    return ctx if ctx.is_for(resource, Operation.LIST) else ctx.shared.callers[resource, Operation.LIST]


async def authorize_relation(ctx: OperationContext, relation: Relation) -> None:
    """Raise unless the caller may read a relation's target, its link model and the keys between them."""
    resources = ctx.catalog.resources
    target = resources[relation.target.resource_id]
    operation = _read_operation(target, AccessPath.of(relation))
    require_route(target, operation, f"'{relation.public_name}'")
    await authorize_operation(ctx, target, operation)
    if relation.link is not None and (link := resources.get(relation.link.resource_id)):
        await authorize_operation(ctx, link, Operation.LIST)
        require_readable(ctx, link.model, _joining_fields(link.model, relation))
    # Knowing which rows are related reveals the value of the key between them.
    for model in (relation.source, relation.target):
        require_readable(ctx, model, _joining_fields(model, relation))


async def authorize_parent(ctx: OperationContext, parent: ModelSpec) -> None:
    """Raise unless the caller may read the row of another model that a foreign key refers to."""
    resource = ctx.catalog.resources[parent.resource_id]
    await authorize_operation(ctx, resource, _read_operation(resource, AccessPath.KEY))


async def authorize_sources(ctx: OperationContext, sources: Sources) -> None:
    """Raise unless the caller may list the models, and read the fields, that the app's SQL reads."""
    resources = ctx.catalog.resources
    for model in sources.models:
        if model.resource_id in resources:
            await authorize_operation(ctx, resources[model.resource_id], Operation.LIST)
    for model, field in sources.fields:
        if model.resource_id in resources:
            require_readable(ctx, model, [field])


async def authorize_deleted_rows(ctx: OperationContext, resource: CompiledResource) -> None:
    """Raise unless the caller may see soft-deleted rows, which takes the right to delete."""
    if resource.operations.isdisjoint((Operation.DELETE, Operation.RESTORE)):
        raise forbidden(f"deleted rows of {resource.model.name} are for callers who may delete")
    await authorize_operation(ctx, resource, Operation.DELETE)


def require_route(resource: CompiledResource, operation: Operation, subject: str) -> None:
    """Raise if a model has routes, but none for this operation. A model with no routes forbids nothing."""
    if resource.operations and operation not in resource.operations:
        raise forbidden(f"{subject} needs {operation} on {resource.model.name}, which is not offered")


def require_readable(ctx: OperationContext, model: ModelSpec, fields: Iterable[FieldSpec]) -> None:
    """Raise if one of these fields is concealed from the caller."""
    if concealed := concealed_in(ctx, model):
        access = ctx.catalog.resources[model.resource_id].access
        for spec in fields:
            if spec.name in concealed:
                message = f"reading {model.name}.{spec.public_name} needs {access.readable_by[spec.name]}"
                raise access.refusal(_reader_of(ctx, model).principal, message)


def concealed_in(ctx: OperationContext, model: ModelSpec) -> frozenset[str]:
    """Return the names of a model's fields that other callers may read and this one may not."""
    access = ctx.catalog.resources[model.resource_id].access
    if not access.readable_by or ctx.shared.is_system:
        return frozenset()
    return access.concealed_fields(_reader_of(ctx, model))


def readable_search(ctx: OperationContext, search: TextSearch) -> TextSearch:
    """Narrow a text search to the fields that the caller may read. Raise if that leaves none."""
    model = ctx.resource.model
    concealed = concealed_in(ctx, model)
    # A tsvector is for searching only, so responses seldom show it.
    shown = [
        field
        for field in search.fields
        if is_text_vector(field) or (field.readable and not is_masked(model, field))
    ]
    if not shown:
        raise forbidden(f"{model.name} shows none of its searchable fields")
    fields = tuple(field for field in shown if field.name not in concealed)
    if not fields:
        require_readable(ctx, model, shown)
    return replace(search, fields=fields)


async def caller_for(
    ctx: OperationContext, resource: CompiledResource, operation: Operation
) -> OperationContext:
    """Return the caller's context for another model: authenticated by it, but not checked by its rules."""
    if ctx.represents(resource, operation):
        return ctx
    if (resource, operation) not in ctx.shared.callers:
        await ctx.shared.authorizer.authenticate(ctx, resource, operation)
    return ctx.shared.callers[resource, operation]


async def visibility_of(
    ctx: OperationContext,
    resource: CompiledResource,
    *operations: Operation,
    reached: Iterable[tuple[ModelSpec, AccessPath]] = (),
    written: Collection[str] = (),
) -> Visibility:
    """Return the caller's scopes, for statements on `resource` that also read `reached` and set `written`."""
    if not (ctx.catalog.has_scopes or ctx.shared.path_scope) or ctx.shared.is_system:
        return UNSCOPED
    for caller in unknown_callers(ctx, resource, operations, reached, written):
        await caller_for(ctx, *caller)

    def scope_of(model: ModelSpec, path: AccessPath) -> Scope:
        other = ctx.catalog.resources.get(model.resource_id)
        scopes = []
        if other is not None and other.access.is_scoped:
            scopes = [
                (ctx if ctx.represents(other, operation) else ctx.shared.callers[other, operation]).scope()
                for operation in _operations_on(other, path, resource, operations)
            ]
        if ctx.shared.path_scope and path is AccessPath.DIRECT and (narrowed := ctx.path_scope(model)):
            scopes.append(narrowed)
        return reduce(and_, scopes) if scopes else EVERY_ROW

    return Visibility(scope_of)


def unknown_callers(
    ctx: OperationContext,
    resource: CompiledResource,
    operations: Sequence[Operation],
    reached: Iterable[tuple[ModelSpec, AccessPath]],
    written: Collection[str],
) -> Iterator[tuple[CompiledResource, Operation]]:
    """Yield each scoped model and operation for which `visibility_of` has yet to authenticate the caller."""
    if not ctx.catalog.has_scopes:
        return
    touched = [(resource.model, AccessPath.DIRECT), *reached]
    for reference in resource.model.references:
        if reference.target and any(spec.name in written for spec in reference.fields):
            touched.append((reference.target, AccessPath.KEY))
    for model, path in touched:
        if model.resource_id in ctx.catalog.resources:
            for scoped in ctx.catalog.resources[model.resource_id].scoped_by:
                for operation in _operations_on(scoped, path, resource, operations):
                    if not (ctx.represents(scoped, operation) or (scoped, operation) in ctx.shared.callers):
                        yield scoped, operation


def _operations_on(
    other: CompiledResource, path: AccessPath, resource: CompiledResource, operations: Sequence[Operation]
) -> list[Operation]:
    """Return the operations whose scopes on `other` apply, when `operations` on `resource` reach it."""
    if path is not AccessPath.DIRECT:
        return [_read_operation(other, path)]
    # Changing a child counts as updating the parent that it is scoped through.
    return [each if other is resource or each in READING else Operation.UPDATE for each in operations]


def _read_operation(resource: CompiledResource, path: AccessPath) -> Operation:
    """Return READ for following a foreign key, and LIST for every other relation."""
    lists_only = Operation.LIST in resource.operations and Operation.READ not in resource.operations
    return Operation.LIST if path is AccessPath.LIST or lists_only else Operation.READ


def _reader_of(ctx: OperationContext, model: ModelSpec) -> OperationContext:
    """Return the context whose principal decides which of a model's fields the caller may read."""
    resource = ctx.catalog.resources[model.resource_id]
    if resource is ctx.resource:
        return ctx
    for operation in READING:
        if known := ctx.shared.callers.get((resource, operation)):
            return known
    return ctx.derive(resource, Operation.READ, resource.access.with_permissions(ctx.authenticated_as))


def _joining_fields(model: ModelSpec, relation: Relation) -> Iterator[FieldSpec]:
    for pair in relation.property.local_remote_pairs or ():
        for column in pair:
            yield from model.fields_on([column])
