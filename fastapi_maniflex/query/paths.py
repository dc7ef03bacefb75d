"""Paths to the values that a query can filter, sort or group by."""

from dataclasses import dataclass

from fastapi_maniflex.model.output.exposure import stored_keys
from fastapi_maniflex.model.spec import COUNTS_KEY, FieldSpec, ModelSpec, Relation
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.model.virtual import ROW_COUNT
from fastapi_maniflex.query.operators import (
    NULL_TESTS,
    OPERATORS_FOR,
    OPERATORS_FOR_KEY,
    RANGE_OPERATORS,
    Operator,
)


@dataclass(frozen=True, slots=True)
class JsonKey:
    """The part of a JSON column that is found by following `keys`."""

    keys: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Translation:
    """The part of a translated field that is its text in the first of `locales` that has one.

    With `or_any`, any other locale's text is the fallback.
    """

    locales: tuple[str, ...]
    or_any: bool


@dataclass(frozen=True, slots=True)
class FieldPath:
    """A field of the model, or of another reached through `relations`, or a part of such a field."""

    relations: tuple[Relation, ...]
    field: FieldSpec
    part: JsonKey | Translation | None = None

    def __str__(self) -> str:
        names = [*(relation.public_name for relation in self.relations), self.field.public_name]
        if self.field is ROW_COUNT:
            names[-2:] = COUNTS_KEY, names[-2]
        elif isinstance(self.part, JsonKey):
            names += self.part.keys
        elif self.part is not None and not self.part.or_any:
            names += self.part.locales
        return ".".join(names)

    @property
    def kind(self) -> Kind:
        return self.field.codec.kind if self.part is None else Kind.TEXT

    @property
    def is_nullable(self) -> bool:
        if self.field is ROW_COUNT:
            return False
        return bool(self.relations or self.part or self.field.column.nullable)

    def beneath(self, relations: tuple[Relation, ...]) -> "FieldPath":
        """Return this path as seen from a model that leads to its start through `relations`."""
        return FieldPath(relations + self.relations, self.field, self.part) if relations else self

    def owner(self, root: ModelSpec) -> ModelSpec:
        """Return the model that has the field, given the model that the path starts from."""
        return self.relations[-1].target if self.relations else root

    def operators(self) -> tuple[Operator, ...]:
        """Return the filter operators that apply to this path."""
        if isinstance(self.part, JsonKey):
            return OPERATORS_FOR_KEY
        if self.field.codec.bound is not None:
            return (*OPERATORS_FOR[self.kind], *RANGE_OPERATORS)
        is_opaque = self.field.codec.has_custom_type and self.kind in (Kind.JSON, Kind.ARRAY)
        return NULL_TESTS if is_opaque else OPERATORS_FOR[self.kind]


def shows_members(model: ModelSpec, field: FieldSpec) -> bool:
    """Return whether responses show the items of a list column as they are stored."""
    return stored_keys(model, field, ()) is not None
