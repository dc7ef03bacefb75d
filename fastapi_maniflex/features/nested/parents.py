"""Writes the parent row of a many-to-one relation."""

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.features.nested.items import NestedRelation
from fastapi_maniflex.model.rows import as_row
from fastapi_maniflex.model.spec import Key, Relation
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.row_operations import key_from_json, key_in_item
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.errors import error_location


async def write_parent(nested: NestedRelation, data: object) -> Key:
    """Create or update the parent, and return the values that the foreign key must have.

    The foreign key is also put in the body, so that the same rules apply as if the client had sent it.
    """
    ctx = nested.ctx
    relation = nested.relation
    model = relation.target
    (item,) = nested.items(data)
    with error_location(item.path):
        # Unlike a child, a parent is not part of this row, so a model with no routes stays closed to clients.
        if not nested.resource_of(model).operations:
            raise forbidden(f"{model.name} has no routes, so it cannot be written from here")
        if item.request == "delete":
            raise validation_failed([("_request", "A parent is deleted through its own route")])
        key = key_from_json(item.data, model) if item.request == "update" else key_in_item(item.data, model)
        if item.request == "upsert" and key is not None:
            try:
                await ctx.repo(model.cls).read(key)
            except ApiError as error:
                if error.status_code != 404:
                    raise
                key = None
        if item.request == "insert" or key is None:
            parent_ctx = await nested.run(model, Operation.CREATE, item=item.data)
        else:
            parent_ctx = await nested.run(model, Operation.UPDATE, key=key, item=item.data)
    row = as_row(model, parent_ctx.result)
    for local, remote in zip(relation.local, model.fields_on(relation.remote), strict=True):
        ctx.body = {name: value for name, value in ctx.body.items() if name not in local.input_names}
        ctx.body[local.input_names[0]] = row[remote.name]
    return tuple(field.codec.to_column(row[field.name]) for field in model.fields_on(relation.remote))


def require_linked(ctx: OperationContext, relation: Relation, values: Key) -> None:
    """Raise if the written row does not refer to the parent that was written for it.

    That happens when the client may not set the foreign key: it is dropped, leaving the parent unlinked.
    """
    row = {**(ctx.stored or {}), **ctx.body}
    if tuple(field.codec.to_column(row.get(field.name)) for field in relation.local) != values:
        raise validation_failed([(relation.public_name, "The server chooses this parent")])
