"""Applies `ondelete` rules to soft deletes and restores, which the database does not see as deletes.

For a hard delete the database applies the rules, and this module only lists the rows that will change.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, NamedTuple

from sqlalchemy import inspect, not_, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.errors import still_referenced
from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches, locked_instances
from fastapi_maniflex.db.sql.scope import is_live
from fastapi_maniflex.db.write.orm import assign, columns_of, delete_instances, restore_instances
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.model.rows import Row, row_from_columns
from fastapi_maniflex.model.spec import Dependent, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind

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


def needs_cascade(model: ModelSpec) -> bool:
    """Return whether deleting or restoring a row of this model involves other rows."""
    if model.deletion_mark is not None:
        return bool(model.dependents or model.depends_on)
    return any(_reaches_write_rules(dependent, {model}) for dependent in model.dependents)


def _reaches_write_rules(dependent: Dependent, seen: set[ModelSpec]) -> bool:
    """Return whether the database's `ondelete` rule would change rows that have write rules, at any depth."""
    child = dependent.child
    if dependent.rule == "RESTRICT":
        return False
    if child.has_write_rules:
        return True
    if dependent.rule != "CASCADE" or child in seen:
        return False
    return any(_reaches_write_rules(nested, seen | {child}) for nested in child.dependents)


