"""Tells history, the audit log and events what each write did, in a form that is safe to keep."""

from collections.abc import Collection, Mapping
from typing import Any

from fastapi_maniflex.db.reads import Reader
from fastapi_maniflex.db.scope import UNSCOPED
from fastapi_maniflex.model import binary
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.selection import Selection
from fastapi_maniflex.model.serializer import Json
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.pipeline.additions import Change, Fact
from fastapi_maniflex.pipeline.catalog import Entry
from fastapi_maniflex.pipeline.vocabulary import Operation
from fastapi_maniflex.query.values import as_text


def is_recorded(entry: Entry) -> bool:
    return any(rule._keeps_records for rule in entry.additions.write_rules)


async def record(change: Change, written: Row | None, *, is_whole: bool) -> None:
    """Unless `is_whole`, `written` only tells the key."""
    ctx, operation = change.ctx, change.operation
    model, before = ctx._entry.model, change.stored
    if not is_recorded(ctx._entry):
        return
    after = None if operation is Operation.DELETE else written if is_whole else await reread(change, written)
    if after is None and operation is not Operation.DELETE:
        # A step of the app's has stood in for the write, and stored nothing.
        return
    if before is not None and after is not None and not changed_fields(model, before, after):
        return
    is_erased = operation is Operation.DELETE and (change.is_erased or model.deletion_mark is None)
    fact = Fact(
        ctx, operation, before, after and Row({name: after[name] for name in model.fields}), is_erased
    )
    for rule in ctx._entry.additions.write_rules:
        await rule._record(fact)


async def reread(change: Change, known: Mapping[str, Any] | None) -> Row | None:
    entry = change.ctx._entry
    if known is None or any(known.get(field.name) is None for field in entry.model.key):
        return None
    keys = [key_of(entry.model, known)]
    found = await change.ctx._call.unit(entry).run(
        lambda db: Reader(db, UNSCOPED, entry.limits).rows(Selection(entry.model), keys)
    )
    return found.rows[0] if found.rows else None


def key_of(model: ModelSpec, row: Mapping[str, Any]) -> Key:
    return tuple(field.storage.to_column(row[field.name]) for field in model.key)


def key_text(key: Key) -> str:
    """As in the row's path. This is a stored format."""
    return "/".join(str(binary.encode(part)) if isinstance(part, bytes) else as_text(part) for part in key)


def spelled(field: FieldSpec | None, values: Mapping[str, Any]) -> str | None:
    """A value that a scope goes by, as text."""
    value = None if field is None else values[field.name]
    return None if field is None or value is None else key_text((field.storage.to_column(value),))


def changed_fields(model: ModelSpec, before: Row, after: Row) -> list[str]:
    return [name for name in model.fields if not _is_same(before[name], after[name])]


def _is_same(old: Any, new: Any) -> bool:
    """Neither the order of keys nor 1 against 1.0 is a change, and 1 against true is."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_is_same(old[key], new[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_is_same, old, new))
    return isinstance(old, bool) == isinstance(new, bool) and (old == new or repr(old) == repr(new))


def keepable(model: ModelSpec, exclude: Collection[str] = ()) -> list[FieldSpec]:
    """The fields whose values may be copied out of their table."""
    return [
        field
        for field in model.fields.values()
        if field.readable and not field.marker(Encrypted) and field.name not in exclude
    ]


def state_of(fact: Fact, fields: Collection[FieldSpec]) -> Json:
    """The row as it is now, or as it was last, by attribute name."""
    return fact.ctx._entry.serializer.keep(fact.row, fields)


def changes_in(fact: Fact, fields: Collection[FieldSpec]) -> dict[str, tuple[Any, Any]]:
    """The old and the new JSON of each field that changed, by attribute name."""
    entry, before, after = fact.ctx._entry, fact.before, fact.after
    names = changed_fields(entry.model, before, after) if before and after else entry.model.fields
    changed = [field for field in fields if field.name in names and not field.is_key]
    old, new = ({} if row is None else entry.serializer.keep(row, changed) for row in (before, after))
    return {name: (old.get(name), new.get(name)) for name in old | new}


def by_public_name(model: ModelSpec, values: Mapping[str, Any]) -> Json:
    return {model.fields[name].public_name: value for name, value in values.items()}


def actor_of(fact: Fact) -> str | None:
    principal = fact.ctx.principal
    return None if principal is None or principal.user_id is None else str(principal.user_id)


def tenant_of(fact: Fact) -> str | None:
    """The row's own if it has one, since the system acts in every tenant."""
    field, principal = fact.ctx._entry.access.tenant, fact.ctx.principal
    if field is not None:
        return spelled(field, fact.row)
    return None if principal is None or principal.tenant_id is None else str(principal.tenant_id)
