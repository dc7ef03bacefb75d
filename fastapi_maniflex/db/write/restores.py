"""Restores the rows that were deleted with another, and keeps restored rows from pointing at deleted ones."""

from collections import defaultdict, deque
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import and_, not_, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches
from fastapi_maniflex.db.sql.scope import is_live
from fastapi_maniflex.db.write.cascades import CascadedRow, cascaded_rows
from fastapi_maniflex.db.write.dependent_rows import DependentFinder, RowGroup
from fastapi_maniflex.db.write.orm import restore_instances
from fastapi_maniflex.errors import ApiError, field_details
from fastapi_maniflex.model.inheritance import table_joins
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind

_RowId = tuple[ModelSpec, Key]


class _DeletedParent(NamedTuple):
    """A soft-deleted row that another row refers to."""

    parent: _RowId
    child: _RowId
    # The child's foreign key.
    fields: tuple[FieldSpec, ...]


def cascade_restore(
    db: Executor, model: ModelSpec, root: Any, deleted_at: Any, limit: int
) -> list[CascadedRow]:
    """Restore the rows that were deleted together with `root`, which has just been restored.

    A row that refers to a row that stays deleted is left deleted too. If that is so for `root`, raise a 409.
    Return the restored rows that have write rules.
    """
    finder = DependentFinder(db, limit)
    start = finder.start(model, root)
    groups = _deleted_together(finder, start, deleted_at)
    keys: dict[ModelSpec, list[Key]] = defaultdict(list)
    for group in (start, *groups):
        keys[group.model] += group.keys
    deleted_parents = [found for child in keys for found in _lock_parents(db, child, keys[child])]
    restorable = _without_orphans({(each, key) for each in keys for key in keys[each]}, deleted_parents)
    root_id = (model, start.keys[0])
    if root_id not in restorable:
        blocking = [
            each for each in deleted_parents if each.child == root_id and each.parent not in restorable
        ]
        raise _parent_is_deleted(model, blocking)
    affected = []
    for group in groups:
        pairs = zip(group.keys, group.records, strict=True)
        records = [record for key, record in pairs if (group.model, key) in restorable]
        instances = RowGroup(group.model, records).load(db)
        affected += cascaded_rows(group.model, instances, "restore")
        restore_instances(db.session, group.model, instances)
    return affected


def _deleted_together(finder: DependentFinder, start: RowGroup, deleted_at: Any) -> list[RowGroup]:
    """Lock and return the rows that a delete of `start` cascaded to.

    They are recognized by having the same `deleted_at`, so a boolean mark restores no other rows.
    """
    groups = []
    pending = deque([start] if isinstance(deleted_at, datetime) else [])
    while pending:
        parents = pending.popleft()
        for dependent in parents.model.dependents:
            mark = dependent.child.deletion_mark
            if dependent.rule == "CASCADE" and mark is not None and mark.codec.kind is Kind.DATETIME:
                children = finder.follow(
                    dependent, parents, [mark.attribute == mark.codec.to_column(deleted_at)]
                )
                if children.records:
                    groups.append(children)
                    pending.append(children)
    return groups


def _lock_parents(db: Executor, model: ModelSpec, keys: list[Key]) -> Iterator[_DeletedParent]:
    """Lock every row that these rows refer to against a soft delete, and yield those that are deleted."""
    child_key = [spec.column for spec in model.key]
    for (parent, fields), remote in _foreign_keys(model).items():
        if (mark := parent.deletion_mark) is None:
            continue
        table = parent.table.alias()
        parent_key = [table.c[spec.column.key] for spec in parent.key]
        columns = [spec.column for spec in parent.fields_on(remote)] or remote
        joins = [table.c[column.key] == spec.column for spec, column in zip(fields, columns, strict=True)]
        referring = and_(in_key_batch(child_key, db.dialect), *joins, *table_joins(model))
        # A delete takes the one lock that conflicts with this, so an update of the parent need not wait.
        lock = select(*parent_key).where(referring).order_by(*parent_key)
        lock = lock.with_for_update(of=table, read=True, key_share=True)
        # This is a second statement, because a row policy can hide a row from a lock but not from a read.
        is_deleted = not_(is_live(mark, table.c[mark.column.key]))
        deleted = select(*child_key, *parent_key).where(referring, is_deleted)
        width = len(child_key)
        for batch in key_batches(keys):
            db.connection.execute(lock, batch).close()
            for record in db.connection.execute(deleted, batch).all():
                yield _DeletedParent((parent, tuple(record[width:])), (model, tuple(record[:width])), fields)


def _foreign_keys(model: ModelSpec) -> dict[tuple[ModelSpec, tuple[FieldSpec, ...]], tuple[Any, ...]]:
    """Return the columns that each foreign key refers to, by the parent model and the key's fields."""
    # A link model that is not registered has no `references`.
    remote = {
        (each.parent, each.fields): tuple(spec.column for spec in each.remote) for each in model.depends_on
    }
    return remote | {(each.target, each.fields): each.remote for each in model.references if each.target}


def _without_orphans(candidates: set[_RowId], deleted_parents: list[_DeletedParent]) -> set[_RowId]:
    """Return the candidates whose deleted parents, at any depth, are all candidates too."""
    children: dict[_RowId, list[_RowId]] = defaultdict(list)
    for each in deleted_parents:
        children[each.parent].append(each.child)
    restorable = set(candidates)
    staying_deleted = [parent for parent in children if parent not in candidates]
    while staying_deleted:
        for child in children.pop(staying_deleted.pop(), ()):
            restorable.discard(child)
            staying_deleted.append(child)
    return restorable


def _parent_is_deleted(model: ModelSpec, blocking: list[_DeletedParent]) -> ApiError:
    names = [error_name(spec) for each in blocking for spec in each.fields]
    details = field_details((name, "The row that this refers to is deleted") for name in names)
    message = f"this {model.name} belongs to a deleted row; restore that first"
    return ApiError(409, "CONFLICT", message, details=details)