@dataclass
class Cascade:
    """Applies the `ondelete` rules for one delete or restore."""

    db: Executor
    # How many more dependent rows may be loaded.
    budget: int
    # The changed rows of the models that have write rules.
    affected: list[CascadedRow] = field(default_factory=list)
    # The identity keys of the rows that the cascade has already reached.
    _seen: set[Any] = field(default_factory=set)

    def delete(self, model: ModelSpec, root: Any, deleted_at: datetime, *, erase: bool) -> None:
        """Delete or detach the rows that depend on `root`, which is about to be deleted.

        Raise a 409 if a RESTRICT rule forbids the delete.
        """
        self._seen.add(inspect(root).key)
        # Below a hard-deleted row the database applies the rules itself, so those rows are only recorded.
        pending = deque([(model, [root], erase or model.deletion_mark is None)])
        to_change: list[tuple[Dependent, list[Any]]] = []
        restricting = []
        while pending:
            parent, rows, is_erased = pending.popleft()
            is_restorable = not is_erased and (model.is_restorable or parent.is_restorable)
            for dependent in parent.dependents:
                if is_erased and not _reaches_write_rules(dependent, {parent}):
                    continue
                cascades = dependent.rule == "CASCADE"
                erases_child = dependent.child.deletion_mark is None
                # Keep link rows. A link to a deleted row is never shown, and a restore could not recreate it.
                if is_restorable and dependent.is_link and cascades and erases_child:
                    continue
                if dependent.rule == "RESTRICT":
                    restricting.append((dependent, rows))
                elif children := self._children(dependent, rows, [] if is_erased else _live(dependent.child)):
                    self._record(dependent, children, "delete" if cascades else "update", is_erased=is_erased)
                    if not is_erased:
                        to_change.append((dependent, children))
                    if cascades:
                        pending.append((dependent.child, children, is_erased or erases_child))
        # RESTRICT is checked last, because rows that this cascade also deletes do not block it.
        for dependent, rows in restricting:
            if self._children(dependent, rows, _live(dependent.child), probing=True):
                raise still_referenced()
        # SET NULL goes before CASCADE.
        for dependent, children in sorted(to_change, key=lambda change: change[0].rule == "CASCADE"):
            present = [child for child in children if inspect(child).persistent]
            if dependent.rule == "CASCADE":
                delete_instances(self.db.session, dependent.child, present, deleted_at)
            else:
                for child in present:
                    assign(dependent.child, child, _nulls(dependent))
                self.db.session.flush()

    def restore(self, model: ModelSpec, root: Any, deleted_at: Any) -> None:
        """Restore the rows that were deleted together with `root`, which has just been restored.

        They are recognized by having the same `deleted_at`, so a boolean mark restores no other rows.
        Raise a 409 if `root` belongs to a row that is still deleted.
        """
        pending = deque([(model, [root])] if isinstance(deleted_at, datetime) else [])
        while pending:
            parent, rows = pending.popleft()
            for dependent in parent.dependents:
                child = dependent.child
                mark = child.deletion_mark
                if dependent.rule == "CASCADE" and mark is not None and mark.codec.kind is Kind.DATETIME:
                    same_time = mark.attribute == mark.codec.to_column(deleted_at)
                    conditions = [same_time, *_parents_are_live(child, deleted_at)]
                    if children := self._children(dependent, rows, conditions):
                        self._record(dependent, children, "restore", is_erased=False)
                        restore_instances(self.db.session, child, children)
                        pending.append((child, children))
        same_key = [spec.attribute == getattr(root, spec.name) for spec in model.key]
        if not locked_instances(self.db, model, [*same_key, *_parents_are_live(model, None)], {}):
            raise ApiError(409, "CONFLICT", f"this {model.name} belongs to a deleted row; restore that first")

    def _children(
        self, dependent: Dependent, rows: Sequence[Any], conditions: list[Any], *, probing: bool = False
    ) -> list[Any]:
        """Load and lock the rows that refer to `rows`, except those that the cascade has already reached.

        The rows count against the budget. With `probing`, only find out whether there are any.
        """
        parent_keys = [tuple(getattr(row, spec.name) for spec in dependent.remote) for row in rows]
        refers = in_key_batch([spec.attribute for spec in dependent.fields], self.db.dialect)
        children: list[Any] = []
        allowed = 0 if probing else self.budget
        for batch in key_batches([key for key in parent_keys if None not in key]):
            # Each row costs an ORM object, so raise the limit for rows already seen only if some turn up.
            for spare in 0, len(self._seen):
                limit = allowed - len(children) + spare + 1
                loaded = locked_instances(self.db, dependent.child, [refers, *conditions], batch, limit)
                new = [child for child in loaded if inspect(child).key not in self._seen]
                if len(loaded) < limit or len(children) + len(new) > allowed:
                    break
            children += new
            if len(children) > allowed:
                break
        if not probing:
            self.budget -= len(children)
            if self.budget < 0:
                raise ApiError(409, "CONFLICT", "too many rows depend on this one; delete some of them first")
            if dependent.rule == "CASCADE":
                self._seen.update(inspect(child).key for child in children)
        return children

    def _record(
        self, dependent: Dependent, children: Sequence[Any], operation: _Operation, *, is_erased: bool
    ) -> None:
        """Add rows to `affected` if their model has write rules."""
        model = dependent.child
        if model.has_write_rules:
            changes = _nulls(dependent) if operation == "update" else {}
            for child in children:
                stored = row_from_columns(model, columns_of(model, child))
                self.affected.append(CascadedRow(model, operation, stored, changes, is_erased))


def _nulls(dependent: Dependent) -> dict[str, Any]:
    return {spec.name: None for spec in dependent.fields}


def _live(model: ModelSpec) -> list[Any]:
    return [] if model.deletion_mark is None else [is_live(model.deletion_mark)]


def _parents_are_live(model: ModelSpec, restoring: datetime | None) -> list[Any]:
    """Return the conditions that no parent whose deletion cascades to a row is soft-deleted.

    A parent that was deleted at the time `restoring` counts as live, since it is being restored too.
    """
    conditions = []
    for dependent in model.depends_on:
        if dependent.rule == "CASCADE" and (mark := dependent.parent.deletion_mark):
            parents = dependent.parent.mapper.local_table.alias()
            pairs = zip(dependent.fields, dependent.remote, strict=True)
            joins = [parents.c[remote.column.key] == local.column for local, remote in pairs]
            mark_column = parents.c[mark.column.key]
            deleted = select(mark_column).where(*joins, not_(is_live(mark, mark_column)))
            if restoring is not None and mark.codec.kind is Kind.DATETIME:
                deleted = deleted.where(mark_column != mark.codec.to_column(restoring))
            conditions.append(not_(deleted.correlate(model.mapper.local_table).exists()))
    return conditions
