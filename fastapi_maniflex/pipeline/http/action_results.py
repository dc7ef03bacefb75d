"""Converts what an action returns to JSON. Each row in it, at any depth, goes through the one serializer."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Set, ValuesView
from dataclasses import is_dataclass
from typing import Any

from pydantic import BaseModel, RootModel, TypeAdapter
from sqlalchemy import inspect

from fastapi_maniflex._compat.pydantic import decorators_of, is_excluded_conditionally
from fastapi_maniflex._compat.pydantic_json import dump_by_alias
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.model.declarative import is_plain_class
from fastapi_maniflex.model.rows import Row, detached_instance, key_of, restore_types
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.model.types.members import has_serializer, members_of
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.derived_fields import choose_derived_fields
from fastapi_maniflex.pipeline.http.responses import compute_fields, serialize
from fastapi_maniflex.pipeline.nested_schemas import apply_schemas
from fastapi_maniflex.pipeline.related_access import (
    caller_for,
    visibility_of,
)
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.query import Query, Selection

# A container in the JSON, a key or index in it, and the row that belongs there.
_Slot = tuple[Any, Any, Any]

_ANYTHING: TypeAdapter[Any] = TypeAdapter(Any)


class _PlainRow(dict[str, Any]):
    """Holds the place of a plain SQLAlchemy object, which pydantic cannot dump, until it is serialized."""

    def __init__(self, instance: Any) -> None:
        self.instance = instance


async def render_action_result(adapter: TypeAdapter[Any], ctx: OperationContext) -> Any:
    """Return the JSON values for an action's result, and convert `ctx.meta` likewise."""
    if ctx.meta:
        ctx.meta = await _as_json(_ANYTHING, ctx, ctx.meta)
    return await _as_json(adapter, ctx, ctx.result)


async def _as_json(adapter: TypeAdapter[Any], ctx: OperationContext, given: Any) -> Any:
    """Dump a value with pydantic, then replace each row in the dump with what the caller may see of it."""
    # An `Iterable` is validated into one that can be read once.
    value = adapter.validate_python(_materialize(given, ctx, is_validated=False), from_attributes=True)
    value = _materialize(value, ctx, is_validated=True)
    holder = [
        dump_by_alias(
            adapter, value, _unloaded_fields(ctx, value) if ctx.catalog.has_derived_fields else None
        )
    ]
    slots: dict[CompiledResource, list[_Slot]] = {}
    _find_rows(ctx, value, holder, 0, slots)
    for resource, found in slots.items():
        serialized = await _serialize_rows(ctx, resource, [row for _, _, row in found])
        for (container, index, row), json in zip(found, serialized, strict=True):
            added = row.keys() - resource.model.fields.keys() if isinstance(row, Mapping) else ()
            if added:
                extra = {key: item for key, item in container[index].items() if key in added}
                # In place, since rows that were found inside it refer to it.
                container[index].clear()
                container[index].update(json | extra)
            else:
                container[index] = json
    return holder[0]


def _materialize(value: Any, ctx: OperationContext, *, is_validated: bool) -> Any:
    """Replace iterators with lists, and rows with what pydantic needs before or after validation."""
    if not is_validated and isinstance(value, Row) and value.keys() == ctx.resource.model.fields.keys():
        return detached_instance(ctx.resource.model, value)
    if is_validated and is_plain_class(type(value)) and _row_class(ctx, value):
        return _PlainRow(value)
    if type(value) is dict or isinstance(value, Row):
        return {key: _materialize(item, ctx, is_validated=is_validated) for key, item in value.items()}
    if isinstance(value, Iterator | ValuesView) or type(value) is list:
        return [_materialize(item, ctx, is_validated=is_validated) for item in value]
    return (
        tuple(_materialize(item, ctx, is_validated=is_validated) for item in value)
        if type(value) is tuple
        else value
    )


def _unloaded_fields(ctx: OperationContext, value: Any) -> Any:
    """Return pydantic's `exclude` for the computed fields of rows whose relations have yet to be loaded."""
    if (resource := ctx.catalog.resources.get(type(value))) is not None:
        return resource.model.relation_reads.keys() & resource.model.computed.keys() or None
    if isinstance(value, RootModel):
        return _unloaded_fields(ctx, value.root)
    members: Iterable[tuple[Any, Any]] = ()
    if isinstance(value, Mapping):
        members = value.items()
    elif isinstance(value, list | tuple):
        members = enumerate(value)
    elif isinstance(value, BaseModel) or is_dataclass(value):
        members = ((name, getattr(value, name, None)) for name in members_of(type(value)))
    return {key: names for key, item in members if (names := _unloaded_fields(ctx, item))} or None


