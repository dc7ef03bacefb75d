"""Finds personal data that a blueprint would show to every caller."""

import re
from collections.abc import Collection, Iterator

from fastapi_maniflex.blueprints.report import Problem
from fastapi_maniflex.blueprints.spec import Blueprint
from fastapi_maniflex.model.naming import snake_case

_PERSONAL = re.compile(
    r"(^|_)(e_?mail|phone|mobile|address|street|postal_code|postcode|zip_code|(first|last|full|sur)_?name"
    r"|birth(day|date)?|dob|ssn|social_security|national_id|tax_id|passport|iban|card_number|salary"
    r"|password|secret|token|api_key)\d*($|_)"
)


def find_exposed_fields(blueprint: Blueprint, file: str, allowed: Collection[str]) -> Iterator[Problem]:
    """Yield a problem for each personal-looking field that every caller may read, unless it is allowed."""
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


def looks_personal(name: str) -> bool:
    """Return whether a field name suggests personal or secret data."""
    return bool(_PERSONAL.search(snake_case(name)))
