"""Writes the links of a many-to-many relation, and the target rows that they refer to."""

from typing import Any

from fastapi_maniflex._compat.sqlalchemy_orm import link_columns
from fastapi_maniflex.db.errors import NO_SUCH_ROW
from fastapi_maniflex.db.sql.related import reached_by_relations
from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.feature_support.field_features import is_among
from fastapi_maniflex.features.nested.items import NestedItem, NestedRelation, nested_input
from fastapi_maniflex.features.nested.link_table import LinkTable
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.rows import Row, as_row, key_of
from fastapi_maniflex.model.spec import LINK_KEY, Key, ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import (
    authorize_operation,
    authorize_relation,
    concealed_in,
    visibility_of,
)
from fastapi_maniflex.pipeline.row_operations import key_from_json, key_in_item
from fastapi_maniflex.pipeline.writes.row_write import write_of
from fastapi_maniflex.pipeline.writes.rules import LinkChange
from fastapi_maniflex.routing.errors import error_location


async def write_links(nested: NestedRelation, data: Any) -> None:
    """Write a row's links, and tell its history if they have changed."""
    ctx = nested.ctx
    links = LinkTable(nested.relation, nested.values)
    if not any(rule._records_links for rule in ctx.resource.extensions.write_rules):
        await _write_items(nested, links, data)
        return
    before = await ctx.unit.run(links.target_keys, "write")
    await _write_items(nested, links, data)
    after = await ctx.unit.run(links.target_keys, "write")
    if before != after:
        row = as_row(ctx.resource.model, ctx.result)
        await write_of(ctx).change.record_links(row, LinkChange(nested.relation, before, after))


async def _write_items(nested: NestedRelation, links: LinkTable, data: Any) -> None:
    """Link or unlink each item's target row, creating or updating that row first if the item asks for it."""
    ctx = nested.ctx
    relation = nested.relation
    items = nested.items(data)
    with error_location(relation.public_name):
        await authorize_relation(ctx, relation)
    reached = reached_by_relations([relation])
    visibility = await visibility_of(ctx, ctx.resource, ctx.operation, reached=reached)
    linked = await ctx.unit.run(lambda db: links.visible_targets(db, visibility), "write")
    target_fields = relation.target.fields_on(column for column, _ in links.target_columns)
    targets = []
    for item in items:
        with error_location(item.path):
            link_body = _take_link_body(nested, item)
            row = await _write_target(nested, item)
        targets.append(
            (item, tuple(field.codec.to_column(row[field.name]) for field in target_fields), link_body)
        )
    # Links are removed first and added last, so that one can take a unique value that another gives up.
    # A plain list replaces all the links. If any item has a `_request`, the other links are kept.
    if not any(item.request for item in items):
        listed = {target_key for _, target_key, _ in targets}
        with error_location(relation.public_name):
            for target_key in linked:
                if target_key not in listed:
                    await _unlink(nested, links, target_key)
    existing = set(linked)
    targets.sort(key=lambda target: (target[0].request != "delete", target[1] not in existing))
    for item, target_key, link_body in targets:
        with error_location(f"{item.path}.{LINK_KEY}" if link_body else item.path):
            if item.request == "delete":
                await _unlink(nested, links, target_key)
            else:
                await _link(nested, links, target_key, link_body)


def _take_link_body(nested: NestedRelation, item: NestedItem) -> dict[str, Any]:
    """Remove an item's `_link`, and return the values that it has for the link's own columns."""
    if not isinstance(item.data, dict) or (body := item.data.pop(LINK_KEY, None)) is None:
        return {}
    to_link = nested.relation.to_link
    if to_link is None:
        raise validation_failed([(LINK_KEY, "This relation has no link whose fields can be written")])
    if not isinstance(body, dict):
        raise validation_failed([(LINK_KEY, "Input should be an object")])
    # The server sets the columns that tie the link to its two rows.
    columns = link_columns(nested.relation.property)
    joining = to_link.target.fields_on(column for _, column in (*columns.source, *columns.target))
    return {key: value for key, value in body.items() if not any(key in each.input_names for each in joining)}


