"""Orders models, and the rows of one file, so that parents are written before their children."""

from collections.abc import Sequence
from typing import Any

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.pipeline.row_operations import value_in_item
from fastapi_maniflex.query.values import to_comparable

# A row's number in the file, and its body.
NumberedRow = tuple[int, dict[str, Any]]


def parents_first(models: Sequence[ModelSpec]) -> list[ModelSpec]:
    """Sort models after those that they refer to, and otherwise keep their order.

    A cycle is broken at a nullable foreign key.
    """
    ancestors = {model: _ancestors(model) for model in models}
    pending = list(models)
    ordered = []
    while pending:
        ready = [
            model
            for model in pending
            if all(model in ancestors[parent] for parent in ancestors[model].intersection(pending))
        ]
        independent = (model for model in ready if _required_parents(model).isdisjoint(pending))
        ordered.append(next(independent, ready[0]))
        pending.remove(ordered[-1])
    return ordered


def _ancestors(model: ModelSpec) -> set[ModelSpec]:
    """Return the model and every model that it refers to, directly or not."""
    models = [model]
    for current in models:
        models += {key.target for key in current.references if key.target and key.target not in models}
    return set(models)


def _required_parents(model: ModelSpec) -> set[ModelSpec | None]:
    """Return the other models that this one refers to by a foreign key that cannot be null."""
    required = (key for key in model.references if not any(field.column.nullable for field in key.fields))
    return {key.target for key in required} - {model}


def has_key(model: ModelSpec, row: NumberedRow) -> bool:
    return all(value_in_item(row[1], field) is not None for field in model.key)


def in_writing_order(model: ModelSpec, rows: Sequence[NumberedRow]) -> list[NumberedRow]:
    """Sort rows after the rows that they refer to.

    Rows with explicit keys come first, or a key that the database generates could collide with one.
    """
    rows = sorted(rows, key=lambda row: not has_key(model, row))
    parents: list[list[int]] = [[] for _ in rows]
    for reference in model.references:
        if reference.target is not model.primary:
            continue
        remote = model.fields_on(reference.remote)
        positions = {_comparable_values(row, remote): position for position, row in enumerate(rows)}
        for row, row_parents in zip(rows, parents, strict=True):
            if (values := _comparable_values(row, reference.fields)) and values in positions:
                row_parents.append(positions[values])
    # Depth-first without recursion, since a chain may be as long as the file. The write rejects a cycle.
    ordered = []
    seen = set()
    stack = [(position, False) for position in reversed(range(len(rows)))]
    while stack:
        position, is_ready = stack.pop()
        if is_ready:
            ordered.append(rows[position])
        elif position not in seen:
            seen.add(position)
            stack += [(position, True), *((parent, False) for parent in parents[position])]
    return ordered


def _comparable_values(row: NumberedRow, fields: Sequence[FieldSpec]) -> tuple[Any, ...] | None:
    """Return a row's values for the fields, or None if one is absent or invalid. The write reports that."""
    values = [value_in_item(row[1], field) for field in fields]
    try:
        return None if None in values else tuple(map(to_comparable, fields, values))
    except ValueError:
        return None
