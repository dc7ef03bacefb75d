"""Chooses Python names. Tables, columns, paths and JSON keys keep the blueprint's own."""

import builtins
import keyword
import re
from collections.abc import Iterable
from itertools import chain, count

from fastapi_maniflex.blueprints.spec import Blueprint, Entity, Field
from fastapi_maniflex.model.mixins import Model
from fastapi_maniflex.model.naming import snake_case

# What the generated modules may use. An attribute would hide one from the rest of its class.
_USED = frozenset(
    {"Annotated", "Any", "Decimal", "FastAPI", "Field", "Filterable", "HasPermission", "Hidden", "JSON"}
    | {"JWTAuth", "LocalStorage", "Maniflex", "McpTools", "Model", "Optional", "Relationship", "Settings"}
    | {"SoftDelete", "Sortable", "StrEnum", "Text", "UUID", "UniqueConstraint", "Upload"}
    | {"bool", "dt", "float", "int", "list", "live_unique", "str"}
)
# Linters refuse these, since they look like digits.
_AMBIGUOUS = frozenset("IOl")
_NOT_A_CLASS = frozenset({*keyword.kwlist, *_USED, *_AMBIGUOUS, *dir(builtins), "Config", "Mapped"})
_NOT_AN_ATTRIBUTE = frozenset(
    {*keyword.kwlist, *_USED, *_AMBIGUOUS, *dir(Model), *dir(type(Model)), *Model.model_fields}
    | {"Config", "cls", "registry", "self"}
)
# A wrong guess costs only a class's name.
_SINGULARS = (
    (r"(ss|us|is|^news|series|species)$", r"\1"),
    (r"^people$", "person"),
    (r"^children$", "child"),
    (r"(calorie|cookie|movie|^pie|^tie|cache)s$", r"\1"),
    (r"(.)ies$", r"\1y"),
    (r"(ss|sh|ch|x|alias|bonus|^bus|campus|status|hero)es$", r"\1"),
    (r"(hal|lea|shel)ves$", r"\1f"),
    (r"^quizzes$", "quiz"),
    (r"(.)s$", r"\1"),
)
# An enum's class and members name a type and its labels in PostgreSQL, which allows 63 characters.
_LONGEST = 55


class Names:
    def __init__(self, blueprint: Blueprint) -> None:
        self.classes: dict[Entity, str] = {}
        self.enums: dict[Field, str] = {}
        self.attributes: dict[Field, str] = {}
        self.relationships: dict[Field, str] = {}
        taken = set(_NOT_A_CLASS)
        for entity in blueprint.entities:
            *words, last = _words(entity.name)
            self.classes[entity] = _claim(_camel([*words, _singular(last)]), "Record", taken)
        # PostgreSQL's types are in lower case, and each table is a type too.
        types = {entity.table for entity in blueprint.entities}
        for entity in blueprint.entities:
            for field in (each for each in entity.fields if each.type == "enum"):
                wanted = (self.classes[entity] + _camel(_words(field.name)))[:_LONGEST]
                while (name := _claim(wanted, "Choice", taken)).lower() in types:
                    continue
                self.enums[field] = name
                types.add(name.lower())
        reserved = _NOT_AN_ATTRIBUTE | {*self.classes.values(), *self.enums.values()}
        for entity in blueprint.entities:
            self._name_attributes(entity, reserved | {"deleted_at"} if entity.soft_delete else reserved)

    def _name_attributes(self, entity: Entity, reserved: frozenset[str]) -> None:
        # A made-up name must not take one that a later field has.
        taken = {*reserved, *(field.name for field in entity.fields)}
        for field in entity.fields:
            is_free = field.name not in reserved and _unprotected(field.name) == field.name
            self.attributes[field] = field.name if is_free else _claim(_unprotected(field.name), "_", taken)
        for field in entity.fields:
            if field.many:
                self.relationships[field] = self.attributes[field]
            elif field.target:
                stem = re.sub(r"(_id|_ID|(?<=[a-z0-9])I[dD])$", "", field.name)
                self.relationships[field] = _claim(_unprotected(stem), "_record", taken)


def members(values: Iterable[str]) -> dict[str, str]:
    """The name of an enum's member for each value."""
    taken, found = set(_AMBIGUOUS), {}
    for number, value in enumerate(values, 1):
        name = "_".join(_words(value)).upper()
        name = (name if name[:1].isalpha() else f"VALUE_{name or number}")[:_LONGEST]
        found[value] = _claim(name, f"_{number}", taken)
    return found


def _claim(name: str, suffix: str, taken: set[str]) -> str:
    candidates = chain([name, name + suffix], (f"{name}{suffix}{number}" for number in count(2)))
    taken.add(free := next(each for each in candidates if each not in taken))
    return free


def _unprotected(name: str) -> str:
    """Pydantic keeps these prefixes for its methods."""
    return f"field_{name}" if name.startswith(("model_dump", "model_validate")) else name


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", snake_case(name))


def _camel(words: Iterable[str]) -> str:
    return "".join(word.capitalize() for word in words)


def _singular(word: str) -> str:
    return next((re.sub(end, new, word) for end, new in _SINGULARS if re.search(end, word)), word)
