"""Applies `ondelete` rules to soft deletes, which the database does not see as deletes.

For a hard delete the database applies the rules. This module then only lists the rows that will change, and
removes the many-to-many links that the ORM would have removed if it had deleted those rows itself.
"""

from collections import deque
from collections.abc import Sequence
from datetime import datetime
from typing import Any, Literal, NamedTuple

from sqlalchemy import delete, inspect

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.errors import still_referenced
from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches
from fastapi_maniflex.db.sql.scope import is_live
from fastapi_maniflex.db.write.dependent_rows import DependentFinder, RowGroup
from fastapi_maniflex.db.write.orm import assign, columns_of, delete_instances
from fastapi_maniflex.model.rows import Row, row_from_columns
from fastapi_maniflex.model.spec import Dependent, ModelSpec

_Operation = Literal["update", "delete", "restore"]


class CascadedRow(NamedTuple):
    """A row that changed because another was deleted or restored."""

    model: ModelSpec
    operation: _Operation
    # The row before the change.
    stored: Row
    # The fields that SET NULL clears.
    changes: dict[str, Any]
    # Whether the change follows from a hard delete.
    is_erased: bool


class _Effect(NamedTuple):
    """The rows that one `ondelete` rule deletes or detaches."""

    dependent: Dependent
    rows: RowGroup
    # Whether their parents leave their table, in which case the database applies the rule.
    is_erased: bool


def needs_cascade(model: ModelSpec) -> bool:
    """Return whether deleting or restoring a row of this model involves other rows."""
    if model.deletion_mark is not None:
        return bool(model.dependents or model.depends_on)
    return any(_must_follow(dependent, {model}) for dependent in model.dependents)


def _must_follow(dependent: Dependent, seen: set[ModelSpec]) -> bool:
    """Return whether the database's `ondelete` rule reaches rows with write rules or links, at any depth."""
    child = dependent.child
    if dependent.rule == "RESTRICT":
        return False
    if child.has_write_rules:
        return True
    if dependent.rule != "CASCADE":
        return False
    if child.orm_links:
        return True
    return child not in seen and any(_must_follow(nested, seen | {child}) for nested in child.dependents)


def cascade_delete(
    db: Executor, model: ModelSpec, root: Any, deleted_at: datetime, limit: int, *, erase: bool
) -> list[CascadedRow]:
    """Delete or detach the rows that depend on `root`, which is about to be deleted.

    Return those that have write rules. Raise a 409 if a RESTRICT rule forbids the delete, or if it reaches
    more than `limit` rows.
    """
    effects = _find_effects(DependentFinder(db, limit), model, root, erase=erase)
    affected = []
    to_change = []
    for dependent, rows, is_erased in effects:
        if is_erased and not rows.model.has_write_rules:
            continue
        instances = rows.load(db)
        if dependent.rule == "CASCADE":
            affected += cascaded_rows(rows.model, instances, "delete", is_erased=is_erased)
        else:
            affected += cascaded_rows(rows.model, instances, "update", _nulls(dependent), is_erased=is_erased)
        if not is_erased:
            to_change.append((dependent, instances))
    # The database cascades when a row leaves its table, so those go last, after the links below them.
    for dependent, instances in sorted(to_change, key=lambda change: change[0].rule == "CASCADE"):
        if not _starts_hard_cascade(dependent):
            _apply(db, dependent, instances, deleted_at)
    for dependent, rows, is_erased in effects:
        if is_erased and dependent.rule == "CASCADE":
            _remove_links(db, rows)
    for dependent, instances in to_change:
        if _starts_hard_cascade(dependent):
            _apply(db, dependent, instances, deleted_at)
    return affected


def _find_effects(finder: DependentFinder, model: ModelSpec, root: Any, *, erase: bool) -> list[_Effect]:
    """Lock the rows that deleting `root` changes, and return them, the nearest first."""
    pending = deque([(finder.start(model, root), erase or model.deletion_mark is None)])
    effects = []
    restricting = []
    while pending:
        parents, is_erased = pending.popleft()
        is_restorable = not is_erased and (model.is_restorable or parents.model.is_restorable)
        for dependent in parents.model.dependents:
            if is_erased and not _must_follow(dependent, {parents.model}):
                continue
            cascades = dependent.rule == "CASCADE"
            erases_child = dependent.child.deletion_mark is None
            # Keep link rows. A link to a deleted row is never shown, and a restore could not recreate it.
            if is_restorable and dependent.is_link and cascades and erases_child:
                continue
            if dependent.rule == "RESTRICT":
                restricting.append((dependent, parents))
                continue
            children = finder.follow(dependent, parents, [] if is_erased else _live(dependent.child))
            if children.records:
                effects.append(_Effect(dependent, children, is_erased))
                if cascades:
                    pending.append((children, is_erased or erases_child))
    # RESTRICT is checked last, because rows that this cascade also deletes do not block it.
    for dependent, parents in restricting:
        if finder.exists(dependent, parents, _live(dependent.child)):
            raise still_referenced()
    return effects


def _starts_hard_cascade(dependent: Dependent) -> bool:
    """Return whether a rule removes rows, other than links, from their table."""
    return dependent.rule == "CASCADE" and dependent.child.deletion_mark is None and not dependent.is_link


def _apply(db: Executor, dependent: Dependent, instances: Sequence[Any], deleted_at: datetime) -> None:
    """Delete or detach rows, as their foreign key's rule says."""
    present = [instance for instance in instances if inspect(instance).persistent]
    if dependent.rule == "CASCADE":
        delete_instances(db.session, dependent.child, present, deleted_at)
        return
    for instance in present:
        assign(dependent.child, instance, _nulls(dependent))
    db.session.flush()


def _remove_links(db: Executor, rows: RowGroup) -> None:
    """Delete the many-to-many links of rows that the database is about to delete."""
    for link in rows.model.orm_links:
        statement = delete(link.table).where(in_key_batch(link.columns, db.dialect))
        for batch in key_batches(rows.values_of(link.fields)):
            db.connection.execute(statement, batch)
        # The ORM would try to delete the links of a loaded collection again, and fail.
        for instance in list(db.session):
            relationships = inspect(instance).mapper.relationships
            if names := [each.key for each in relationships if each.secondary is link.table]:
                db.session.expire(instance, names)


def cascaded_rows(
    model: ModelSpec,
    instances: Sequence[Any],
    operation: _Operation,
    changes: dict[str, Any] | None = None,
    *,
    is_erased: bool = False,
) -> list[CascadedRow]:
    """Describe rows that are about to change, if their model has write rules."""
    if not model.has_write_rules:
        return []
    stored = [row_from_columns(model, columns_of(model, instance)) for instance in instances]
    return [CascadedRow(model, operation, row, changes or {}, is_erased) for row in stored]


def _nulls(dependent: Dependent) -> dict[str, Any]:
    return {spec.name: None for spec in dependent.fields}


def _live(model: ModelSpec) -> list[Any]:
    return [] if model.deletion_mark is None else [is_live(model.deletion_mark)]
