"""Tells history, the audit log and events what each write did, in a form that is safe to keep."""

from collections.abc import Collection, Mapping
from typing import Any

from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.output.serializer import Json
from fastapi_maniflex.model.rows import changed_fields
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.pipeline.state.extensions import Fact
from fastapi_maniflex.query.values import key_text


def spelled(field: FieldSpec | None, values: Mapping[str, Any]) -> str | None:
    """A value that a scope goes by, as text."""
    value = None if field is None else values[field.name]
    return None if field is None or value is None else key_text((field.storage.to_column(value),))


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
