"""Writes the rows that hold a foreign key to the parent."""

from typing import Any

from fastapi_maniflex.db.sql.scope import UNSCOPED
from fastapi_maniflex.db.write.bulk import BulkWriter
from fastapi_maniflex.db.write.writer import Writer
from fastapi_maniflex.errors import not_found, validation_failed
from fastapi_maniflex.features.nested.items import NestedItem, NestedRelation
from fastapi_maniflex.model.spec import FieldSpec, Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.row_operations import key_from_json, key_in_item
from fastapi_maniflex.routing.errors import error_location


async def write_children(nested: NestedRelation, data: Any) -> None:
    """Write the items of a one-to-many or one-to-one relation. A bare key attaches an existing row.

    Deletes come first, then updates, then the rest. So a child can take a unique value that another gives up.
    """
    fields = nested.relation.target.fields_on(nested.relation.remote)
    foreign_key = dict(zip(fields, nested.values, strict=True))
    arriving = []
    for item in sorted(nested.items(data), key=lambda item: item.request != "delete"):
        with error_location(item.path):
            if not (
                isinstance(item.data, dict)
                and await _write_child(nested, foreign_key, item, may_insert=False)
            ):
                arriving.append(item)
    for item in arriving:
        with error_location(item.path):
            if isinstance(item.data, dict):
                await _write_child(nested, foreign_key, item, may_insert=True)
            else:
                await _attach_child(nested, foreign_key, item.data)


async def _write_child(
    nested: NestedRelation, foreign_key: dict[FieldSpec, Any], item: NestedItem, *, may_insert: bool
) -> bool:
    """Create, update or delete one child, depending on its `_request` and on whether it exists.

    Without `may_insert`, return False for a child that is yet to be inserted or attached.
    """
    child = nested.relation.target
    forced = {field.name: value for field, value in foreign_key.items()}
    key = None if item.request == "insert" else key_in_item(item.data, child, forced)
    is_only_child = key is None and not nested.relation.to_many
    # A server-generated key can only name an existing row. A client-chosen key may be a new row's.
    may_be_new = key is None or all(field.writable or field in foreign_key for field in child.key)
    request = item.request or ("upsert" if may_be_new else "update")
    stored_key = None
    if request != "insert" and (key is not None or is_only_child):
        stored_key = await _lock_child(nested, foreign_key, key)
    if stored_key is None and request != "delete" and not may_insert:
        return False
    if stored_key is None and request in ("update", "delete"):
        if not is_only_child:
            # An incomplete key is a validation error, not a 404.
            key_from_json(item.data, child, forced)
        raise not_found(child.name)
    foreign_key_names = {name for field in foreign_key for name in field.input_names}
    body = {name: value for name, value in item.data.items() if name not in foreign_key_names}
    if stored_key is None:
        await nested.run(child, Operation.CREATE, item=body, forced=forced)
    elif request == "delete":
        await nested.run(child, Operation.DELETE, key=stored_key)
    else:
        await nested.run(child, Operation.UPDATE, key=stored_key, item=body)
    return True


async def _attach_child(nested: NestedRelation, foreign_key: dict[FieldSpec, Any], data: Any) -> None:
    """Point an existing row's foreign key at this parent."""
    child = nested.relation.target
    key = key_from_json(data, child, {field.name: value for field, value in foreign_key.items()})
    await nested.ctx.repo(child.cls).read(key)
    if await _lock_child(nested, foreign_key, key) is None:
        # Send the foreign key as client input, so that the field's rules apply.
        body = {field.input_names[0]: value for field, value in foreign_key.items()}
        await nested.run(child, Operation.UPDATE, key=key, item=body)
        if await _lock_child(nested, foreign_key, key) is None:
            raise validation_failed([("", f"A {child.name} cannot be moved to another parent")])


async def _lock_child(
    nested: NestedRelation, foreign_key: dict[FieldSpec, Any], key: Key | None
) -> Key | None:
    """Lock a child of this parent and return its key, or None if there is no such child.

    The lock stops the child from moving to another parent before it is written. The caller's scope is
    checked later.
    """
    child = nested.relation.target
    criteria = {**(dict(zip(child.key, key, strict=True)) if key else {}), **foreign_key}
    gate = nested.resource_of(child).gate
    rows = await nested.ctx.unit.run(
        lambda db: BulkWriter(Writer(db, UNSCOPED, gate)).lock(list(criteria), [tuple(criteria.values())]),
        "write",
    )
    return next((tuple(row[field.name] for field in child.key) for row in rows.values()), None)
