"""Builds the statements that follow one relation. Filters, sorts and includes all start from these.

Each model's table appears unaliased and alone in its own SELECT, so a scope written against the class
applies unchanged. Anything else that a join needs is aliased instead.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from sqlalchemy import Select, UniqueConstraint, and_, func, inspect, literal_column, orm, select, tuple_

from fastapi_maniflex._compat.sqlalchemy_orm import adapted_to
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.model.spec import ModelSpec, Relation


def reached_by_relations(relations: Iterable[Relation]) -> Iterator[tuple[ModelSpec, AccessPath]]:
    """Yield the models that following these relations reads: each target, and any link model."""
    for relation in relations:
        yield relation.target, AccessPath.of(relation)
        if relation.link is not None:
            yield relation.link, AccessPath.LIST


class RelatedRows(NamedTuple):
    """The parts of a statement that selects a relation's target rows."""

    # The target's visible rows, with no columns chosen yet.
    rows: Select[Any]
    # The columns that equal `relation.local`.
    remote: list[Any]
    # The relationship's own `order_by`.
    order: list[Any]
    # For a many-to-many relation, the subquery of the visible links that `rows` joins.
    links: Any

    def labelled_keys(self) -> list[Any]:
        return [column.label(f"key_{position}") for position, column in enumerate(self.remote)]

    def of_parents(self, dialect: Dialect) -> list[Any]:
        """Return the conditions that each key column is in its list, bound as `parents_0` and so on."""
        return [dialect.in_list(column, f"parents_{n}") for n, column in enumerate(self.remote)]


def related_rows(relation: Relation, visibility: Visibility) -> RelatedRows:
    """Return the target rows that the caller may see, and the columns that tie them to the source."""
    target = relation.target
    prop = relation.property
    rows = select().select_from(target.cls).where(*visibility.conditions(target, AccessPath.of(relation)))
    remote: list[Any] = list(relation.remote)
    order: list[Any] = list(prop.order_by or ())
    links: Any = None
    if relation.link_table is not None:
        visible = select(*relation.link_table.c)
        if relation.link is not None:
            conditions = visibility.conditions(relation.link, AccessPath.LIST)
            visible = visible.select_from(relation.link.cls).where(*conditions)
        links = visible.subquery()
        rows = rows.join(links, adapted_to(links, prop.secondaryjoin))
        remote = [links.corresponding_column(column) for column in remote]
        order = [adapted_to(links, term) for term in order]
    if remote:
        return RelatedRows(rows, remote, order, links)

    # A custom join condition may use any source column, so join the source again and match it by key.
    source = orm.aliased(relation.source.cls)
    source_table = inspect(source).selectable
    if links is None:
        joined = orm.join(source, target.cls, getattr(source, relation.name)).onclause
    else:
        joined = adapted_to(source_table, adapted_to(links, prop.primaryjoin))
    keys = [source_table.corresponding_column(field.column) for field in relation.local]
    return RelatedRows(rows.join(source_table, joined), keys, order, links)


def correlated_select(
    relation: Relation, visibility: Visibility, value: Any, *conditions: Any
) -> Select[Any]:
    """Return a subquery that selects `value` from the rows related to the enclosing statement's row."""
    related = related_rows(relation, visibility)
    remote = related.remote
    rows = related.rows.add_columns(value.label("value")).where(*conditions)
    if relation.source.table is relation.target.table:
        # The inner table would shadow the outer one, so wrap it in a subquery.
        labels = related.labelled_keys()
        inner = rows.add_columns(*labels).correlate(None).subquery()
        rows = select(inner.c.value)
        remote = [inner.c[label.name] for label in labels]
    joins = [column == field.column for column, field in zip(remote, relation.local, strict=True)]
    return rows.where(*joins).correlate(*relation.source.tables)


def can_correlate(relation: Relation, dialect: Dialect, *, is_outermost: bool, is_innermost: bool) -> bool:
    """Return whether a step in a chain of relations is cheap as a subquery that runs for each outer row.

    That takes quadratic time if many outer rows lead to the same long list, or if each run scans a table.
    """
    if dialect.has_semi_joins:
        return is_outermost or not relation.to_many
    # SQLite never turns EXISTS into a hash join, so each run has to be one index lookup.
    return has_index(relation) and ((is_outermost and is_innermost) or not relation.to_many)


def has_related_row(
    relation: Relation, condition: Any, visibility: Visibility, dialect: Dialect, *, is_correlated: bool
) -> Any:
    """Return the condition that a row has a visible related row that meets `condition`. It is never NULL.

    It uses a subquery rather than a join, so that no row is multiplied.
    """
    if is_correlated:
        return correlated_select(relation, visibility, literal_column("1"), condition).exists()
    keys = matching_keys(relation, condition, visibility)
    if dialect.has_semi_joins:
        # Unlike a negated IN, a negated EXISTS can be run as a join.
        rows: Any = select(literal_column("1")).where(has_keys_of(relation, keys.subquery()))
        return rows.correlate(*relation.source.tables).exists()
    local = [field.column for field in relation.local]
    # As a CTE, the subquery does not add to the nesting, which SQLite before 3.46 limits.
    is_found = (local[0] if len(local) == 1 else tuple_(*local)).in_(select(keys.cte()).correlate(None))
    return and_(*(column.is_not(None) for column in local), is_found)


def matching_keys(relation: Relation, condition: Any, visibility: Visibility) -> Select[Any]:
    """Return the SELECT for the source keys that have a visible related row which meets `condition`."""
    related = related_rows(relation, visibility)
    # A NULL among the keys would make an IN undecided, and its negation with it.
    rows = related.rows.where(condition, *(column.is_not(None) for column in related.remote))
    # DISTINCT also keeps PostgreSQL from merging the subquery into the outer one.
    return rows.add_columns(*related.labelled_keys()).distinct().correlate(None)


def has_keys_of(relation: Relation, subquery: Any) -> Any:
    """Return the condition that joins a relation's source to a subquery whose first columns are its keys."""
    return and_(*(key == field.column for key, field in zip(subquery.c, relation.local, strict=False)))


def row_counts(relation: Relation, visibility: Visibility, dialect: Dialect, *, of_some: bool) -> Select[Any]:
    """Return the SELECT for each source key that has visible related rows, followed by their number.

    With `of_some`, it covers only the keys that are bound as `parents_0` and so on.
    """
    related = related_rows(relation, visibility)
    rows = related.rows.where(*related.of_parents(dialect)) if of_some else related.rows
    counts = rows.add_columns(*related.labelled_keys(), func.count().label("row_count"))
    return counts.group_by(*related.remote).correlate(None)


def has_index(relation: Relation) -> bool:
    """Return whether a declared index starts with the columns by which a relation finds its rows."""
    if not relation.remote:
        return False
    table: Any = relation.remote[0].table
    unique = [item for item in getattr(table, "constraints", ()) if isinstance(item, UniqueConstraint)]
    names = {column.name for column in relation.remote}
    for index in (table.primary_key, *unique, *getattr(table, "indexes", ())):
        columns = list(getattr(index, "columns", index))
        if {column.name for column in columns[: len(names)]} == names:
            return True
    return False
