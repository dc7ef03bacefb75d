"""Which fields and related rows a reply holds."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

from fastapi_maniflex.model.spec import ModelSpec, Relation


@dataclass(eq=False, slots=True)
class Selection:
    model: ModelSpec
    # Attribute names, or None for all of them.
    fields: frozenset[str] | None = None
    includes: "dict[Relation, Selection]" = field(default_factory=dict)

    def include(self, relation: Relation) -> "Selection":
        if relation not in self.includes:
            self.includes[relation] = Selection(relation.target)
        return self.includes[relation]

    def relations(self) -> Iterator[Relation]:
        for relation, nested in self.includes.items():
            yield relation
            yield from nested.relations()

    @property
    def shape(self) -> Hashable:
        """What decides the columns to fetch at this level."""
        return None if self.fields is None else (self.fields, tuple(self.includes))
