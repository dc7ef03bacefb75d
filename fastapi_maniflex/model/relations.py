"""Connects described models through their declared relationships and foreign keys."""

from collections.abc import Iterable, Iterator
from typing import Any

from sqlalchemy import BinaryExpression, BooleanClauseList, Column, ColumnElement, FromClause, Table
from sqlalchemy.exc import NoReferencedColumnError, NoReferencedTableError, SQLAlchemyError
from sqlalchemy.orm import MANYTOONE, RelationshipProperty
from sqlalchemy.sql import operators
from sqlmodel import SQLModel

from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.describe import describe
from fastapi_maniflex.model.spec import Dependent, ModelSpec, Reference, Relation

ByTable = dict[FromClause, ModelSpec]


def connect(models: Iterable[ModelSpec], problems: list[str]) -> None:
    """Fill in `relations` and `references`. A model that is not among `models` cannot be reached."""
    by_table: ByTable = {model.mapper.local_table: model for model in models}
    if astray := [fault for model in by_table.values() for fault in _astray_keys(model)]:
        # One is enough to fail every mapper, and everything that follows would report it in other words.
        raise ConfigurationError(*problems, *astray)
    for model in by_table.values():
        try:
            properties = list(model.mapper.relationships)
            model.references = _references(model, properties, by_table)
        except SQLAlchemyError as error:
            problems.append(f"{model.name}: SQLAlchemy cannot set up its relationships: {error}")
            continue
        model.relations = {
            prop.key: _relation(model, prop, target, by_table)
            for prop in properties
            if (target := by_table.get(prop.mapper.local_table)) and not prop.entity.is_aliased_class
        }
        model.public_relations = {each.public_name: each for each in model.relations.values()}
    _connect_dependents(by_table)


def _astray_keys(model: ModelSpec) -> Iterator[str]:
    for field in model.fields.values():
        for key in field.column.foreign_keys:
            try:
                key.column  # noqa: B018
            except NoReferencedTableError as error:
                tables = hint(error.table_name, field.column.table.metadata.tables)
                yield f"{model.name}.{field.name} refers to an unknown table {error.table_name!r}; {tables}"
            except NoReferencedColumnError as error:
                target = key.target_fullname
                table = field.column.table.metadata.tables.get(target.rpartition(".")[0])
                columns = hint(error.column_name, () if table is None else table.columns.keys())
                yield f"{model.name}.{field.name} refers to an unknown column {target!r}; {columns}"


def _connect_dependents(by_table: ByTable) -> None:
    links = {
        link.mapper.local_table: link
        for model in by_table.values()
        for relation in model.relations.values()
        if (link := relation.link) and link.mapper.local_table not in by_table
    }
    every_link = {relation.link for model in by_table.values() for relation in model.relations.values()}
    for model in by_table.values():
        model.dependents, model.depends_on = [], []
    for child in (links | by_table).values():
        references = (
            child.references if child.mapper.local_table in by_table else _references(child, [], by_table)
        )
        for reference in references:
            parent = reference.target
            rule: Any = _rule_of(reference)
            if (
                parent
                and rule in ("CASCADE", "SET NULL", "RESTRICT")
                and (remote := parent.fields_on(reference.remote))
            ):
                dependent = Dependent(
                    child, reference.fields, parent, remote, rule, is_link=child in every_link
                )
                parent.dependents.append(dependent)
                child.depends_on.append(dependent)


def _rule_of(reference: Reference) -> str | None:
    """What a deletion does to this foreign key's rows, by the database or by the ORM."""
    columns, parent = {field.column for field in reference.fields}, reference.target
    through = [
        each.property
        for each in (parent.relations.values() if parent else ())
        if each.link_table is None
        and set(each.property.remote_side) == columns
        and not each.property.viewonly
    ]
    if any(each.cascade.delete for each in through):
        return "CASCADE"
    # The ORM removes the links of a row that it erases.
    is_link = parent is not None and any(
        each.link_table is not None
        and not each.property.viewonly
        and {column for _, column in each.property.synchronize_pairs} == columns
        for each in parent.relations.values()
    )
    if is_link and parent and not parent.deletion_mark:
        return reference.on_delete or "CASCADE"
    is_nulled = parent and not parent.deletion_mark and any(not each.passive_deletes for each in through)
    return reference.on_delete or (
        "SET NULL" if is_nulled and all(column.nullable for column in columns) else None
    )


