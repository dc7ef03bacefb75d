"""Finds the relationships that a model's computed fields read, so that they can be loaded beforehand.

A field is taken to read a relationship if its code mentions that name. The code includes the properties and
methods that it mentions, on its own class or on a related one, and the functions of its own module.
"""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import CodeType
from typing import Any

from pydantic import BaseModel
from sqlalchemy.ext.associationproxy import AssociationProxy

from fastapi_maniflex.model.attributes import getter_of
from fastapi_maniflex.model.spec import ModelSpec, Relation, RelationRead, ResponseSchema


def find_relation_reads(model: ModelSpec, max_depth: int) -> None:
    """Fill in `relation_reads` for a model and for each of its response classes."""
    functions = {name: _names_in(each.function) for name, each in model.computed_functions.items()}
    own = {name: {name} for name in model.computed}
    model.relation_reads = _reads_by_field(model, own | functions, max_depth)
    for schema in model.response_schemas:
        mentions = {name: _schema_mentions(model, schema, name) for name in schema.keys}
        shown_functions = {name: names for name, names in functions.items() if name in schema.keys}
        schema.relation_reads = _reads_by_field(model, mentions | shown_functions, max_depth)


def _schema_mentions(model: ModelSpec, schema: ResponseSchema, name: str) -> set[str]:
    """Return the names on the table class that one key of a response class is computed from."""
    if name not in schema.cls.model_computed_fields:
        return set() if name in model.relations else {name}
    sources = {own: source for source, own in schema.field_names.items()}
    return {sources.get(each, each) for each in _with_members(schema.cls, {name})} - {name}


def _reads_by_field(
    model: ModelSpec, mentions: dict[str, set[str]], max_depth: int
) -> dict[str, tuple[RelationRead, ...]]:
    reads = {name: tuple(_reads(model, names, (), max_depth)) for name, names in mentions.items()}
    return {name: found for name, found in reads.items() if found}


def _reads(
    model: ModelSpec, names: set[str], path: tuple[Relation, ...], max_depth: int
) -> Iterator[RelationRead]:
    names = _with_members(model.cls, names)
    for relation in model.relations.values():
        # A chain of parents may be followed on, as a breadcrumb does. Any other repeat is the same mention.
        is_repeat = relation in path and (relation.to_many or relation.source.primary is not relation.target)
        if relation.name in names and not is_repeat and len(path) < max_depth:
            inner = _with_members(relation.target.cls, names)
            nested = tuple(_reads(relation.target, inner, (*path, relation), max_depth))
            yield RelationRead(relation, frozenset(inner & relation.target.fields.keys()), nested)


def _with_members(cls: type[Any], names: Iterable[str]) -> set[str]:
    """Return these names, and all that the class's properties and methods of these names mention."""
    found = set(names)
    pending = list(found)
    while pending:
        name = pending.pop()
        if not hasattr(BaseModel, name):
            more = _names_in(inspect.getattr_static(cls, name, None)) - found
            found |= more
            pending += more
    return found


def _names_in(member: Any, seen: set[Any] | None = None) -> set[str]:
    """Return the names and strings in a function or property, and in the module's functions that it names."""
    if isinstance(member, AssociationProxy):
        return {member.target_collection, member.value_attr}
    member = getter_of(member) or member
    seen = set() if seen is None else seen
    if (
        not inspect.isfunction(member)
        or not inspect.isfunction(function := inspect.unwrap(member))
        or function in seen
    ):
        return set()
    seen.add(function)
    names = set(_names_in_code(function.__code__))
    called = [function.__globals__.get(name) for name in names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            called.append(cell.cell_contents)
    for other in called:
        if inspect.isfunction(other) and other.__module__ == function.__module__:
            names |= _names_in(other, seen)
    return names


def _names_in_code(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in_code(constant)
        elif isinstance(constant, str):
            yield constant
