"""Generates the source of `models.py`."""

from collections.abc import Collection

from fastapi_maniflex.blueprints.columns import LIBRARY, column, unique_with
from fastapi_maniflex.blueprints.names import PythonNames, members
from fastapi_maniflex.blueprints.source import (
    INDENT,
    Brackets,
    Code,
    Imports,
    assignment,
    call,
    fits,
    lines,
    literal,
    string,
)
from fastapi_maniflex.blueprints.spec import Blueprint, Entity, Field
from fastapi_maniflex.model.naming import plural_name


def models_module(blueprint: Blueprint, names: PythonNames) -> str:
    imports = Imports()
    defined = set[Entity]()
    blocks = []
    for entity in blueprint.entities:
        blocks += [_enum_class(field, names, imports) for field in entity.fields if field.type == "enum"]
        blocks.append(_model_class(entity, defined, names, imports))
        defined.add(entity)
    head = ['"""The tables. `Model` gives each an `id`, `created_at` and `updated_at`."""', *imports.lines()]
    return "\n\n\n".join("\n".join(block) for block in [head, *blocks]) + "\n"


def _enum_class(field: Field, names: PythonNames, imports: Imports) -> list[str]:
    block = [f"class {names.enums[field]}({imports.name('enum', 'StrEnum')}):"]
    for value, member in members(field.values).items():
        block += assignment(member, string(value), INDENT)
    return block


def _model_class(
    entity: Entity, defined: Collection[Entity], names: PythonNames, imports: Imports
) -> list[str]:
    """Return the lines of an entity's class. `defined` holds the entities that come earlier in the module."""
    name = names.classes[entity]
    bases = [imports.name(LIBRARY, base) for base in ["Model", *["SoftDelete"] * entity.soft_delete]]
    table = []
    if entity.table != plural_name(name):
        table += assignment("__tablename__", string(entity.table), INDENT)
    if constraints := _constraints(entity, imports):
        table += assignment("__table_args__", Brackets("(", constraints, ")"), INDENT)
    columns = [line for field in entity.columns for line in column(entity, field, names, imports)]
    relationships = []
    for field in entity.fields:
        if field.target:
            annotation = _related_type(field, field.target, field.target in defined, names, imports)
            options = _relationship_options(entity, field, names)
            value = call(imports.name("sqlmodel", "Relationship"), **options)
            relationships += _relationship_lines(names.relationships[field], annotation, value)
    body = [line for part in (table, columns, relationships) if part for line in ["", *part]]
    return [*lines(call(f"class {name}", *bases, table="True"), end=":"), *body[1:]]


def _constraints(entity: Entity, imports: Imports) -> list[Code]:
    """Return the unique constraints that `Field(unique=True)` cannot express."""
    constraints: list[Code] = []
    for field in (field for field in entity.columns if field.unique):
        columns = [string(name) for name in (*unique_with(entity, field), field.name)]
        if entity.soft_delete:
            constraints.append(call(imports.name(LIBRARY, "live_unique"), *columns))
        elif len(columns) > 1:
            constraints.append(call(imports.name("sqlmodel", "UniqueConstraint"), *columns))
    return constraints


def _related_type(field: Field, target: Entity, defined: bool, names: PythonNames, imports: Imports) -> str:
    """Return a relationship's annotation, with a forward reference if its target is not yet defined."""
    name = names.classes[target] if defined else string(names.classes[target])
    if field.many:
        return f"list[{name}]"
    if field.required:
        return name
    # SQLModel cannot read a union inside quotes.
    return f"{name} | None" if defined else f"{imports.name('typing', 'Optional')}[{name}]"


def _relationship_lines(attribute: str, annotation: str, value: Brackets) -> list[str]:
    source = assignment(f"{attribute}: {annotation}", value, INDENT)
    # A formatter has several ways to break a line that is still too long, and none reads better.
    if not fits(source[0]):
        source[-1] += "  # fmt: skip"
    return source


def _relationship_options(entity: Entity, field: Field, names: PythonNames) -> dict[str, Code]:
    """Return the keyword arguments for a field's `Relationship()`."""
    options: dict[str, Code] = {}
    if field.inverse:
        options["back_populates"] = string(names.relationships[field.inverse])
    target = field.target or entity
    key_owner, key = (target, field.inverse or field) if field.many else (entity, field)
    if field.many and key.is_nullable:
        # Otherwise, merely listing the children would make a delete orphan them.
        options["passive_deletes"] = string("all")
    extra = {}
    if len({*entity.keys_to(target), *target.keys_to(entity)}) > 1:
        extra["foreign_keys"] = f"{names.classes[key_owner]}.{names.attributes[key]}"
    if target is entity and not field.many:
        extra["remote_side"] = f"{names.classes[entity]}.id"
    return options | ({"sa_relationship_kwargs": literal(extra)} if extra else {})
