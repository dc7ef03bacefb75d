"""Relates the registered classes of an inheritance hierarchy, and checks what they must have in common."""

from collections.abc import Collection, Iterator
from typing import Any

from fastapi_maniflex.model.markers import Encrypted, Hidden, WriteOnly
from fastapi_maniflex.model.spec import ModelSpec


def table_joins(model: ModelSpec) -> list[Any]:
    """Return the conditions that join a model's tables to each other."""
    conditions = (mapper.inherit_condition for mapper in model.mapper.iterate_to_root())
    return [condition for condition in conditions if condition is not None]


def owners_by_table(models: Collection[ModelSpec]) -> dict[Any, ModelSpec]:
    """Return the model that stands for each table. Of the classes that share one, it is nearest the base."""
    owners: dict[Any, ModelSpec] = {}
    for model in sorted(models, key=lambda model: len(model.cls.__mro__)):
        for table in model.tables:
            owners.setdefault(table, model.primary)
    return owners


def relatives(model: ModelSpec, models: Collection[ModelSpec]) -> list[ModelSpec]:
    """Return the models of a class's bases and subclasses, which may have some of its rows."""
    return [
        other
        for other in models
        if other.table is model.table
        and other.cls is not model.cls
        and (issubclass(model.cls, other.cls) or issubclass(other.cls, model.cls))
    ]


def inheritance_problems(models: Collection[ModelSpec]) -> Iterator[str]:
    """Yield a problem for each use of inheritance that the library could not serve correctly."""
    owners = owners_by_table(models)
    for model in models:
        if model.mapper.inherits is None:
            continue
        base = model.mapper.base_mapper.class_.__name__
        if model.mapper.concrete:
            yield f"{model.name}: concrete inheritance is not supported. Use a mixin for the shared columns"
            continue
        searched = model.search.fields if model.search else ()
        for field in (*searched, *filter(None, [model.deletion_mark])):
            if field.column.table is not model.table:
                yield f"{model.name}.{field.name}: Searchable and DeletionMark need a column of {base}"
        owner = owners[model.table]
        for other in (other for other in relatives(model, models) if issubclass(model.cls, other.cls)):
            yield from (
                f"{model.name}.{name} is hidden in {other.name}, which has the same rows. Hide it here too"
                for name, field in other.fields.items()
                if (field.marker(Hidden) or field.marker(WriteOnly)) and model.fields[name].readable
            )
        if owner.search and searched and _searched(owner) != _searched(model):
            yield f"{model.name} and {owner.name} share a search index. Make the same fields Searchable"
        if len(model.tables) > 1:
            yield from (
                f"{model.name}.{field.name}: Encrypted is not supported with joined inheritance"
                for field in model.fields.values()
                if field.marker(Encrypted)
            )


def _searched(model: ModelSpec) -> Any:
    return model.search and ([field.name for field in model.search.fields], model.search.language)
