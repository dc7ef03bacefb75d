"""The one place where a model's scope and its deletion mark enter a statement."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from sqlalchemy import ColumnElement, Grouping, TextClause, and_, bindparam, literal_column, select
from sqlalchemy.orm import MANYTOONE
from sqlalchemy.sql import visitors

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Reference, Relation
from fastapi_maniflex.model.types.kinds import Kind


class AccessPath(Enum):
    """How a statement comes to a model. Its scope may differ by the way."""

    DIRECT = auto()
    # Through a foreign key, which names one row.
    KEY = auto()
    # Through any other relation.
    LIST = auto()

    @classmethod
    def of(cls, relation: Relation) -> "AccessPath":
        return cls.KEY if relation.property.direction is MANYTOONE else cls.LIST


@dataclass(frozen=True, slots=True)
class Scope:
    """The rows of one model that a caller may touch: those that meet every part."""

    equal: Mapping[FieldSpec, Any] = field(default_factory=dict)
    # A row is in scope when the row that it refers to is.
    parents: tuple[Reference, ...] = ()
    condition: ColumnElement[bool] | None = None

    def __and__(self, other: "Scope") -> "Scope":
        conditions = [part.condition for part in (self, other) if part.condition is not None]
        conditions += [
            spec.attribute == value
            for spec, value in other.equal.items()
            if self.equal.get(spec, value) != value
        ]
        return Scope({**other.equal, **self.equal}, self.parents, and_(*conditions) if conditions else None)


EVERY_ROW = Scope()


class Visibility:
    """One caller's scopes. Their values are bound as `parameters`, so that callers can share statements."""

    def __init__(self, scope_of: Callable[[ModelSpec, AccessPath], Scope]) -> None:
        self._scope_of = scope_of
        self._scopes: dict[tuple[ModelSpec, AccessPath], Scope] = {}
        self.parameters: dict[str, Any] = {}

    def scope(self, model: ModelSpec, reach: AccessPath) -> Scope:
        scope = self._scopes.get((model, reach))
        if scope is None:
            scope = self._scope_of(model, reach)
            if scope is not EVERY_ROW:
                self._scopes[model, reach] = scope
            for spec, value in scope.equal.items():
                self.parameters[_parameter_name(spec, reach)] = value
        return scope

    def require(self, model: ModelSpec) -> None:
        """Raise now if the model's scope cannot be computed."""
        self.shape([(model, AccessPath.DIRECT)])

    def detached(self, model: ModelSpec) -> "Visibility":
        """For statements on that model alone, long after the request, which it does not keep alive."""
        self.require(model)
        scopes = dict(self._scopes)
        kept = Visibility(lambda model, reach: scopes.get((model, reach), EVERY_ROW))
        kept.require(model)
        return kept

    def stamps(self, model: ModelSpec) -> dict[str, Any]:
        """The values that put a new row in the caller's scope."""
        return {spec.name: value for spec, value in self.scope(model, AccessPath.DIRECT).equal.items()}

    def conditions(self, model: ModelSpec, reach: AccessPath, *, with_deleted: bool = False) -> list[Any]:
        """For a statement whose FROM names the model's table, unaliased, and no other."""
        scope = self.scope(model, reach)
        conditions: list[Any] = [
            spec.attribute == bindparam(_parameter_name(spec, reach), type_=spec.column.type)
            for spec in scope.equal
        ]
        for reference in scope.parents:
            conditions += self._parent_conditions(model, reference, reach)
        if scope.condition is not None:
            conditions.append(scope.condition)
        if model.deletion_mark is not None and not with_deleted:
            conditions.append(is_live(model.deletion_mark))
        return conditions

    def _parent_conditions(self, model: ModelSpec, reference: Reference, reach: AccessPath) -> list[Any]:
        parent = reference.target
        # Deleting the parent does not change who its children belong to.
        if parent is None or not (conditions := self.conditions(parent, reach, with_deleted=True)):
            return []
        joins = [
            remote == local.column for local, remote in zip(reference.fields, reference.remote, strict=True)
        ]
        rows: Any = select(literal_column("1")).select_from(parent.cls).where(*joins, *conditions)
        return [rows.correlate(model.mapper.local_table).exists()]

    def shape(self, reached: Iterable[tuple[ModelSpec, AccessPath]]) -> Hashable | None:
        """What the conditions for these models look like, values apart. None if they cannot be shared.

        It also computes every one of the scopes, so call it before using `parameters`.
        """
        shapes: list[Hashable] = []
        shareable = True
        for model, reach in reached:
            scope = self.scope(model, reach)
            if scope is EVERY_ROW:
                shapes.append(())
                continue
            parents = self.shape((parent.target, reach) for parent in scope.parents if parent.target)
            shareable &= scope.condition is None and parents is not None
            shapes.append((tuple(scope.equal), scope.parents, parents))
        return tuple(shapes) if shareable else None


UNSCOPED = Visibility(lambda model, reach: EVERY_ROW)


def stray_tables(condition: ColumnElement[bool], model: ModelSpec) -> list[str]:
    """The other tables that a condition would add to a statement's FROM."""
    own = model.mapper.local_table
    return [
        table.description for table in condition._from_objects if not own.is_derived_from(table._deannotate())
    ]


def parenthesized(sql: ColumnElement[Any]) -> ColumnElement[Any]:
    """The app's own SQL. SQLAlchemy puts no brackets round text, so an OR in it would undo the scope."""
    has_text = any(
        isinstance(part, TextClause) or getattr(part, "is_literal", False) for part in visitors.iterate(sql)
    )
    return Grouping(sql) if has_text else sql


def is_live(mark: FieldSpec, column: Any = None) -> Any:
    column = mark.attribute if column is None else column
    return column.is_not(True) if mark.codec.kind is Kind.BOOLEAN else column.is_(None)


def _parameter_name(spec: FieldSpec, reach: AccessPath) -> str:
    return f"scope_{spec.serial}_{reach.value}"
