"""Turns what an action returns into JSON. A row, wherever it is in that, goes through the one serialiser."""

from collections.abc import Collection, Iterator, Mapping, ValuesView
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

from pydantic import BaseModel, RootModel, TypeAdapter

from fastapi_maniflex.db.columns import reached_at
from fastapi_maniflex.db.reads import Reader
from fastapi_maniflex.model.rows import Row, detached_instance
from fastapi_maniflex.model.selection import Selection
from fastapi_maniflex.model.serializer import serialize
from fastapi_maniflex.pipeline.catalog import Entry
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.reach import choose_expressions, concealed_in, view_for, visibility_of
from fastapi_maniflex.pipeline.supplying import supply_rows
from fastapi_maniflex.pipeline.vocabulary import Operation

# A container in the JSON, a place in it, and the row that belongs there.
_Slot = tuple[Any, Any, Any]

_ANYTHING: TypeAdapter[Any] = TypeAdapter(Any)


async def present(adapter: TypeAdapter[Any], ctx: Context) -> Any:
    if ctx.meta:
        ctx.meta = await _as_json(_ANYTHING, ctx, ctx.meta)
    return await _as_json(adapter, ctx, ctx.result)


async def _as_json(adapter: TypeAdapter[Any], ctx: Context, given: Any) -> Any:
    # An `Iterable` is validated into one that can be read once.
    value = _settled(adapter.validate_python(_settled(given, ctx), from_attributes=True), None)
    holder = [adapter.dump_python(value, mode="json", by_alias=True, warnings=False)]
    slots: dict[Entry, list[_Slot]] = {}
    _find_rows(ctx, value, holder, 0, slots)
    for entry, found in slots.items():
        shown = await _shown(ctx, entry, [row for _, _, row in found])
        for (container, place, row), json in zip(found, shown, strict=True):
            added = row.keys() - entry.model.fields.keys() if isinstance(row, Mapping) else ()
            # In place, since rows that were found inside it refer to it.
            kept = {key: item for key, item in container[place].items() if key in added} if added else None
            if kept is None:
                container[place] = json
            else:
                container[place].clear()
                container[place].update(json | kept)
    return holder[0]


def _settled(value: Any, ctx: Context | None) -> Any:
    """With lists for what can be read only once, and with `ctx` an instance for `ctx.stored`."""
    if ctx is not None and isinstance(value, Row) and value.keys() == ctx._entry.model.fields.keys():
        return detached_instance(ctx._entry.model, value)
    if type(value) in (dict, Row):
        return {key: _settled(item, ctx) for key, item in value.items()}
    if isinstance(value, Iterator | ValuesView) or type(value) is list:
        return [_settled(item, ctx) for item in value]
    return tuple(_settled(item, ctx) for item in value) if type(value) is tuple else value


def _find_rows(ctx: Context, value: Any, container: Any, place: Any, slots: dict[Entry, list[_Slot]]) -> None:
    json = container[place]
    if (entry := ctx._call.catalog.entries.get(type(value))) is not None:
        slots.setdefault(entry, []).append((container, place, value))
    elif isinstance(value, RootModel):
        _find_rows(ctx, value.root, container, place, slots)
    elif isinstance(json, list) and any(isinstance(item, dict | list) for item in json):
        if not isinstance(value, Collection):
            raise TypeError(
                f"An action's result holds a {type(value).__name__}, whose rows cannot be checked. Use a list"
            )
        for position, item in zip(range(len(json)), value, strict=False):
            _find_rows(ctx, item, json, position, slots)
    elif isinstance(json, dict):
        if isinstance(value, Mapping) and value.keys() >= ctx._entry.model.fields.keys():
            # `ctx.stored`, or a copy with more keys.
            slots.setdefault(ctx._entry, []).append((container, place, value))
            value = {key: item if key not in ctx._entry.model.fields else None for key, item in value.items()}
        for key, item in _members(value, json).items():
            if key in json and item is not None:
                _find_rows(ctx, item, json, key, slots)


def _members(value: Any, json: dict[str, Any]) -> dict[str, Any]:
    if isinstance(value, Mapping):
        return dict(zip(json, value.values(), strict=False))
    if isinstance(value, BaseModel):
        cls = type(value)
        keys = {name: info.serialization_alias or name for name, info in cls.model_fields.items()}
        keys |= {name: info.alias or name for name, info in cls.model_computed_fields.items()}
        return {key: getattr(value, name) for name, key in keys.items() if key in json} | (
            value.model_extra or {}
        )
    return {each.name: getattr(value, each.name) for each in fields(value)} if is_dataclass(value) else {}


async def _shown(ctx: Context, entry: Entry, instances: list[Any]) -> list[Any]:
    model, selection = entry.model, Selection(entry.model)
    rows = [
        Row({name: each[name] if isinstance(each, Mapping) else getattr(each, name) for name in model.fields})
        for each in instances
    ]
    if entry.access.readable_by and entry is not ctx._entry:
        await view_for(ctx, entry, Operation.READ)
    await choose_expressions(ctx, selection)
    if selection.expressions:
        operation = ctx._governing if entry is ctx._entry and ctx._has_key else Operation.READ
        visibility = await visibility_of(ctx, entry, operation, reached=reached_at(selection))
        keys = [tuple(field.storage.to_column(row[field.name]) for field in model.key) for row in rows]
        found = await ctx._call.unit(entry).run(
            lambda db: Reader(db, visibility, entry.limits).rows(selection, keys)
        )
        fresh = {tuple(row[field.name] for field in model.key): row for row in found.rows}
        for row in rows:
            computed = fresh.get(tuple(row[field.name] for field in model.key), Row())
            row.update({field.name: computed[field.name] for field in selection.expressions if computed})
    await supply_rows(ctx, selection, rows)
    return serialize(selection, rows, ctx._call.catalog.serializer_of, partial(concealed_in, ctx), ctx._wish)
