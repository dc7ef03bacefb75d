"""Which fields and related rows a reply holds."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation

if TYPE_CHECKING:
    from fastapi_maniflex.query.query import Query


@dataclass(eq=False, slots=True)
class Selection:
    model: ModelSpec
    # Attribute names, or None for all of them.
    fields: frozenset[str] | None = None
    includes: "dict[Relation, Selection]" = field(default_factory=dict)
    # The named SQL expressions that are wanted, and that the caller may read.
    expressions: tuple[FieldSpec, ...] = ()
    # Expressions that the request itself has brought.
    extras: tuple[FieldSpec, ...] = ()
    # For an include: which of each parent's rows, and in what order.
    narrowing: "Query | None" = None

    def include(self, relation: Relation) -> "Selection":
        if relation not in self.includes:
            self.includes[relation] = Selection(relation.target)
        return self.includes[relation]

    def relations(self) -> Iterator[Relation]:
        for relation, nested in self.includes.items():
            yield relation
            yield from nested.relations()

    def levels(self) -> "Iterator[Selection]":
        yield self
        for nested in self.includes.values():
            yield from nested.levels()

    def wants(self, name: str) -> bool:
        return self.fields is None or name in self.fields

    @property
    def shape(self) -> Hashable:
        """What decides the columns to fetch at this level."""
        if self.fields is None:
            return self.expressions + self.extras
        return self.fields, tuple(self.includes), self.expressions + self.extras
