"""Connects described models through their declared relationships and foreign keys."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from sqlalchemy import BinaryExpression, BooleanClauseList, Column, ColumnElement, FromClause, Table
from sqlalchemy.exc import NoReferencedColumnError, NoReferencedTableError, SQLAlchemyError
from sqlalchemy.orm import MANYTOONE, RelationshipProperty
from sqlalchemy.sql import operators

from fastapi_maniflex._compat.sqlalchemy_orm import link_columns
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.describe import describe
from fastapi_maniflex.model.inheritance import owners_by_table, relatives
from fastapi_maniflex.model.spec import LINK_KEY, Dependent, ModelSpec, OrmLink, Reference, Relation

ByTable = dict[FromClause, ModelSpec]


def connect_models(models: Collection[ModelSpec], problems: list[str]) -> None:
    """Fill in each model's relations, references and dependents, and add what is wrong to `problems`.

    A relationship to a model that is not in `models` is left out, so clients cannot reach that model.
    """
    by_table = owners_by_table(models)
    by_class = {model.cls: model.primary for model in models}
    if broken := [problem for model in by_class.values() for problem in _foreign_key_problems(model)]:
        # One broken foreign key fails every mapper, so each later check would only report it again.
        raise ConfigurationError(*problems, *broken)
    for model in models:
        try:
            properties = list(model.mapper.relationships)
            model.references = _references(model, properties, by_table, by_class)
        except SQLAlchemyError as error:
            problems.append(f"{model.name}: SQLAlchemy cannot set up its relationships: {error}")
            continue
        model.relations = {
            prop.key: _relation(model, prop, target, by_table)
            for prop in properties
            if (target := by_class.get(prop.mapper.class_)) and not prop.entity.is_aliased_class
        }
        model.orm_links = [link for prop in properties if (link := _orm_link(model, prop))]
        model.public_relations = {relation.public_name: relation for relation in model.relations.values()}
    _connect_dependents(list(by_class.values()), by_table)
    _connect_links(models)
    for model in models:
        model.dependents = model.primary.dependents
        model.depends_on = model.primary.depends_on


def _connect_links(models: Collection[ModelSpec]) -> None:
    """Fill in `to_link` and `link_models` for the registered link models that have columns of their own."""
    for model in models:
        model.link_models = []
    for relation in (each for model in models for each in model.relations.values()):
        link = relation.link
        if link is None or link not in models:
            continue
        columns = link_columns(relation.property)
        joining = {column for _, column in (*columns.source, *columns.target)}
        if all(field.column in joining for field in link.fields.values()):
            continue
        relation.to_link = Relation(
            name=LINK_KEY,
            public_name=LINK_KEY,
            source=relation.target,
            target=link,
            to_many=False,
            property=relation.property,
            # An include fetches the link's key with each related row, under these names.
            local=tuple(replace(field, name=f"{LINK_KEY}.{field.name}") for field in link.key),
            remote=tuple(field.column for field in link.key),
            link_table=None,
            link=None,
        )
        if link not in relation.target.link_models:
            relation.target.link_models.append(link)


def _foreign_key_problems(model: ModelSpec) -> Iterator[str]:
    """Yield a problem for each foreign key that refers to an unknown table or column."""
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


def _connect_dependents(models: list[ModelSpec], by_table: ByTable) -> None:
    """Fill in `dependents` and `depends_on`, counting unregistered link models as children too."""
    links = [relation.link for model in models for relation in model.relations.values()]
    unregistered = {link.table: link for link in links if link and link.table not in by_table}
    for model in models:
        model.dependents = []
        model.depends_on = []
    for child in (*unregistered.values(), *models):
        references = child.references if child in models else _references(child, [], by_table, {})
        bases = [other for other in relatives(child, models) if issubclass(child.cls, other.cls)]
        for reference in references:
            parent = reference.target
            rule: Any = _deletion_rule(reference)
            if parent is None or rule not in ("CASCADE", "SET NULL", "RESTRICT"):
                continue
            if remote := parent.fields_on(reference.remote):
                dependent = Dependent(child, reference.fields, parent, remote, rule, is_link=child in links)
                child.depends_on.append(dependent)
                # A base class's foreign key covers the rows of its subclasses too.
                if not any(base.fields_on(field.column for field in reference.fields) for base in bases):
                    _add_dependent(dependent, models)


def _add_dependent(dependent: Dependent, models: list[ModelSpec]) -> None:
    """Add a dependent to its parent, and to the related classes through which the same row can be deleted."""
    dependent.parent.dependents.append(dependent)
    for other in relatives(dependent.parent, models):
        if remote := other.fields_on(field.column for field in dependent.remote):
            other.dependents.append(replace(dependent, parent=other, remote=remote))


def _deletion_rule(reference: Reference) -> str | None:
    """Return what the database or the ORM does to this foreign key's rows when their parent is deleted."""
    if (parent := reference.target) is None:
        return reference.on_delete
    columns = {field.column for field in reference.fields}
    properties = [relation.property for relation in parent.relations.values()]
    writable = [prop for prop in properties if not prop.viewonly]
    direct = [prop for prop in writable if prop.secondary is None and set(prop.remote_side) == columns]
    if any(prop.cascade.delete for prop in direct):
        return "CASCADE"
    if reference.on_delete or parent.deletion_mark:
        return reference.on_delete
    # When the ORM hard-deletes a row, it also deletes the row's many-to-many links.
    for prop in writable:
        if prop.secondary is not None and {column for _, column in link_columns(prop).source} == columns:
            return "CASCADE"
    is_nulled = any(not prop.passive_deletes for prop in direct)
    return "SET NULL" if is_nulled and all(column.nullable for column in columns) else None


