"""Writes `models.py`."""

from collections.abc import Collection

from fastapi_maniflex.blueprints.columns import LIBRARY, column, unique_with
from fastapi_maniflex.blueprints.names import Names, members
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


def models_module(blueprint: Blueprint, names: Names) -> str:
    imports, defined = Imports(), set[Entity]()
    blocks = []
    for entity in blueprint.entities:
        blocks += [_enum(field, names, imports) for field in entity.fields if field.type == "enum"]
        blocks.append(_class(entity, defined, names, imports))
        defined.add(entity)
    head = ['"""The tables. `Model` gives each an `id`, `created_at` and `updated_at`."""', *imports.lines()]
    return "\n\n\n".join("\n".join(block) for block in [head, *blocks]) + "\n"


def _enum(field: Field, names: Names, imports: Imports) -> list[str]:
    block = [f"class {names.enums[field]}({imports.name('enum', 'StrEnum')}):"]
    for value, member in members(field.values).items():
        block += assignment(member, string(value), INDENT)
    return block


def _class(entity: Entity, defined: Collection[Entity], names: Names, imports: Imports) -> list[str]:
    name = names.classes[entity]
    bases = [imports.name(LIBRARY, base) for base in ["Model", *["SoftDelete"] * entity.soft_delete]]
    table, columns, relationships = [], [], []
    if entity.table != plural_name(name):
        table += assignment("__tablename__", string(entity.table), INDENT)
    if constraints := _constraints(entity, imports):
        table += assignment("__table_args__", Brackets("(", constraints, ")"), INDENT)
    for field in entity.columns:
        columns += column(entity, field, names, imports)
    for field in entity.fields:
        if field.target:
            annotation = _related(field, field.target, field.target in defined, names, imports)
            value = call(imports.name("sqlmodel", "Relationship"), **_joining(entity, field, names))
            relationships += _relationship(names.relationships[field], annotation, value)
    body = [line for part in (table, columns, relationships) if part for line in ["", *part]]
    return [*lines(call(f"class {name}", *bases, table="True"), end=":"), *body[1:]]


def _constraints(entity: Entity, imports: Imports) -> list[Code]:
    found: list[Code] = []
    for field in (each for each in entity.columns if each.unique):
        columns = [string(each) for each in (*unique_with(entity, field), field.name)]
        if entity.soft_delete:
            found.append(call(imports.name(LIBRARY, "live_unique"), *columns))
        elif len(columns) > 1:
            found.append(call(imports.name("sqlmodel", "UniqueConstraint"), *columns))
    return found


def _related(field: Field, target: Entity, is_defined: bool, names: Names, imports: Imports) -> str:
    name = names.classes[target] if is_defined else string(names.classes[target])
    if field.many:
        return f"list[{name}]"
    if field.required:
        return name
    # SQLModel cannot read a union inside quotes.
    return f"{name} | None" if is_defined else f"{imports.name('typing', 'Optional')}[{name}]"


def _relationship(attribute: str, annotation: str, value: Brackets) -> list[str]:
    head = f"{attribute}: {annotation}"
    found = assignment(head, value, INDENT)
    # A formatter has several ways to break a line that is still too long, and none reads better.
    if not fits(found[0]):
        found[-1] += "  # fmt: skip"
    return found


def _joining(entity: Entity, field: Field, names: Names) -> dict[str, Code]:
    options: dict[str, Code] = {}
    if field.inverse:
        options["back_populates"] = string(names.relationships[field.inverse])
    target = field.target or entity
    holder, key = (target, field.inverse or field) if field.many else (entity, field)
    if field.many and key.is_nullable:
        # Otherwise, merely listing the children would make a delete orphan them.
        options["passive_deletes"] = string("all")
    extra = {}
    if len({*entity.keys_to(target), *target.keys_to(entity)}) > 1:
        extra["foreign_keys"] = f"{names.classes[holder]}.{names.attributes[key]}"
    if target is entity and not field.many:
        extra["remote_side"] = f"{names.classes[entity]}.id"
    return options | ({"sa_relationship_kwargs": literal(extra)} if extra else {})