async def _write_target(nested: NestedRelation, item: NestedItem) -> Row:
    """Find, create or update the target row of one item, and return it."""
    target = nested.relation.target
    request = item.request
    body = item.data if isinstance(item.data, dict) else {}
    row = None
    try:
        if request == "insert":
            key = None
        elif request in ("update", "delete") or not isinstance(item.data, dict):
            key = key_from_json(item.data, target)
        else:
            key = key_in_item(body, target)
        if key is not None:
            row = as_row(target, await nested.ctx.repo(target.cls).read(key))
    except ApiError as error:
        if error.status_code != 404:
            raise
        may_be_new = request == "upsert" or (
            not request and len(body) > len(target.key) and all(field.writable for field in target.key)
        )
        if not may_be_new:
            raise validation_failed([("", NO_SUCH_ROW)]) from None
    if row is None:
        return as_row(target, (await nested.run(target, Operation.CREATE, item=body)).result)
    if request in ("update", "upsert") or (request is None and _would_change(nested, target, row, body)):
        key = key_of(target, row)
        return as_row(target, (await nested.run(target, Operation.UPDATE, key=key, item=body)).result)
    return row


def _would_change(nested: NestedRelation, target: ModelSpec, row: Row, body: dict[str, Any]) -> bool:
    """Return whether the body would change the row. A row sent back unchanged needs no update permission.

    A field that the caller cannot read always counts as changed, since comparing it would confirm a guess.
    """
    resource = nested.resource_of(target)
    concealed = concealed_in(nested.ctx, target)
    gate = resource.gate
    values = gate.with_translations(gate.writable_values(body), row, nested.ctx.locale_preference)
    if any(nested_input(body, target.relations[name]) is not None for name in resource.extensions.nested()):
        return True
    return any(
        not field.readable
        or name in concealed
        or is_masked(target, field)
        or not is_among(field, value, [row[name]])
        for name, value in values.items()
        if not (field := target.fields[name]).is_key
    )


def _registered_link(nested: NestedRelation) -> ModelSpec | None:
    """Return the link model if it is registered, in which case links go through its pipeline."""
    link = nested.relation.link
    return link if link is not None and link.resource_id in nested.ctx.catalog.resources else None


async def _link(nested: NestedRelation, links: LinkTable, target_key: Key, body: dict[str, Any]) -> None:
    """Link a target row unless it is linked already, and give the link the values in `body`."""
    unit = nested.ctx.unit
    link = _registered_link(nested)
    if keys := await unit.run(lambda db: links.link_keys(db, target_key), "write"):
        if link is not None and body:
            await _update_link(nested, link, keys, body)
        return
    if link is None:
        nested.ctx.shared.mark_written(nested.relation.link)
        await unit.run(lambda db: links.add(db, target_key), "write")
        return
    columns = links.columns_for(target_key)
    fields = link.fields_on(columns)
    deleted = await unit.run(lambda db: links.link_keys(db, target_key, deleted=True), "write")
    if deleted and set(link.key) <= set(fields):
        # The deleted link still has the key that a new one would need.
        await authorize_operation(nested.ctx, nested.resource_of(link), Operation.CREATE)
        await nested.run(link, Operation.RESTORE, key=deleted[0], offered_as=Operation.CREATE)
        if body:
            await _update_link(nested, link, deleted[:1], body)
    else:
        forced = {field.name: value for field, value in zip(fields, columns.values(), strict=True)}
        await nested.run(link, Operation.CREATE, item=body, forced=forced)


async def _update_link(
    nested: NestedRelation, link: ModelSpec, keys: list[Key], body: dict[str, Any]
) -> None:
    """Update the link among `keys` that a body is about, unless that would change nothing."""
    key = keys[0] if len(keys) == 1 else key_in_item(body, link)
    if key is None or key not in keys:
        raise validation_failed([("", "These two rows have several links. Give the key of one of them")])
    if _would_change(nested, link, as_row(link, await nested.ctx.repo(link.cls).read(key)), body):
        await nested.run(link, Operation.UPDATE, key=key, item=body)


async def _unlink(nested: NestedRelation, links: LinkTable, target_key: Key) -> None:
    unit = nested.ctx.unit
    link = _registered_link(nested)
    if link is None:
        nested.ctx.shared.mark_written(nested.relation.link)
        await unit.run(lambda db: links.remove(db, target_key), "delete")
        return
    for key in await unit.run(lambda db: links.link_keys(db, target_key), "write"):
        await nested.run(link, Operation.DELETE, key=key)
