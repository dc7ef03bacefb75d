"""What a client asked to read, checked against the model and typed."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from fastapi_maniflex.errors import invalid_query, quoted
from fastapi_maniflex.model.selection import Selection
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation
from fastapi_maniflex.query.operators import LISTS, NULL_TESTS, OPERATORS_FOR, Operator
from fastapi_maniflex.query.values import comparable


@dataclass(frozen=True, slots=True)
class FieldPath:
    """A field of the model, or of another reached through `relations`."""

    relations: tuple[Relation, ...]
    field: FieldSpec

    def __str__(self) -> str:
        return ".".join([*(relation.name for relation in self.relations), self.field.public_name])


@dataclass(frozen=True, slots=True)
class Filter:
    path: FieldPath
    operator: Operator
    # None for a null test, and a tuple for `in`, `not_in` and `between`.
    value: Any = None
    from_client: bool = True

    @classmethod
    def of(cls, path: FieldPath, operator: Operator, value: Any = None) -> "Filter":
        """Check that the operator fits the field, and convert the value."""
        allowed = OPERATORS_FOR[path.field.storage.kind]
        if operator not in allowed:
            choices = ", ".join(allowed)
            raise invalid_query(f"operator '{operator}' does not apply to '{path}'; choose from: {choices}")
        if operator in NULL_TESTS:
            return cls(path, operator)
        if operator is Operator.BETWEEN and len(value) != 2:
            raise invalid_query(f"'between' on '{path}' takes exactly two values, as in between:1,10")
        if operator in LISTS or operator is Operator.BETWEEN:
            return cls(path, operator, tuple(_converted(path, item) for item in value))
        return cls(path, operator, _converted(path, value))


def _converted(path: FieldPath, value: Any) -> Any:
    try:
        return comparable(path.field, value)
    except ValueError as error:
        raise invalid_query(f"{quoted(value)} is not a valid value for '{path}': {error}") from None


@dataclass(frozen=True, slots=True)
class Sort:
    path: FieldPath
    descending: bool = False


@dataclass(eq=False, slots=True)
class Query:
    selection: Selection
    limit: int
    page: int = 1
    # A row must match at least one filter of every group.
    filters: list[tuple[Filter, ...]] = field(default_factory=list)
    sort: list[Sort] = field(default_factory=list)
    with_deleted: bool = False
    # Whether the total is wanted.
    count: bool = True

    @property
    def model(self) -> ModelSpec:
        return self.selection.model

    def paths(self, *, from_client: bool = False) -> Iterator[FieldPath]:
        """Every field that decides which rows come back, or their order."""
        for group in self.filters:
            yield from (member.path for member in group if member.from_client or not from_client)
        for term in self.sort:
            yield term.path

    def relations(self) -> Iterator[Relation]:
        yield from self.selection.relations()
        for path in self.paths():
            yield from path.relations

    def where(self, name: str, operator: str, value: Any = None) -> None:
        """Narrow a list from a hook. Any field will do, by attribute name, `Filterable` or not."""
        *steps, last = name.split(".")
        model, relations = self.model, []
        for step in steps:
            relations.append(model.relations[step])
            model = relations[-1].target
        path = FieldPath(tuple(relations), model.fields[last])
        self.filters.append((replace(Filter.of(path, Operator(operator), value), from_client=False),))
