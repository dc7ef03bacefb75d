"""Writes the rows that hold a foreign key to the parent."""

from typing import Any

from fastapi_maniflex.db.sql.scope import UNSCOPED
from fastapi_maniflex.db.write.bulk import BulkWriter
from fastapi_maniflex.db.write.writer import Writer
from fastapi_maniflex.errors import not_found, validation_failed
from fastapi_maniflex.features.nested.items import Item, Parent
from fastapi_maniflex.model.spec import FieldSpec, Key
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.row_operations import key_from_json, key_in_item


async def write_children(parent: Parent, given: Any) -> None:
    refers = dict(zip(parent.relation.target.fields_on(parent.relation.remote), parent.values, strict=True))
    for item in parent.items(given):
        with item.place:
            if isinstance(item.given, dict):
                await _write(parent, refers, item)
            else:
                await _adopt(parent, refers, item.given)


async def _write(parent: Parent, refers: dict[FieldSpec, Any], item: Item) -> None:
    child, known = parent.relation.target, {field.name: value for field, value in refers.items()}
    key = None if item.request == "insert" else key_in_item(item.given, child, known)
    is_only_child = key is None and not parent.relation.to_many
    # A key that the server makes can only name a row. One that clients choose may be a new row's.
    may_be_new = key is None or all(field.writable or field in refers for field in child.key)
    request = item.request or ("upsert" if may_be_new else "update")
    found = None
    if request != "insert" and (key is not None or is_only_child):
        found = await _own_child(parent, refers, key)
    if found is None and request in ("update", "delete"):
        if not is_only_child:
            key_from_json(item.given, child, known)
        raise not_found(child.name)
    theirs = {name for field in refers for name in field.input_names}
    body = {name: value for name, value in item.given.items() if name not in theirs}
    if found is None:
        await parent.run(child, Operation.CREATE, item=body, forced=known)
    elif request == "delete":
        await parent.run(child, Operation.DELETE, key=found)
    else:
        await parent.run(child, Operation.UPDATE, key=found, item=body)


async def _adopt(parent: Parent, refers: dict[FieldSpec, Any], given: Any) -> None:
    child = parent.relation.target
    key = key_from_json(given, child, {field.name: value for field, value in refers.items()})
    await parent.ctx.repo(child.cls).read(key)
    if await _own_child(parent, refers, key) is None:
        # As a client would move it, so that the rules of its foreign key apply.
        await parent.run(
            child,
            Operation.UPDATE,
            key=key,
            item={field.input_names[0]: value for field, value in refers.items()},
        )
        if await _own_child(parent, refers, key) is None:
            raise validation_failed([("", f"A {child.name} cannot be moved to another parent")])


async def _own_child(parent: Parent, refers: dict[FieldSpec, Any], key: Key | None) -> Key | None:
    """Locked, so that it cannot move to another parent before it is written. Its scope comes later."""
    child = parent.relation.target
    wanted = {**(dict(zip(child.key, key, strict=True)) if key else {}), **refers}
    gate = parent.entry_of(child).gate
    rows = await parent.ctx.unit.run(
        lambda db: BulkWriter(Writer(db, UNSCOPED, gate)).lock(list(wanted), [tuple(wanted.values())]),
        "write",
    )
    return next((tuple(row[field.name] for field in child.key) for row in rows.values()), None)