def _orm_link(model: ModelSpec, prop: RelationshipProperty[Any]) -> OrmLink | None:
    """Return the links that the ORM removes through a relationship when it deletes a row, or None."""
    if not isinstance(prop.secondary, Table) or prop.viewonly or prop.passive_deletes:
        return None
    pairs = link_columns(prop)
    columns = tuple(column for _, column in pairs.source)
    fields = model.fields_on(column for column, _ in pairs.source)
    rules = [
        (constraint.ondelete or "").upper()
        for constraint in prop.secondary.foreign_key_constraints
        if set(constraint.columns) == set(columns) and constraint.referred_table in model.tables
    ]
    # A table with no foreign key may hold the links of several models, which only a custom join tells apart.
    is_plain = prop.secondaryjoin is not None and all(
        map(_count_equalities, (prop.primaryjoin, prop.secondaryjoin))
    )
    if not fields or "CASCADE" in rules or not (rules or is_plain):
        return None
    return OrmLink(prop.secondary, columns, fields)


def _relation(
    source: ModelSpec, prop: RelationshipProperty[Any], target: ModelSpec, by_table: ByTable
) -> Relation:
    pairs = list(prop.local_remote_pairs or ())
    if prop.secondary is not None:
        # These pairs cover both sides of the link; keep those of the source's side.
        source_side = {column for _, column in link_columns(prop).source}
        pairs = [(local, remote) for local, remote in pairs if remote in source_side]
    local = source.fields_on(local for local, _ in pairs)
    is_equijoin = bool(local) and _count_equalities(prop.primaryjoin) == len(pairs)
    return Relation(
        name=prop.key,
        public_name=source.alias_generator(prop.key),
        source=source,
        target=target,
        to_many=bool(prop.uselist),
        property=prop,
        local=local if is_equijoin else source.key,
        remote=tuple(remote for _, remote in pairs) if is_equijoin else (),
        link_table=prop.secondary,
        link=None if prop.secondary is None else _link_model(source, prop.secondary, by_table),
    )


def _count_equalities(condition: ColumnElement[Any]) -> int | None:
    """Return how many `column = column` terms a join condition has, or None if it has any other term."""
    is_conjunction = isinstance(condition, BooleanClauseList) and condition.operator is operators.and_
    terms = list(condition.get_children()) if is_conjunction else [condition]
    are_equalities = all(
        isinstance(term, BinaryExpression)
        and term.operator is operators.eq
        and isinstance(term.left, Column)
        and isinstance(term.right, Column)
        for term in terms
    )
    return len(terms) if are_equalities else None


def _link_model(source: ModelSpec, table: FromClause, by_table: ByTable) -> ModelSpec | None:
    """Return the model of a many-to-many link table, or None if no class maps it."""
    if table in by_table:
        return by_table[table]
    # Even an unregistered link class may soft-delete its rows.
    for mapper in source.mapper.registry.mappers:
        if mapper.local_table is table:
            return describe(mapper.class_, {}, [])
    return None


def _references(
    model: ModelSpec,
    properties: list[RelationshipProperty[Any]],
    by_table: ByTable,
    by_class: dict[type[Any], ModelSpec],
) -> list[Reference]:
    """Return the model's foreign keys: its table's constraints, and its many-to-one relationships."""
    constraints = [each for table in model.tables for each in getattr(table, "foreign_key_constraints", ())]
    # With inheritance, a relationship may lead to only some of the rows in the table that it refers to.
    targets = {
        frozenset(prop.local_remote_pairs or ()): by_class.get(prop.mapper.class_)
        for prop in properties
        if prop.direction is MANYTOONE and not prop.viewonly
    }
    references: dict[frozenset[Any], Reference] = {}

    def add(pairs: list[tuple[Any, Any]], *, enforced: bool, deferred: bool, on_delete: str = "") -> None:
        if fields := model.fields_on(local for local, _ in pairs):
            remote = tuple(remote for _, remote in pairs)
            if fields == model.key == model.fields_on(remote):
                # This only joins the tables of one row.
                return
            target = targets.get(frozenset(pairs)) or by_table.get(remote[0].table)
            reference = Reference(
                fields=fields,
                remote=remote,
                target=target,
                enforced=enforced,
                deferred=deferred,
                on_delete=on_delete.upper() or None,
            )
            references.setdefault(frozenset(pairs), reference)

    for constraint in constraints:
        pairs = [(element.parent, element.column) for element in constraint.elements]
        deferred = (constraint.initially or "").upper() == "DEFERRED"
        add(pairs, enforced=True, deferred=deferred, on_delete=constraint.ondelete or "")
    for prop in properties:
        if prop.direction is MANYTOONE and not prop.viewonly:
            add(list(prop.local_remote_pairs or ()), enforced=False, deferred=False)
    return sorted(references.values(), key=lambda reference: [spec.name for spec in reference.fields])


def parent_reference(model: ModelSpec, name: str | None) -> Reference:
    """Return the reference from a row to its parent in the same table, or raise `KeyError`.

    `name` is the field that holds the parent's key. It may be None if the model has exactly one foreign key
    to itself.
    """
    to_self = [reference for reference in model.references if reference.target is model.primary]
    choices = {field.name: reference for reference in to_self for field in reference.fields}
    if name is None and len(set(choices.values())) == 1:
        return next(iter(choices.values()))
    if name in choices:
        return choices[name]
    if name in model.fields and len(model.key) == 1:
        # The column holds the parent's key, but has no foreign key constraint.
        remote = (model.key[0].column,)
        return Reference(
            fields=(model.fields[name],), remote=remote, target=model, enforced=False, deferred=False
        )
    advice = hint(name or "", choices or model.fields)
    raise KeyError(f"Name the field of {model.name} that holds its parent's key with parent=; {advice}")
