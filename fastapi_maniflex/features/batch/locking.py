"""Makes batches that could collide take turns, without holding up other tenants and owners."""

from typing import Any

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import visibility_of
from fastapi_maniflex.pipeline.state.operation_context import OperationContext


async def lock_scope(ctx: OperationContext, operations: set[Operation]) -> None:
    """Wait for other batches in the caller's scope, and hold them off until the transaction ends.

    The locks form a hierarchy of table, tenant and owner. A batch takes an exclusive lock on the narrowest
    level that holds all its rows, and a shared lock on each level above. So a caller who can reach every
    tenant's rows takes turns with all of them.
    """
    model = ctx.resource.model
    scopes = [
        _scope_levels(ctx, await visibility_of(ctx, ctx.resource, operation), model)
        for operation in operations
    ]
    levels = []
    for values in zip(*scopes, strict=False):
        if len(set(values)) > 1:
            break
        levels.append(values[0])
    for rule in ctx.resource.extensions.write_rules:
        if rule._locks_others:
            # Two batches can deadlock over any parents that both can reach.
            levels = levels[: _shared_depth(ctx, rule._locked_model(model))]

    def lock(db: Executor) -> None:
        subject = f"batch {db.dialect.table_identity(db.connection, model.table)}"
        for level in levels:
            db.dialect.advisory_lock(db.connection, subject, is_shared=True)
            subject += f" {level}"
        db.dialect.advisory_lock(db.connection, subject)

    await ctx.unit.run(lock, "write")


def _scope_levels(ctx: OperationContext, visibility: Visibility, model: ModelSpec) -> list[str]:
    """Return the values to which the caller is confined, widest first, up to the first that is open."""
    root = _scope_root(ctx, model)
    scope = visibility.scope(root, AccessPath.DIRECT)
    levels = []
    for field in _scope_fields(ctx, root).values():
        if field not in scope.equal:
            break
        levels.append(repr(str(scope.equal[field])))
    return levels


def _scope_fields(ctx: OperationContext, model: ModelSpec) -> dict[str, Any]:
    """Return the fields that divide a model's rows, widest first: tenant, forced fields and owner."""
    access = ctx.catalog.resources[model.resource_id].access
    fields = {
        "tenant": access.tenant,
        **{f"forced {field.name}": field for field in access.forced},
        "owner": access.owner,
    }
    return {level: field for level, field in fields.items() if field is not None}


def _scope_root(ctx: OperationContext, model: ModelSpec) -> ModelSpec:
    """Return the model whose fields say who a row belongs to: its own, or the one that `Through` leads to."""
    if not _scope_fields(ctx, model):
        for reference in ctx.catalog.resources[model.resource_id].access.parents:
            if reference.target is not None and _scope_fields(
                ctx, root := _scope_root(ctx, reference.target)
            ):
                return root
    return model


def _shared_depth(ctx: OperationContext, parent: ModelSpec | None) -> int:
    """Return how many levels of the model's scope also divide the rows of a parent model."""
    if parent is None:
        return 0
    own, parents = (list(_scope_fields(ctx, _scope_root(ctx, each))) for each in (ctx.resource.model, parent))
    depth = 0
    while depth < min(len(own), len(parents)) and own[depth] == parents[depth]:
        depth += 1
    return depth
