"""Writes the row that a foreign key is to name."""

from fastapi_maniflex.access.permissions import forbidden
from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.features.nested.items import Parent
from fastapi_maniflex.model.rows import as_row
from fastapi_maniflex.model.spec import Key, Relation
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.row_operations import key_from_json, key_in_item
from fastapi_maniflex.pipeline.state.operation_context import OperationContext


async def write_parent(holder: Parent, given: object) -> Key:
    """The foreign key goes into the body, where it meets the rules as a client's would."""
    ctx, relation = holder.ctx, holder.relation
    model, (item,) = relation.target, holder.items(given)
    with item.place:
        # Unlike a child, it is no part of this row, so having no routes keeps it from clients.
        if not holder.entry_of(model).operations:
            raise forbidden(f"{model.name} has no routes, so it cannot be written from here")
        if item.request == "delete":
            raise validation_failed([("_request", "A parent is deleted through its own route")])
        key = key_from_json(item.given, model) if item.request == "update" else key_in_item(item.given, model)
        if item.request == "upsert" and key is not None:
            try:
                await ctx.repo(model.cls).read(key)
            except ApiError as error:
                if error.status_code != 404:
                    raise
                key = None
        if item.request == "insert" or key is None:
            own = await holder.run(model, Operation.CREATE, item=item.given)
        else:
            own = await holder.run(model, Operation.UPDATE, key=key, item=item.given)
    row = as_row(model, own.result)
    for local, remote in zip(relation.local, model.fields_on(relation.remote), strict=True):
        ctx.body = {name: value for name, value in ctx.body.items() if name not in local.input_names}
        ctx.body[local.input_names[0]] = row[remote.name]
    return tuple(field.codec.to_column(row[field.name]) for field in model.fields_on(relation.remote))


def require_linked(ctx: OperationContext, relation: Relation, values: Key) -> None:
    """A foreign key that is not the client's to set is dropped, which would leave the parent on its own."""
    row = {**(ctx.stored or {}), **ctx.body}
    if tuple(field.codec.to_column(row.get(field.name)) for field in relation.local) != values:
        raise validation_failed([(relation.public_name, "The server chooses this parent")])
