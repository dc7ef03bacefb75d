"""Puts models, and the rows of one file, after those that their foreign keys name."""

from collections.abc import Sequence
from typing import Any

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.pipeline.row_operations import value_in_item
from fastapi_maniflex.query.values import to_comparable

# Its number in the file, and its body.
Numbered = tuple[int, dict[str, Any]]


def parents_first(models: Sequence[ModelSpec]) -> list[ModelSpec]:
    """Otherwise they keep their order. In a cycle, a foreign key that may be null gives way."""
    above = {model: _ancestors(model) for model in models}
    pending, ordered = list(models), []
    while pending:
        free = [
            model
            for model in pending
            if all(model in above[parent] for parent in above[model].intersection(pending))
        ]
        ordered.append(next((model for model in free if _needed_by(model).isdisjoint(pending)), free[0]))
        pending.remove(ordered[-1])
    return ordered


def _ancestors(model: ModelSpec) -> set[ModelSpec]:
    found = [model]
    for each in found:
        found += {key.target for key in each.references if key.target and key.target not in found}
    return set(found)


def _needed_by(model: ModelSpec) -> set[ModelSpec | None]:
    required = (key for key in model.references if not any(field.column.nullable for field in key.fields))
    return {key.target for key in required} - {model}


def has_key(model: ModelSpec, row: Numbered) -> bool:
    return all(value_in_item(row[1], field) is not None for field in model.key)


def in_writing_order(model: ModelSpec, rows: Sequence[Numbered]) -> list[Numbered]:
    """Rows that choose their keys come first, or a key that the database makes could take one of theirs."""
    rows = sorted(rows, key=lambda row: not has_key(model, row))
    parents: list[list[int]] = [[] for _ in rows]
    for reference in (each for each in model.references if each.target is model):
        remote = model.fields_on(reference.remote)
        positions = {_values(row, remote): position for position, row in enumerate(rows)}
        for row, named in zip(rows, parents, strict=True):
            if (values := _values(row, reference.fields)) and values in positions:
                named.append(positions[values])
    # Not recursive, since a chain may be as long as the file. A cycle is left for the write to refuse.
    ordered, seen = [], set()
    stack = [(position, False) for position in reversed(range(len(rows)))]
    while stack:
        position, is_ready = stack.pop()
        if is_ready:
            ordered.append(rows[position])
        elif position not in seen:
            seen.add(position)
            stack += [(position, True), *((parent, False) for parent in parents[position])]
    return ordered


def _values(row: Numbered, fields: Sequence[FieldSpec]) -> tuple[Any, ...] | None:
    """None if one of them is absent or invalid, which is for the write gate to report."""
    given = [value_in_item(row[1], field) for field in fields]
    try:
        return None if None in given else tuple(map(to_comparable, fields, given))
    except ValueError:
        return None