def _relation(
    source: ModelSpec, prop: RelationshipProperty[Any], target: ModelSpec, by_table: ByTable
) -> Relation:
    pairs = list(prop.local_remote_pairs or ())
    if prop.secondary is not None:
        # These pairs cover both sides of the link; keep those of the source's side.
        near = {column for _, column in prop.synchronize_pairs}
        pairs = [(local, remote) for local, remote in pairs if remote in near]
    local = source.fields_on(local for local, _ in pairs)
    is_plain = bool(local) and _equalities(prop.primaryjoin) == len(pairs)
    return Relation(
        name=prop.key,
        public_name=source.alias_generator(prop.key),
        source=source,
        target=target,
        to_many=bool(prop.uselist),
        property=prop,
        local=local if is_plain else source.key,
        remote=tuple(remote for _, remote in pairs) if is_plain else (),
        link_table=prop.secondary,
        link=None if prop.secondary is None else _link_model(source, prop.secondary, by_table),
    )


def _equalities(condition: ColumnElement[Any]) -> int | None:
    """How many `column = column` terms a join has, or None if it has anything else."""
    is_conjunction = isinstance(condition, BooleanClauseList) and condition.operator is operators.and_
    terms = list(condition.get_children()) if is_conjunction else [condition]
    plain = all(
        isinstance(term, BinaryExpression)
        and term.operator is operators.eq
        and isinstance(term.left, Column)
        and isinstance(term.right, Column)
        for term in terms
    )
    return len(terms) if plain else None


def _link_model(source: ModelSpec, table: FromClause, by_table: ByTable) -> ModelSpec | None:
    if table in by_table:
        return by_table[table]
    # Even an unregistered link class may soft-delete its rows.
    for mapper in source.mapper.registry.mappers:
        if mapper.local_table is table and issubclass(mapper.class_, SQLModel):
            return describe(mapper.class_, {}, [])
    return None


def _references(
    model: ModelSpec, properties: list[RelationshipProperty[Any]], by_table: ByTable
) -> list[Reference]:
    table = model.mapper.local_table
    constraints = table.foreign_key_constraints if isinstance(table, Table) else set()
    found: dict[frozenset[Any], Reference] = {}

    def add(pairs: list[tuple[Any, Any]], *, enforced: bool, deferred: bool, on_delete: str = "") -> None:
        if fields := model.fields_on(local for local, _ in pairs):
            remote = tuple(remote for _, remote in pairs)
            target = by_table.get(remote[0].table)
            reference = Reference(
                fields=fields,
                remote=remote,
                target=target,
                enforced=enforced,
                deferred=deferred,
                on_delete=on_delete.upper() or None,
            )
            found.setdefault(frozenset(pairs), reference)

    for constraint in constraints:
        pairs = [(element.parent, element.column) for element in constraint.elements]
        deferred = (constraint.initially or "").upper() == "DEFERRED"
        add(pairs, enforced=True, deferred=deferred, on_delete=constraint.ondelete or "")
    for prop in properties:
        if prop.direction is MANYTOONE and not prop.viewonly:
            add(list(prop.local_remote_pairs or ()), enforced=False, deferred=False)
    return sorted(found.values(), key=lambda reference: [spec.name for spec in reference.fields])


def parent_reference(model: ModelSpec, name: str | None) -> Reference:
    """The way from a row to its parent in the same table: a field's name, or the one such foreign key."""
    choices = {field.name: each for each in model.references if each.target is model for field in each.fields}
    if name is None and len(set(choices.values())) == 1:
        return next(iter(choices.values()))
    if name in choices:
        return choices[name]
    if name in model.fields and len(model.key) == 1:
        # A column that holds keys without a constraint to say so.
        remote = (model.key[0].column,)
        return Reference(
            fields=(model.fields[name],), remote=remote, target=model, enforced=False, deferred=False
        )
    advice = hint(name or "", choices or model.fields)
    raise KeyError(f"Name the field of {model.name} that holds its parent's key with parent=; {advice}")
