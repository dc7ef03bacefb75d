"""Functions that describe a write for history, the audit log and events, in a form that is safe to store."""

from collections.abc import Collection, Mapping
from typing import Any

from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.output.serializer import Json
from fastapi_maniflex.model.rows import changed_fields
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.pipeline.writes.rules import ChangeRecord
from fastapi_maniflex.query.values import key_text


def scope_value_text(field: FieldSpec | None, values: Mapping[str, Any]) -> str | None:
    """Return the value of a scope field, such as the tenant, as text. Return None if there is none."""
    value = None if field is None else values[field.name]
    return None if field is None or value is None else key_text((field.codec.to_column(value),))


def recordable_fields(model: ModelSpec, exclude: Collection[str] = ()) -> list[FieldSpec]:
    """Return the fields whose values may be copied out of their table."""
    return [
        field
        for field in model.fields.values()
        if field.readable and not field.marker(Encrypted) and not (exclude and _is_excluded(field, exclude))
    ]


def _is_excluded(field: FieldSpec, exclude: Collection[str]) -> bool:
    return field.name in exclude or any(name in exclude for name in field.former_names)


def row_snapshot(change_record: ChangeRecord, fields: Collection[FieldSpec]) -> Json:
    """Return the row's JSON values by attribute name. For a deleted row, these are its last values."""
    return change_record.ctx.resource.serializer.snapshot(change_record.row, fields)


def changes_in(change_record: ChangeRecord, fields: Collection[FieldSpec]) -> dict[str, tuple[Any, Any]]:
    """Return the old and the new JSON value of each field that changed, by attribute name."""
    resource = change_record.ctx.resource
    before = change_record.before
    after = change_record.after
    names = changed_fields(resource.model, before, after) if before and after else resource.model.fields
    changed = [field for field in fields if field.name in names and not field.is_key]
    old, new = ({} if row is None else resource.serializer.snapshot(row, changed) for row in (before, after))
    return {name: (old.get(name), new.get(name)) for name in old | new}


def by_public_name(model: ModelSpec, values: Mapping[str, Any]) -> Json:
    return {model.fields[name].public_name: value for name, value in values.items()}


def actor_of(change_record: ChangeRecord) -> str | None:
    principal = change_record.ctx.principal
    return None if principal is None or principal.user_id is None else str(principal.user_id)


def tenant_of(change_record: ChangeRecord) -> str | None:
    """Return the tenant of a write: the row's if the model has a tenant field, and otherwise the caller's.

    The row comes first because the system acts in every tenant.
    """
    if (field := change_record.ctx.resource.access.tenant) is not None:
        return scope_value_text(field, change_record.row)
    ctx = change_record.ctx
    tenant_id = ctx.shared.tenant if ctx.principal is None else ctx.principal.tenant_id
    return None if tenant_id is None else str(tenant_id)
