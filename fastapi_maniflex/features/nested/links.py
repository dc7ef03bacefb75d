"""Writes the links of a many-to-many relation, and the rows at their far end."""

from typing import Any

from fastapi_maniflex.db.errors import NO_SUCH_ROW
from fastapi_maniflex.db.sql.related import reached_by_relations
from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.feature_support.field_features import is_among
from fastapi_maniflex.features.nested.items import Item, Parent, given_for
from fastapi_maniflex.features.nested.link_table import LinkTable
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.rows import Row, as_row
from fastapi_maniflex.model.spec import Key, ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import (
    authorize_operation,
    authorize_relation,
    concealed_in,
    visibility_of,
)
from fastapi_maniflex.pipeline.row_operations import key_from_json, key_in_item
from fastapi_maniflex.routing.errors import error_location


async def write_links(parent: Parent, given: Any) -> None:
    ctx, relation = parent.ctx, parent.relation
    links, items = LinkTable(relation, parent.values), parent.items(given)
    with error_location(relation.public_name):
        await authorize_relation(ctx, relation)
    visibility = await visibility_of(
        ctx, ctx.resource, ctx.operation, reached=reached_by_relations([relation])
    )
    before = await ctx.unit.run(lambda db: links.visible(db, visibility), "write")
    far_fields, named = relation.target.fields_on(column for column, _ in links.far_columns), set()
    for item in items:
        with item.place:
            row = await _far_row(parent, item)
            far = tuple(field.codec.to_column(row[field.name]) for field in far_fields)
            named.add(far)
            await (_unlink if item.request == "delete" else _link)(parent, links, far)
    # A plain list says what the links are. With a `_request` in it, it says only what changes.
    if not any(item.request for item in items):
        with error_location(relation.public_name):
            for far in before:
                if far not in named:
                    await _unlink(parent, links, far)


async def _far_row(parent: Parent, item: Item) -> Row:
    target, request, given = parent.relation.target, item.request, item.given
    body = given if isinstance(given, dict) else {}
    row = None
    try:
        needs_key = request in ("update", "delete") or not isinstance(given, dict)
        key = (
            None
            if request == "insert"
            else key_from_json(given, target)
            if needs_key
            else key_in_item(body, target)
        )
        if key is not None:
            row = as_row(target, await parent.ctx.repo(target.cls).read(key))
    except ApiError as error:
        if error.status_code != 404:
            raise
        may_be_new = request == "upsert" or (
            not request and len(body) > len(target.key) and all(field.writable for field in target.key)
        )
        if not may_be_new:
            raise validation_failed([("", NO_SUCH_ROW)]) from None
    if row is None:
        return as_row(target, (await parent.run(target, Operation.CREATE, item=body)).result)
    if request in ("update", "upsert") or (request is None and _would_change(parent, target, row, body)):
        key = tuple(field.codec.to_column(row[field.name]) for field in target.key)
        return as_row(target, (await parent.run(target, Operation.UPDATE, key=key, item=body)).result)
    return row


def _would_change(parent: Parent, target: ModelSpec, row: Row, body: dict[str, Any]) -> bool:
    """A row that is only sent back needs no right to update it. Comparing a secret would confirm a guess."""
    resource, concealed = parent.entry_of(target), concealed_in(parent.ctx, target)
    values = resource.gate.with_translations(
        resource.gate.writable_values(body), row, parent.ctx.locale_preference
    )
    nested = (given_for(body, target.relations[name]) for name in resource.extensions.nested())
    return any(each is not None for each in nested) or any(
        not field.readable
        or name in concealed
        or is_masked(target, field)
        or not is_among(field, value, [row[name]])
        for name, value in values.items()
        if not (field := target.fields[name]).is_key
    )


def _registered_link(parent: Parent) -> ModelSpec | None:
    link = parent.relation.link
    return link if link is not None and link.cls in parent.ctx.catalog.resources else None


async def _link(parent: Parent, links: LinkTable, far: Key) -> None:
    unit, link = parent.ctx.unit, _registered_link(parent)
    if await unit.run(lambda db: links.keys(db, far), "write"):
        return
    if link is None:
        parent.ctx.shared.mark_written(parent.relation.link)
        await unit.run(lambda db: links.add(db, far), "write")
        return
    columns = links.columns_for(far)
    fields = link.fields_on(columns)
    deleted = await unit.run(lambda db: links.keys(db, far, deleted=True), "write")
    if deleted and set(link.key) <= set(fields):
        # The deleted link still has the key that a new one would need.
        await authorize_operation(parent.ctx, parent.entry_of(link), Operation.CREATE)
        await parent.run(link, Operation.RESTORE, key=deleted[0], offered_as=Operation.CREATE)
    else:
        await parent.run(
            link,
            Operation.CREATE,
            forced={field.name: value for field, value in zip(fields, columns.values(), strict=True)},
        )


async def _unlink(parent: Parent, links: LinkTable, far: Key) -> None:
    unit, link = parent.ctx.unit, _registered_link(parent)
    if link is None:
        parent.ctx.shared.mark_written(parent.relation.link)
        await unit.run(lambda db: links.drop(db, far), "delete")
        return
    for key in await unit.run(lambda db: links.keys(db, far), "write"):
        await parent.run(link, Operation.DELETE, key=key)
