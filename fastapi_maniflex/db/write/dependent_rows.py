"""Finds and locks the rows that depend on others, reading only their keys.

An ORM object costs some thirty times as much as a key. So a cascade collects all of its keys first, and a
cascade that is over the limit is refused before any object is loaded.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from sqlalchemy import and_, select, tuple_

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches, locked_instances, with_row_locks
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.model.spec import Dependent, FieldSpec, Key, ModelSpec

# At every depth that is a multiple of this, a tree is followed to its leaves in one recursive statement.
# One statement for each level is faster for a shallow tree, but far too slow for a long chain.
_RECURSION_INTERVAL = 20


@dataclass(frozen=True, slots=True)
class RowGroup:
    """Locked rows of one model. Each record has the values of `_identifying_fields`."""

    model: ModelSpec
    records: list[Key]
    # How many foreign keys were followed to reach the rows.
    depth: int = 0

    @classmethod
    def of(cls, model: ModelSpec, instance: Any) -> Self:
        """Return the group that has just this ORM object's row."""
        return cls(model, [tuple(getattr(instance, spec.name) for spec in _identifying_fields(model))])

    @property
    def keys(self) -> list[Key]:
        width = len(self.model.key)
        return [record[:width] for record in self.records]

    def values_of(self, fields: Sequence[FieldSpec]) -> list[Key]:
        """Return each row's values for fields that other rows refer to. Rows with a null are left out."""
        if tuple(fields) == self.model.key:
            return self.keys
        positions = [_identifying_fields(self.model).index(spec) for spec in fields]
        values = [tuple(record[position] for position in positions) for record in self.records]
        return [value for value in values if None not in value]

    def load(self, db: Executor) -> list[Any]:
        """Load the rows as ORM objects."""
        has_key = in_key_batch([spec.attribute for spec in self.model.key], db.dialect)
        instances = []
        for batch in key_batches(self.keys):
            instances += locked_instances(db, self.model, [has_key], batch)
        return instances


@dataclass
class DependentFinder:
    """Follows foreign keys for one delete or restore, up to a limit on the number of rows."""

    db: Executor
    # How many more rows may be found.
    budget: int
    # The keys of the rows that are being deleted or restored already.
    _reached: dict[ModelSpec, set[Key]] = field(default_factory=lambda: defaultdict(set))

    def start(self, model: ModelSpec, root: Any) -> RowGroup:
        """Return the group for the ORM object that the cascade starts from."""
        rows = RowGroup.of(model, root)
        self._reached[model].update(rows.keys)
        return rows

    def follow(self, dependent: Dependent, parents: RowGroup, conditions: list[Any]) -> RowGroup:
        """Lock and return the rows that refer to `parents`, except those that were reached before.

        Raise a 409 if they exceed the budget.
        """
        children = self._find(dependent, parents, conditions, self.budget)
        self.budget -= len(children.records)
        if self.budget < 0:
            raise ApiError(409, "CONFLICT", "too many rows depend on this one; delete some of them first")
        if dependent.rule == "CASCADE":
            self._reached[dependent.child].update(children.keys)
        return children

    def exists(self, dependent: Dependent, parents: RowGroup, conditions: list[Any]) -> bool:
        """Return whether a row that has not been reached refers to one of `parents`."""
        return bool(self._find(dependent, parents, conditions, 0).records)

    def _find(self, dependent: Dependent, parents: RowGroup, conditions: list[Any], allowed: int) -> RowGroup:
        """Lock the new rows that refer to `parents`. Stop once there are more than `allowed`."""
        child = dependent.child
        depth = parents.depth + 1
        reached = self._reached[child]
        limit = allowed + len(reached) + 1
        refers = in_key_batch([spec.attribute for spec in dependent.fields], self.db.dialect)
        is_tree = child is dependent.parent and dependent.rule == "CASCADE"
        if is_tree and depth % _RECURSION_INTERVAL == 0:
            refers = _is_descendant(dependent, refers, conditions, limit)
        rows = select(*(spec.attribute for spec in _identifying_fields(child))).where(refers, *conditions)
        statement = with_row_locks(rows, child, deleting=True).limit(limit)
        width = len(child.key)
        found: dict[Key, Key] = {}
        for batch in key_batches(parents.values_of(dependent.remote)):
            for record in map(tuple, self.db.session.execute(statement, batch).all()):
                if record[:width] not in reached:
                    found[record[:width]] = record
            if len(found) > allowed:
                break
        return RowGroup(child, list(found.values()), depth)


def _identifying_fields(model: ModelSpec) -> list[FieldSpec]:
    """Return a model's key, followed by any other fields that foreign keys refer to."""
    referred_to = [spec for dependent in model.dependents for spec in dependent.remote]
    linked_by = [spec for link in model.orm_links for spec in link.fields]
    return list(dict.fromkeys([*model.key, *referred_to, *linked_by]))


def _is_descendant(dependent: Dependent, is_child: Any, conditions: list[Any], limit: int) -> Any:
    """Return the condition that a row is one of the children, or is below one of them in the same table."""
    model = dependent.child
    labels = {spec: f"value_{position}" for position, spec in enumerate(_identifying_fields(model))}
    rows = select(*(spec.attribute.label(label) for spec, label in labels.items())).where(*conditions)
    tree = rows.where(is_child).cte(recursive=True)
    pairs = zip(dependent.fields, dependent.remote, strict=True)
    is_below = and_(*(local.attribute == tree.c[labels[remote]] for local, remote in pairs))
    # UNION drops a row that it has seen, which ends a cycle.
    tree = tree.union(rows.where(is_below))
    # MySQL takes no LIMIT directly inside an IN.
    keys = select(*(tree.c[labels[spec]] for spec in model.key)).limit(limit)
    return tuple_(*(spec.attribute for spec in model.key)).in_(select(keys.subquery()))
