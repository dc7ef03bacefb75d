"""Follows one relation. Filters, sorts and includes all start from these statements.

Each model's table stands unaliased and alone in its own SELECT, so a scope written against the
class applies as it is. Whatever else a join needs is aliased instead.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from sqlalchemy import Select, orm, select
from sqlalchemy.sql.util import ClauseAdapter

from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.model.spec import ModelSpec, Relation


def reached_through(relations: Iterable[Relation]) -> Iterator[tuple[ModelSpec, AccessPath]]:
    for relation in relations:
        yield relation.target, AccessPath.of(relation)
        if relation.link is not None:
            yield relation.link, AccessPath.LIST


class RelatedRows(NamedTuple):
    # The target's visible rows, with no columns chosen yet.
    rows: Select[Any]
    # The columns that equal `relation.local`.
    remote: list[Any]
    # The relationship's own `order_by`.
    order: list[Any]


def related_rows(relation: Relation, visibility: Visibility) -> RelatedRows:
    target, prop = relation.target, relation.property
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
        rows = rows.join(links, ClauseAdapter(links).traverse(prop.secondaryjoin))
        remote = [links.corresponding_column(column) for column in remote]
        order = [ClauseAdapter(links).traverse(term) for term in order]
    if remote:
        return RelatedRows(rows, remote, order)

    # A custom join may say anything about the source, so it is joined again and matched by key.
    source_table = relation.source.mapper.local_table.alias()
    source = orm.aliased(relation.source.cls, source_table)
    if links is None:
        joined = orm.join(source, target.cls, getattr(source, relation.name)).onclause
    else:
        joined = ClauseAdapter(source_table).traverse(ClauseAdapter(links).traverse(prop.primaryjoin))
    keys = [source_table.corresponding_column(field.column) for field in relation.local]
    return RelatedRows(rows.join(source_table, joined), keys, order)


def of_each_row(relation: Relation, visibility: Visibility, value: Any, *conditions: Any) -> Select[Any]:
    """A subquery that gives `value` for the related rows of the enclosing statement's row."""
    rows, remote, _ = related_rows(relation, visibility)
    rows = rows.add_columns(value.label("value")).where(*conditions)
    source_table = relation.source.mapper.local_table
    if relation.source is relation.target:
        # The inner table would shadow the outer one, so it goes behind a name of its own.
        labels = [column.label(f"key_{position}") for position, column in enumerate(remote)]
        inner = rows.add_columns(*labels).correlate(None).subquery()
        rows, remote = select(inner.c.value), [inner.c[label.name] for label in labels]
    joins = [column == field.column for column, field in zip(remote, relation.local, strict=True)]
    return rows.where(*joins).correlate(source_table)
