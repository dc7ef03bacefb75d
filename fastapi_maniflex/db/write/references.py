"""Checks that every foreign key being written names a row that the caller can see."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from sqlalchemy import Select, bindparam, literal_column, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.errors import NO_SUCH_ROW
from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches
from fastapi_maniflex.db.sql.scope import EVERY_ROW, UNSCOPED, AccessPath, Visibility
from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.spec import Key, ModelSpec, Reference

Values = Mapping[str, Any]


def check_references(
    db: Executor, visibility: Visibility, model: ModelSpec, changes: Values, before: Values
) -> None:
    """A missing row and an invisible one get the same answer. `before` is empty for a new row."""
    problems = [
        (error_name(field), NO_SUCH_ROW)
        for reference, seen_by, values in _to_check(visibility, model, changes, before)
        if not _exists(db, seen_by, reference, values)
        for field in reference.fields
    ]
    if problems:
        raise validation_failed(problems)


def all_references_hold(
    db: Executor, visibility: Visibility, model: ModelSpec, writes: Iterable[tuple[Values, Values]]
) -> bool:
    """The same check for many pairs of `changes` and `before`, with one statement for each foreign key."""
    wanted: dict[tuple[Reference, Visibility], set[Key]] = {}
    for changes, before in writes if model.references else ():
        for reference, seen_by, values in _to_check(visibility, model, changes, before):
            wanted.setdefault((reference, seen_by), set()).add(tuple(values))
    for (reference, seen_by), keys in wanted.items():
        rows = _visible(
            select(*reference.remote).where(in_key_batch(reference.remote, db.dialect)), seen_by, reference
        )
        found = {
            tuple(row) for part in key_batches(keys) for row in db.fetch(rows, {**seen_by.parameters, **part})
        }
        if not keys <= found:
            return False
    return True


def _to_check(
    visibility: Visibility, model: ModelSpec, changes: Values, before: Values
) -> Iterator[tuple[Reference, Visibility, list[Any]]]:
    row = {**before, **changes}
    stamped = visibility.stamps(model)
    for reference in model.references:
        values = [row.get(field.name) for field in reference.fields]
        unchanged = values == [before.get(field.name) for field in reference.fields]
        if unchanged or any(value is None for value in values):
            continue
        names_itself = reference.target is model and values == [
            row.get(field.name) for field in model.fields_on(reference.remote)
        ]
        # The server chose a stamped value, so its row need only exist.
        seen_by = UNSCOPED if all(field.name in stamped for field in reference.fields) else visibility
        if not names_itself and _needs_check(seen_by, reference):
            yield reference, seen_by, values


def _needs_check(visibility: Visibility, reference: Reference) -> bool:
    target = reference.target
    if target and (target.deletion_mark or visibility.scope(target, AccessPath.KEY) is not EVERY_ROW):
        return True
    # The row that a deferred key names may come later in the transaction.
    return not reference.deferred


def _exists(db: Executor, visibility: Visibility, reference: Reference, values: list[Any]) -> bool:
    scopes = visibility.shape([(reference.target, AccessPath.KEY)] if reference.target else [])
    statement = db.statements.get(
        ("reference", reference), scopes, partial(_statement, visibility, reference)
    )
    parameters = {f"value_{position}": value for position, value in enumerate(values)}
    return bool(db.fetch(statement, {**visibility.parameters, **parameters}))


def _statement(visibility: Visibility, reference: Reference) -> Select[Any]:
    matches = [column == bindparam(f"value_{position}") for position, column in enumerate(reference.remote)]
    return _visible(select(literal_column("1")).where(*matches), visibility, reference)


def _visible(statement: Select[Any], visibility: Visibility, reference: Reference) -> Select[Any]:
    if target := reference.target:
        statement = statement.select_from(target.cls).where(*visibility.conditions(target, AccessPath.KEY))
        if target.deletion_mark or not reference.enforced:
            # The lock that a real foreign key takes. It holds off a soft delete too.
            return statement.with_for_update(read=True, key_share=True)
    return statement
