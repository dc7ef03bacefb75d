"""Which fields and related rows a reply holds."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation


@dataclass(eq=False, slots=True)
class Selection:
    model: ModelSpec
    # Attribute names, or None for all of them.
    fields: frozenset[str] | None = None
    includes: "dict[Relation, Selection]" = field(default_factory=dict)
    # The named SQL expressions that are wanted, and that the caller may read.
    expressions: tuple[FieldSpec, ...] = ()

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
            return self.expressions
        return self.fields, tuple(self.includes), self.expressions
