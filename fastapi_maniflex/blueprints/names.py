"""Chooses the Python names in generated code.

Tables, columns, paths and JSON keys keep the names that the blueprint gives them.
"""

import builtins
import keyword
import re
from collections.abc import Iterable
from itertools import chain, count

from fastapi_maniflex.blueprints.spec import Blueprint, Entity, Field
from fastapi_maniflex.model.mixins import Model
from fastapi_maniflex.model.naming import snake_case

# Names that the generated modules may use. An attribute with such a name would shadow it within its class.
_USED_NAMES = frozenset(
    {"Annotated", "Any", "Decimal", "FastAPI", "Field", "Filterable", "HasPermission", "Hidden", "JSON"}
    | {"JWTAuth", "LocalStorage", "Maniflex", "McpTools", "Model", "Optional", "Relationship", "Settings"}
    | {"SoftDelete", "Sortable", "StrEnum", "Text", "UUID", "UniqueConstraint", "Upload"}
    | {"bool", "dt", "float", "int", "list", "live_unique", "str"}
)
# Linters refuse these, since they look like digits.
_AMBIGUOUS = frozenset("IOl")
NOT_A_CLASS = frozenset({*keyword.kwlist, *_USED_NAMES, *_AMBIGUOUS, *dir(builtins), "Config", "Mapped"})
NOT_AN_ATTRIBUTE = frozenset(
    {*keyword.kwlist, *_USED_NAMES, *_AMBIGUOUS, *dir(Model), *dir(type(Model)), *Model.model_fields}
    | {"Config", "cls", "registry", "self"}
)
# Patterns that turn a plural into a singular. A wrong guess affects only the name of a class.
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
_MAX_ENUM_NAME_LENGTH = 55


class PythonNames:
    """The class, enum, attribute and relationship names for a blueprint, chosen so that none collide."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.classes: dict[Entity, str] = {}
        self.enums: dict[Field, str] = {}
        self.attributes: dict[Field, str] = {}
        self.relationships: dict[Field, str] = {}
        taken = set(NOT_A_CLASS)
        for entity in blueprint.entities:
            *words, last = _words(entity.name)
            self.classes[entity] = unique_name(_camel([*words, singular(last)]), "Record", taken)
        # PostgreSQL's types are in lower case, and each table is a type too.
        types = {entity.table for entity in blueprint.entities}
        for entity in blueprint.entities:
            for field in (field for field in entity.fields if field.type == "enum"):
                preferred = (self.classes[entity] + _camel(_words(field.name)))[:_MAX_ENUM_NAME_LENGTH]
                while (name := unique_name(preferred, "Choice", taken)).lower() in types:
                    continue
                self.enums[field] = name
                types.add(name.lower())
        reserved = NOT_AN_ATTRIBUTE | {*self.classes.values(), *self.enums.values()}
        for entity in blueprint.entities:
            self._name_attributes(entity, reserved | {"deleted_at"} if entity.soft_delete else reserved)

    def _name_attributes(self, entity: Entity, reserved: frozenset[str]) -> None:
        # A generated name must not collide with the name of a later field.
        taken = {*reserved, *(field.name for field in entity.fields)}
        for field in entity.fields:
            name = escape_prefix(field.name)
            is_free = field.name not in reserved and name == field.name
            self.attributes[field] = name if is_free else unique_name(name, "_", taken)
        for field in entity.fields:
            if field.many:
                self.relationships[field] = self.attributes[field]
            elif field.target:
                stem = re.sub(r"(_id|_ID|(?<=[a-z0-9])I[dD])$", "", field.name)
                self.relationships[field] = unique_name(escape_prefix(stem), "_record", taken)


def members(values: Iterable[str]) -> dict[str, str]:
    """Return the enum member name for each value."""
    taken = set(_AMBIGUOUS)
    member_names = {}
    for number, value in enumerate(values, 1):
        name = "_".join(_words(value)).upper()
        name = (name if name[:1].isalpha() else f"VALUE_{name or number}")[:_MAX_ENUM_NAME_LENGTH]
        member_names[value] = unique_name(name, f"_{number}", taken)
    return member_names


def unique_name(name: str, suffix: str, taken: set[str]) -> str:
    """Return `name`, with `suffix` and a number if needed to make it unique, and add it to `taken`."""
    candidates = chain([name, name + suffix], (f"{name}{suffix}{number}" for number in count(2)))
    taken.add(free := next(candidate for candidate in candidates if candidate not in taken))
    return free


def escape_prefix(name: str) -> str:
    """Prefix a name that starts with one of the prefixes that Pydantic reserves for its methods."""
    return f"field_{name}" if name.startswith(("model_dump", "model_validate")) else name


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", snake_case(name))


def _camel(words: Iterable[str]) -> str:
    return "".join(word.capitalize() for word in words)


def singular(word: str) -> str:
    return next((re.sub(end, new, word) for end, new in _SINGULARS if re.search(end, word)), word)
