"""Finds personal data that a blueprint would show to every caller."""

from collections.abc import Collection, Iterator

from fastapi_maniflex.blueprints.report import Problem
from fastapi_maniflex.blueprints.spec import Blueprint
from fastapi_maniflex.model.personal import looks_personal


def exposures(blueprint: Blueprint, file: str, allowed: Collection[str]) -> Iterator[Problem]:
    # An entity with no routes can still be included.
    related = {field.target for entity in blueprint.entities for field in entity.fields}
    for entity in blueprint.entities:
        if entity.is_scoped or "read" in entity.access or not (entity.crud or entity in related):
            continue
        for field in entity.fields:
            name = f"{entity.name}.{field.name}"
            if field.type not in ("bool", "relation") and looks_personal(field.name) and name not in allowed:
                fix = f"Give the entity owner_field, multi_tenant or access.read (--allow {name})"
                yield Problem(file, field.line, f"{name} looks personal, and every caller may read it. {fix}")
