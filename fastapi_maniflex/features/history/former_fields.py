"""Decides what history shows of a field that has been renamed or removed.

A version stores the values of restricted fields too, and the model's rules hide them when it is read. A
removed field has no rules, so each version also notes the rules of its time. The note is a stored format.
"""

import hashlib
import json
from collections.abc import Collection, Mapping
from typing import Any, Literal

from sqlalchemy import Table, Text, cast, or_, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.feature_support import change_records
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

# The key of the note in a version's `diff`. No attribute can have this name.
NOTE_KEY = "$fields"
RemovedFields = Mapping[str, Literal["show", "hide"]]

_BATCH_ROWS = 20


def field_note(resource: CompiledResource, exclude: Collection[str]) -> list[str]:
    """Return "+name" for each open field, "-digest" for each restricted one, and "old>new" for each rename.

    A field is open if everyone who may read a row's history sees the field as the version stores it.
    """
    model = resource.model
    recordable = change_records.recordable_fields(model, exclude)
    note = []
    for name, field in model.fields.items():
        is_open = (
            field in recordable and name not in resource.access.readable_by and not is_masked(model, field)
        )
        note.append(f"+{name}" if is_open else _restricted_entry(name))
        for old in field.former_names:
            if old != name:
                note.append(f"{old}>{name}" if field in recordable else _restricted_entry(old))
    return note


def _restricted_entry(name: str) -> str:
    """Return the entry for a restricted field. It is a digest, so that no version names a secret."""
    return f"-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


class FormerFields:
    """Finds out what became of the names in a history table that are no longer fields."""

    def __init__(self, table: Table, removed: RemovedFields) -> None:
        self._table = table
        self._removed = removed
        # The latest entry about each name, by tenant, since tenants may have a table each.
        self._entries: dict[tuple[str, str], str | None] = {}

    async def successor(self, ctx: OperationContext, name: str) -> str | None:
        """Return the name under which to show a stored name, or None to hide it.

        That is a field of the model, whose rules then apply, or a removed field that was open to the end.
        """
        model = ctx.resource.model
        seen = set()
        while name not in seen:
            seen.add(name)
            if (current := _current_name(model, name)) is not None:
                return current
            if self._removed.get(name) == "hide":
                return None
            entry = f"+{name}" if name in self._removed else await self._latest_entry(ctx, name)
            if entry is None or entry == _restricted_entry(name):
                return None
            if entry == f"+{name}":
                # The values must not pass for those of a field that now has this name in responses.
                return None if model.alias_generator(name) in model.public_fields else name
            name = entry.partition(">")[2]
        return None

    async def _latest_entry(self, ctx: OperationContext, name: str) -> str | None:
        key = (str(ctx.principal and ctx.principal.tenant_id), name)
        if key not in self._entries:
            self._entries[key] = await ctx.unit.run(lambda db: self._find_entry(db, name))
        return self._entries[key]

    def _find_entry(self, db: Executor, name: str) -> str | None:
        """Return what the newest version that knew a name says about it, or None if no version has a note.

        The newest decides, because a field may have been restricted after its values were stored. The SQL
        searches text, since PostgreSQL's JSON operators raise for some documents that it stores.
        """
        table = self._table
        statuses = (f"+{name}", _restricted_entry(name))
        patterns = set()
        for is_ascii in (True, False):
            patterns |= {json.dumps(status, ensure_ascii=is_ascii) for status in statuses}
            patterns.add(json.dumps(f"{name}>", ensure_ascii=is_ascii).removesuffix('"'))
        mentions = [
            cast(table.c.diff, Text).contains(pattern, autoescape=True) for pattern in sorted(patterns)
        ]
        query: Any = select(table.c.diff).where(or_(*mentions)).order_by(table.c.timestamp.desc())
        offset = 0
        while diffs := db.connection.scalars(query.limit(_BATCH_ROWS).offset(offset)).all():
            for diff in diffs:
                for entry in diff.get(NOTE_KEY, ()):
                    if entry in statuses or entry.startswith(f"{name}>"):
                        return str(entry)
            offset += _BATCH_ROWS
        return None


def _current_name(model: ModelSpec, name: str) -> str | None:
    """Return the name of the field that has this name, or had it according to `RenamedFrom`."""
    if name in model.fields:
        return name
    return next((field.name for field in model.fields.values() if name in field.former_names), None)
