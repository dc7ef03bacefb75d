"""Walks a foreign key from a table to itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import BigInteger, Integer, and_, bindparam, literal_column, not_, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility, parenthesized
from fastapi_maniflex.db.sql.where import key_conditions, key_parameters
from fastapi_maniflex.errors import invalid_query
from fastapi_maniflex.model.rows import Row, restore_types
from fastapi_maniflex.model.spec import Key, ModelSpec, Reference


@dataclass(frozen=True, kw_only=True, slots=True)
class TreeWalk:
    model: ModelSpec
    start: Key
    to_parent: Reference
    upward: bool
    depth: int
    where: Sequence[Any]


def walk(db: Executor, visibility: Visibility, asked: TreeWalk, most: int) -> list[tuple[Row, int]]:
    """Each row with its distance from the start, nearest first. A row that is left out ends its branch."""
    model = asked.model
    visibility.require(model)
    conditions = [
        *visibility.conditions(model, AccessPath.DIRECT),
        *(parenthesized(and_(each)) for each in asked.where),
    ]
    labels = {field: f"column_{n}" for n, field in enumerate(model.fields.values())}
    rows = select(*(field.attribute.label(label) for field, label in labels.items())).where(*conditions)
    is_start = and_(*key_conditions(model))
    tree = rows.add_columns(literal_column("0", Integer).label("depth")).where(is_start).cte(recursive=True)
    pairs = zip(asked.to_parent.fields, model.fields_on(asked.to_parent.remote), strict=True)
    steps = [(theirs, ours) if asked.upward else (ours, theirs) for ours, theirs in pairs]
    # A row has one parent, so a walk down can only come round through its start.
    tree = tree.union_all(
        rows.add_columns(tree.c.depth + literal_column("1", Integer))
        .join_from(model.cls, tree, and_(*(new.attribute == tree.c[labels[old]] for new, old in steps)))
        .where(tree.c.depth < bindparam("depth", type_=BigInteger()), not_(is_start))
    )
    # Both databases stop the recursion at this limit, provided that nothing sorts first.
    found = select(tree).limit(bindparam("rows", type_=BigInteger())).subquery()
    statement = select(found).order_by(found.c.depth, *(found.c[labels[field]] for field in model.key))
    parameters = {
        **visibility.parameters,
        **key_parameters(asked.start),
        "depth": asked.depth,
        "rows": most + 1,
    }

    # A walk up can join a circle that its start is not part of.
    nearest: dict[Key, tuple[Row, int]] = {}
    for record in db.fetch(statement, parameters):
        row = Row(zip(model.fields, record, strict=False))
        nearest.setdefault(tuple(row[field.name] for field in model.key), (row, record[-1]))
    if len(nearest) > most:
        raise invalid_query(f"the tree has more than {most} rows; ask for a smaller depth")
    restore_types(model.fields.values(), [row for row, _ in nearest.values()])
    return list(nearest.values())
