"""Turns a model's scope and its soft-delete mark into conditions. No other module adds them to SQL."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from sqlalchemy import (
    ColumnClause,
    ColumnElement,
    Grouping,
    TextClause,
    and_,
    bindparam,
    literal_column,
    select,
)
from sqlalchemy.orm import MANYTOONE
from sqlalchemy.sql import visitors

from fastapi_maniflex.db.sql.exact_text import exactly_equal
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Reference, Relation
from fastapi_maniflex.model.types.kinds import Kind


class AccessPath(Enum):
    """How a statement reaches a model. A model's scope can differ for each path."""

    # As the model that the request is about.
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
    """The rows of one model that a caller may access. A row must meet all three parts."""

    # The value that each of these fields must have.
    equal: Mapping[FieldSpec, Any] = field(default_factory=dict)
    # A row is in scope when the row that it refers to is.
    parents: tuple[Reference, ...] = ()
    condition: ColumnElement[bool] | None = None

    def __and__(self, other: "Scope") -> "Scope":
        """Return the intersection of two scopes. Only this scope's `parents` are kept."""
        conditions = [part.condition for part in (self, other) if part.condition is not None]
        conditions += [
            spec.attribute == value
            for spec, value in other.equal.items()
            if self.equal.get(spec, value) != value
        ]
        return Scope({**other.equal, **self.equal}, self.parents, and_(*conditions) if conditions else None)


EVERY_ROW = Scope()


class Visibility:
    """Computes and caches one caller's scope for each model.

    Scope values are bound through `parameters`, so that different callers can share cached statements.
    """

    def __init__(self, scope_of: Callable[[ModelSpec, AccessPath], Scope]) -> None:
        self._scope_of = scope_of
        self._scopes: dict[tuple[ModelSpec, AccessPath], Scope] = {}
        self.parameters: dict[str, Any] = {}

    def scope(self, model: ModelSpec, path: AccessPath) -> Scope:
        """Return the caller's scope for a model, and add its values to `parameters` on first use."""
        scope = self._scopes.get((model, path))
        if scope is None:
            scope = self._scope_of(model, path)
            if scope is not EVERY_ROW:
                self._scopes[model, path] = scope
            for spec, value in scope.equal.items():
                self.parameters[_parameter_name(spec, path)] = value
        return scope

    def require(self, model: ModelSpec) -> None:
        """Raise now if the model's scope cannot be computed."""
        self.shape([(model, AccessPath.DIRECT)])

    def detached(self, model: ModelSpec) -> "Visibility":
        """Return a copy that can outlive the request, because it holds no reference to it.

        The copy is valid only for statements on the given model.
        """
        self.require(model)
        scopes = dict(self._scopes)
        copy = Visibility(lambda model, path: scopes.get((model, path), EVERY_ROW))
        copy.require(model)
        return copy

    def stamps(self, model: ModelSpec) -> dict[str, Any]:
        """Return the field values that put a new row in the caller's scope."""
        return {spec.name: value for spec, value in self.scope(model, AccessPath.DIRECT).equal.items()}

    def conditions(self, model: ModelSpec, path: AccessPath, *, with_deleted: bool = False) -> list[Any]:
        """Return the conditions that limit a statement to the rows that the caller may see.

        The statement's FROM clause must name the model's table, unaliased, and no other table.
        """
        scope = self.scope(model, path)
        conditions: list[Any] = [
            exactly_equal(spec.attribute, bindparam(_parameter_name(spec, path), type_=spec.column.type))
            for spec in scope.equal
        ]
        for reference in scope.parents:
            conditions += self._parent_conditions(model, reference, path)
        if scope.condition is not None:
            conditions.append(scope.condition)
        if model.deletion_mark is not None and not with_deleted:
            conditions.append(is_live(model.deletion_mark))
        return conditions

    def _parent_conditions(self, model: ModelSpec, reference: Reference, path: AccessPath) -> list[Any]:
        """Return the condition that the referenced row is in scope, or nothing if it has no scope."""
        parent = reference.target
        # Deleting the parent does not change who its children belong to.
        if parent is None or not (conditions := self.conditions(parent, path, with_deleted=True)):
            return []
        joins = [
            remote == local.column for local, remote in zip(reference.fields, reference.remote, strict=True)
        ]
        rows: Any = select(literal_column("1")).select_from(parent.cls).where(*joins, *conditions)
        return [rows.correlate(*model.tables).exists()]

    def shape(self, reached: Iterable[tuple[ModelSpec, AccessPath]]) -> Hashable | None:
        """Return a statement cache key for the scopes of these models, leaving out their values.

        Return None if a scope has a custom condition, since such a statement cannot be shared. This also
        computes every one of the scopes, so call it before using `parameters`.
        """
        shapes: list[Hashable] = []
        shareable = True
        for model, path in reached:
            scope = self.scope(model, path)
            if scope is EVERY_ROW:
                shapes.append(())
                continue
            parents = self.shape((parent.target, path) for parent in scope.parents if parent.target)
            shareable &= scope.condition is None and parents is not None
            shapes.append((tuple(scope.equal), scope.parents, parents))
        return tuple(shapes) if shareable else None


UNSCOPED = Visibility(lambda model, path: EVERY_ROW)


def stray_tables(condition: ColumnElement[bool], model: ModelSpec) -> list[str]:
    """Return the names of the other tables that a condition would add to a statement's FROM clause."""
    is_model_table = model.mapper.persist_selectable.is_derived_from
    return [
        table.description for table in select(condition).columns_clause_froms if not is_model_table(table)
    ]


def parenthesized(sql: ColumnElement[Any]) -> ColumnElement[Any]:
    """Wrap the app's SQL in parentheses if it contains raw text.

    SQLAlchemy does not parenthesize text, so an OR inside it would bypass the scope.
    """
    for part in visitors.iterate(sql):
        if isinstance(part, TextClause) or (isinstance(part, ColumnClause) and part.is_literal):
            return Grouping(sql)
    return sql


def is_live(mark: FieldSpec, column: Any = None) -> Any:
    """Return the condition that a row is not soft-deleted. Pass `column` if the table is aliased."""
    column = mark.attribute if column is None else column
    return column.is_not(True) if mark.codec.kind is Kind.BOOLEAN else column.is_(None)


def _parameter_name(spec: FieldSpec, path: AccessPath) -> str:
    return f"scope_{spec.serial}_{path.value}"
