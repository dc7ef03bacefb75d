"""Follows `ondelete` rules where the database cannot, because the row is only marked as deleted."""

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
from fastapi_maniflex.model.rows import Row, row_of
from fastapi_maniflex.model.spec import Dependent, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind


class CascadedRow(NamedTuple):
    """A row that changed because another was deleted or restored. Only watched models' are listed."""

    model: ModelSpec
    operation: Literal["update", "delete", "restore"]
    stored: Row
    changes: dict[str, Any]
    is_erased: bool


def needs_cascade(model: ModelSpec) -> bool:
    """Whether deleting or restoring a row takes more than writing that row."""
    if model.deletion_mark is not None:
        return bool(model.dependents or model.depends_on)
    return any(_is_watched(each, {model}) for each in model.dependents)


def _is_watched(dependent: Dependent, seen: set[ModelSpec]) -> bool:
    """Whether the database's own rule would change rows that have write rules, here or further down."""
    child = dependent.child
    if dependent.rule == "RESTRICT":
        return False
    if child.has_write_rules:
        return True
    if dependent.rule != "CASCADE" or child in seen:
        return False
    return any(_is_watched(each, seen | {child}) for each in child.dependents)


@dataclass
class Cascade:
    db: Executor
    budget: int
    affected: list[CascadedRow] = field(default_factory=list)
    _seen: set[Any] = field(default_factory=set)

    def delete(self, model: ModelSpec, root: Any, at: datetime, *, erase: bool) -> None:
        """Deal with what depends on a row that is about to be deleted."""
        self._seen.add(inspect(root).key)
        # Beneath a row that is erased, the database follows the rules. Those rows are only looked at.
        pending = deque([(model, [root], erase or model.deletion_mark is None)])
        ours: list[tuple[Dependent, list[Any]]] = []
        restricting = []
        while pending:
            parent, rows, is_erased = pending.popleft()
            for dependent in parent.dependents:
                if is_erased and not _is_watched(dependent, {parent}):
                    continue
                may_come_back = not is_erased and (model.is_restorable or parent.is_restorable)
                # A link to a deleted row shows nowhere, and a restore could not bring an erased one back.
                if (
                    may_come_back
                    and dependent.is_link
                    and dependent.rule == "CASCADE"
                    and not dependent.child.deletion_mark
                ):
                    continue
                if dependent.rule == "RESTRICT":
                    restricting.append((dependent, rows))
                elif children := self._children(dependent, rows, [] if is_erased else _live(dependent.child)):
                    self._note(dependent, children, is_erased=is_erased)
                    ours += [] if is_erased else [(dependent, children)]
                    if dependent.rule == "CASCADE":
                        pending.append(
                            (dependent.child, children, is_erased or dependent.child.deletion_mark is None)
                        )
        # Rows that go with the same deletion do not stand in its way.
        if any(
            self._children(dependent, rows, _live(dependent.child), probing=True)
            for dependent, rows in restricting
        ):
            raise still_referenced()
        for dependent, children in sorted(ours, key=lambda each: each[0].rule == "CASCADE"):
            present = [child for child in children if inspect(child).persistent]
            if dependent.rule == "CASCADE":
                delete_instances(self.db.session, dependent.child, present, at)
            else:
                for child in present:
                    assign(dependent.child, child, _nulls(dependent))
                self.db.session.flush()

    def restore(self, model: ModelSpec, root: Any, at: Any) -> None:
        """Bring back what was deleted with a row that has just been restored, at the time `at`."""
        pending = deque([(model, [root])] if isinstance(at, datetime) else [])
        while pending:
            parent, rows = pending.popleft()
            for dependent in parent.dependents:
                child, mark = dependent.child, dependent.child.deletion_mark
                if dependent.rule == "CASCADE" and mark is not None and mark.codec.kind is Kind.DATETIME:
                    went_along = [mark.attribute == mark.codec.to_column(at), *_parents_are_live(child, at)]
                    if children := self._children(dependent, rows, went_along):
                        self._note(dependent, children, restoring=True)
                        restore_instances(self.db.session, child, children)
                        pending.append((child, children))
        same_row = [each.attribute == getattr(root, each.name) for each in model.key]
        if not locked_instances(self.db, model, [*same_row, *_parents_are_live(model, None)], {}):
            raise ApiError(409, "CONFLICT", f"this {model.name} belongs to a deleted row; restore that first")

    def _children(
        self, dependent: Dependent, rows: Sequence[Any], conditions: list[Any], *, probing: bool = False
    ) -> list[Any]:
        named = [tuple(getattr(row, each.name) for each in dependent.remote) for row in rows]
        refers = in_key_batch([each.attribute for each in dependent.fields], self.db.dialect)
        found: list[Any] = []
        room = 0 if probing else self.budget
        for part in key_batches([key for key in named if None not in key]):
            # Each row costs an ORM object, so those seen already are allowed for only if they turn up.
            for spare in 0, len(self._seen):
                most = room - len(found) + spare + 1
                loaded = locked_instances(self.db, dependent.child, [refers, *conditions], part, most)
                new = [each for each in loaded if inspect(each).key not in self._seen]
                if len(loaded) < most or len(found) + len(new) > room:
                    break
            found += new
            if len(found) > room:
                break
        if not probing:
            self.budget -= len(found)
            if self.budget < 0:
                raise ApiError(409, "CONFLICT", "too many rows depend on this one; delete some of them first")
            if dependent.rule == "CASCADE":
                self._seen.update(inspect(each).key for each in found)
        return found

    def _note(
        self,
        dependent: Dependent,
        children: Sequence[Any],
        *,
        restoring: bool = False,
        is_erased: bool = False,
    ) -> None:
        model, nulls = dependent.child, _nulls(dependent) if dependent.rule == "SET NULL" else {}
        operation: Any = "restore" if restoring else "update" if nulls else "delete"
        if model.has_write_rules:
            self.affected += [
                CascadedRow(model, operation, row_of(model, columns_of(model, each)), nulls, is_erased)
                for each in children
            ]


def _nulls(dependent: Dependent) -> dict[str, Any]:
    return {each.name: None for each in dependent.fields}


def _live(model: ModelSpec) -> list[Any]:
    return [] if model.deletion_mark is None else [is_live(model.deletion_mark)]


def _parents_are_live(model: ModelSpec, coming_back: datetime | None) -> list[Any]:
    """Those that were deleted at the time `coming_back` count as live."""
    conditions = []
    for dependent in model.depends_on:
        if dependent.rule == "CASCADE" and (mark := dependent.parent.deletion_mark):
            parents = dependent.parent.mapper.local_table.alias()
            joins = [
                parents.c[theirs.column.key] == ours.column
                for ours, theirs in zip(dependent.fields, dependent.remote, strict=True)
            ]
            deleted = select(parents.c[mark.column.key]).where(
                *joins, not_(is_live(mark, parents.c[mark.column.key]))
            )
            if coming_back is not None and mark.codec.kind is Kind.DATETIME:
                deleted = deleted.where(parents.c[mark.column.key] != mark.codec.to_column(coming_back))
            conditions.append(not_(deleted.correlate(model.mapper.local_table).exists()))
    return conditions