def _find_rows(
    ctx: OperationContext, value: Any, container: Any, index: Any, slots: dict[CompiledResource, list[_Slot]]
) -> None:
    """Walk a value and its dump side by side, and add the position of each row to `slots`."""
    json = container[index]
    value = value.instance if isinstance(value, _PlainRow) else value
    if (cls := _row_class(ctx, value)) is not None:
        slots.setdefault(ctx.resource_for(cls), []).append((container, index, value))
    elif isinstance(value, RootModel):
        _find_rows(ctx, value.root, container, index, slots)
    elif isinstance(json, list) and any(isinstance(item, dict | list) for item in json):
        if not isinstance(value, Collection):
            raise TypeError(
                f"An action's result holds a {type(value).__name__}, whose rows cannot be checked. Use a list"
            )
        items = [] if isinstance(value, Mapping) else list(value)[: len(json)]
        _reject_rows(ctx, value, [] if len(items) == len(json) == len(value) else [value])
        for position, item in enumerate(items):
            _find_rows(ctx, item, json, position, slots)
    elif isinstance(json, dict):
        if isinstance(value, Mapping) and value.keys() >= ctx.resource.model.fields.keys():
            # `ctx.stored`, or a copy with more keys.
            slots.setdefault(ctx.resource, []).append((container, index, value))
            value = {
                key: item if key not in ctx.resource.model.fields else None for key, item in value.items()
            }
        members = _members(value)
        if isinstance(value, Mapping) and len(value) == len(json) and value.keys() != json.keys():
            # The keys were converted to strings.
            members = dict(zip(json, value.values(), strict=True))
        unplaced = [item for key, item in members.items() if key not in json]
        if unplaced and (json.keys() - members.keys() or not _has_all_keys(type(value), json.keys())):
            _reject_rows(ctx, value, unplaced)
        for key, item in members.items():
            if key in json and item is not None:
                _find_rows(ctx, item, json, key, slots)
    elif isinstance(json, str) and not isinstance(value, str):
        _reject_rows(ctx, value, [value])


def _row_class(ctx: OperationContext, value: Any) -> type[Any] | None:
    """Return the registered class that a value is a row of, or None if it is no row."""
    cls = type(value)
    if cls in ctx.catalog.resources or not is_plain_class(cls):
        return cls if cls in ctx.catalog.resources else None
    for base in cls.__mro__:
        if base in ctx.catalog.resources:
            return base
    return None


def _has_all_keys(cls: type, keys: Set[str]) -> bool:
    """Return whether these keys include all that a class dumps, or all that one of its bases does."""
    return not has_serializer(cls) and any(
        all(
            (info.serialization_alias or name) in keys or info.exclude or is_excluded_conditionally(info)
            for name, info in members.items()
        )
        for members in map(members_of, cls.__mro__)
        if members
    )


def _members(value: Any) -> dict[Any, Any]:
    """Return a value's parts, by the keys that its JSON has unless a serializer changes them."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple | set | frozenset | deque):
        return dict(enumerate(value))
    cls = type(value)
    keys = {name: info.serialization_alias or name for name, info in members_of(cls).items()}
    for name, computed in decorators_of(cls).computed_fields.items():
        keys[name] = computed.options["alias"] or name
    extra = value.model_extra if isinstance(value, BaseModel) else None
    return {key: getattr(value, name, None) for name, key in keys.items()} | (extra or {})


def _reject_rows(ctx: OperationContext, holder: Any, unplaced: list[Any]) -> None:
    """Raise if there is a row among values whose position in the dump is unknown. It would leak."""
    for value in unplaced:
        if isinstance(value, _PlainRow) or _row_class(ctx, value):
            raise TypeError(
                f"An action's result holds a {type(value).__name__} in a {type(holder).__name__} that is "
                "serialised in its own way, so the row cannot be checked. Hold ctx.serialize(row) there"
            )
        _reject_rows(ctx, holder, list(_members(value).values()))


async def _serialize_rows(
    ctx: OperationContext, resource: CompiledResource, instances: list[Any]
) -> list[Any]:
    """Serialize instances of one model as its read route would, with expressions and computed fields."""
    model = resource.model
    selection = Selection(resource.model)

    def read(_: object = None) -> list[Row]:
        return [
            Row(
                {
                    name: each[name] if isinstance(each, Mapping) else getattr(each, name)
                    for name in model.fields
                }
            )
            for each in instances
        ]

    objects = [each for each in instances if is_plain_class(type(each))]
    # Reading a deferred column, or one of a subclass, runs a query.
    is_partial = any(
        inspect(each).persistent and inspect(each).unloaded & model.fields.keys() for each in objects
    )
    rows = await ctx.shared.unit(resource).run(read) if is_partial else read()
    if objects:
        restore_types([field for field in model.fields.values() if field.codec.kind is Kind.DATETIME], rows)
    if resource.access.readable_by and resource is not ctx.resource:
        await caller_for(ctx, resource, Operation.READ)
    await apply_schemas(ctx, selection, is_exact=True)
    await choose_derived_fields(ctx, selection)
    if selection.expressions or selection.reads_relations:
        operation = ctx.governing_operation if resource is ctx.resource and ctx.has_key else Operation.READ
        visibility = await visibility_of(
            ctx, resource, operation, reached=reached_in_all(Query(selection, len(rows)))
        )
        keys = [key_of(model, row) for row in rows]
        found = await ctx.shared.unit(resource).run(
            lambda db: Reader(db, visibility, resource.limits).rows(selection, keys)
        )
        fresh = {tuple(row[field.name] for field in model.key): row for row in found.rows}
        for row in rows:
            computed = fresh.get(tuple(row[field.name] for field in model.key), Row())
            row.update({name: value for name, value in computed.items() if name not in model.fields})
    await compute_fields(ctx, selection, rows)
    return serialize(ctx, selection, rows)
