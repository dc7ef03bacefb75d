"""Finds a row's ancestors or descendants along a foreign key from a table to itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import BigInteger, Integer, and_, bindparam, literal_column, not_, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.budget import ByteBudget
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility, parenthesized
from fastapi_maniflex.db.sql.sizes import measured
from fastapi_maniflex.db.sql.where import key_conditions, key_parameters
from fastapi_maniflex.errors import invalid_query
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.rows import Row, restore_types
from fastapi_maniflex.model.spec import Key, ModelSpec, Reference


@dataclass(frozen=True, kw_only=True, slots=True)
class TreeWalk:
    """Describes one search for ancestors or descendants."""

    model: ModelSpec
    start: Key
    to_parent: Reference
    # True for ancestors, False for descendants.
    upward: bool
    # The greatest distance from the start.
    depth: int
    # The app's own conditions, which every row must meet.
    where: Sequence[Any]


def walk_tree(db: Executor, visibility: Visibility, spec: TreeWalk, limits: Limits) -> list[tuple[Row, int]]:
    """Return each row of the walk with its distance from the start, nearest first.

    A row that is out of scope or fails a condition is left out, along with the rest of its branch.
    """
    model = spec.model
    max_rows = limits.tree_rows
    visibility.require(model)
    conditions = visibility.conditions(model, AccessPath.DIRECT)
    conditions += [parenthesized(and_(condition)) for condition in spec.where]
    labels = {field: f"column_{n}" for n, field in enumerate(model.fields.values())}
    rows = select(*(field.attribute.label(label) for field, label in labels.items())).where(*conditions)
    is_start = and_(*key_conditions(model))
    tree = rows.add_columns(literal_column("0", Integer).label("depth")).where(is_start).cte(recursive=True)
    pairs = zip(spec.to_parent.fields, model.fields_on(spec.to_parent.remote), strict=True)
    steps = [(remote, local) if spec.upward else (local, remote) for local, remote in pairs]
    # A row has one parent, so any cycle in a walk down passes through the start.
    tree = tree.union_all(
        rows.add_columns(tree.c.depth + literal_column("1", Integer))
        .join_from(model.cls, tree, and_(*(new.attribute == tree.c[labels[old]] for new, old in steps)))
        .where(tree.c.depth < bindparam("depth", type_=BigInteger()), not_(is_start))
    )
    row_limit = bindparam("rows", type_=BigInteger())
    # Both databases stop the recursion at this limit, provided that nothing sorts first.
    limited = select(tree).limit(row_limit).subquery()
    statement = select(limited).order_by(limited.c.depth, *(limited.c[labels[field]] for field in model.key))
    bounds = {"depth": spec.depth, "rows": max_rows + 1}
    parameters = {**visibility.parameters, **key_parameters(spec.start), **bounds}

    # A walk up can enter a cycle that does not include the start, so rows may repeat.
    nearest: dict[Key, tuple[Row, int]] = {}
    for record in ByteBudget(limits.response_bytes).fetch(
        db, measured(statement.limit(row_limit)), parameters
    ):
        row = Row(zip(model.fields, record, strict=False))
        nearest.setdefault(tuple(row[field.name] for field in model.key), (row, record[-1]))
    if len(nearest) > max_rows:
        raise invalid_query(f"the tree has more than {max_rows} rows; ask for a smaller depth")
    restore_types(model.fields.values(), [row for row, _ in nearest.values()])
    return list(nearest.values())
