"""Checks that every foreign key being written refers to a row that the caller can see."""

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
    """Raise a 422 if a changed foreign key refers to a row that is missing or not visible.

    Both cases get the same error. `before` holds the row's stored values, and is empty for a new row.
    """
    problems = [
        (error_name(field), NO_SUCH_ROW)
        for reference, seen_by, values in _references_to_check(visibility, model, changes, before)
        if not _exists(db, seen_by, reference, values)
        for field in reference.fields
    ]
    if problems:
        raise validation_failed(problems)


def all_references_exist(
    db: Executor, visibility: Visibility, model: ModelSpec, writes: Iterable[tuple[Values, Values]]
) -> bool:
    """Return whether many `(changes, before)` pairs would all pass `check_references`.

    This runs one statement for each foreign key, rather than one for each row.
    """
    if not model.references:
        return True
    referenced: dict[tuple[Reference, Visibility], set[Key]] = {}
    for changes, before in writes:
        for reference, seen_by, values in _references_to_check(visibility, model, changes, before):
            referenced.setdefault((reference, seen_by), set()).add(tuple(values))
    for (reference, seen_by), keys in referenced.items():
        rows = select(*reference.remote).where(in_key_batch(reference.remote, db.dialect))
        rows = _visible(rows, seen_by, reference)
        missing = set(keys)
        for batch in key_batches(keys):
            missing -= {tuple(row) for row in db.fetch(rows, {**seen_by.parameters, **batch})}
        if missing:
            return False
    return True


def _references_to_check(
    visibility: Visibility, model: ModelSpec, changes: Values, before: Values
) -> Iterator[tuple[Reference, Visibility, list[Any]]]:
    """Yield each changed foreign key that needs a check, with the visibility to use and its new values."""
    row = {**before, **changes}
    stamped = visibility.stamps(model)
    for reference in model.references:
        values = [row.get(field.name) for field in reference.fields]
        unchanged = values == [before.get(field.name) for field in reference.fields]
        if unchanged or any(value is None for value in values):
            continue
        # A row may refer to itself, even before it exists.
        if reference.target is model.primary:
            own_key = [row.get(field.name) for field in model.fields_on(reference.remote)]
            if values == own_key:
                continue
        # The server sets a stamped value from the caller's scope, so the referenced row need only exist.
        seen_by = UNSCOPED if all(field.name in stamped for field in reference.fields) else visibility
        if _needs_check(seen_by, reference):
            yield reference, seen_by, values


def _needs_check(visibility: Visibility, reference: Reference) -> bool:
    target = reference.target
    if target and visibility.scope(target, AccessPath.KEY) is not EVERY_ROW:
        return True
    if not reference.enforced:
        # A relationship without a foreign key allows a value that matches no row.
        return False
    if target and target.deletion_mark:
        return True
    # A deferred foreign key may refer to a row that is inserted later in the transaction.
    return not reference.deferred


def _exists(db: Executor, visibility: Visibility, reference: Reference, values: list[Any]) -> bool:
    scopes = visibility.shape([(reference.target, AccessPath.KEY)] if reference.target else [])
    build = partial(_exists_statement, visibility, reference)
    statement = db.statements.get(("reference", reference), scopes, build)
    parameters = {f"value_{position}": value for position, value in enumerate(values)}
    return bool(db.fetch(statement, {**visibility.parameters, **parameters}))


def _exists_statement(visibility: Visibility, reference: Reference) -> Select[Any]:
    matches = [column == bindparam(f"value_{position}") for position, column in enumerate(reference.remote)]
    return _visible(select(literal_column("1")).where(*matches), visibility, reference)


def _visible(statement: Select[Any], visibility: Visibility, reference: Reference) -> Select[Any]:
    """Limit a SELECT on the referenced table to visible rows, and lock them if the database would not."""
    if target := reference.target:
        statement = statement.select_from(target.cls).where(*visibility.conditions(target, AccessPath.KEY))
        if target.deletion_mark or not reference.enforced:
            # This is the lock that an enforced foreign key takes. It also blocks a concurrent soft delete.
            return statement.with_for_update(read=True, key_share=True)
    return statement
