"""What a client asked to read, checked against the model and typed."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from fastapi_maniflex.errors import ApiError, hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import NO_PREFERENCE, LocalePreference
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec, Relation
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.operators import (
    LISTS,
    NULL_TEST_FOR,
    NULL_TESTS,
    OPERATORS_BY_NAME,
    PATTERNS,
    Operator,
)
from fastapi_maniflex.query.paths import FieldPath, JsonKey
from fastapi_maniflex.query.values import as_text, comparable, comparable_item

NO_LIMIT = 2**62
_ROOMY = Limits(relation_depth=32, json_depth=32)
JSON_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]{1,100})?([eE][-+]?[0-9]{1,2})?")
AggregateFunction = Literal["count", "count_distinct", "sum", "avg", "min", "max"]


@dataclass(frozen=True, slots=True)
class Filter:
    path: FieldPath
    operator: Operator
    # None for a null test, and a tuple for `in`, `not_in` and `between`.
    value: Any = None
    from_client: bool = True
    # Whether `between` leaves out its ends.
    is_strict: bool = False

    @classmethod
    def of(cls, path: FieldPath, operator: Operator, value: Any = None) -> "Filter":
        """Check that the operator fits the field, and convert the value."""
        allowed = path.operators()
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

    @property
    def values(self) -> tuple[Any, ...]:
        return self.value if self.operator in LISTS or self.operator is Operator.BETWEEN else (self.value,)

    @property
    def compares_numbers(self) -> bool:
        """Whether a value under a JSON key, which has no declared type, is taken as a number if it is one."""
        if not isinstance(self.path.part, JsonKey) or self.operator in (*NULL_TESTS, *PATTERNS, Operator.HAS):
            return False
        found = map(JSON_NUMBER.fullmatch, self.values)
        return any(found) if self.operator in LISTS else all(found)


def _converted(path: FieldPath, value: Any) -> Any:
    kind = path.field.codec.kind
    try:
        if kind is Kind.JSON:
            return as_text(value)
        return comparable_item(path.field, value) if kind is Kind.ARRAY else comparable(path.field, value)
    except ValueError as error:
        raise invalid_query(f"{quoted(value)} is not a valid value for '{path}': {error}") from None


@dataclass(frozen=True, slots=True)
class TextSearch:
    text: str
    # The searchable fields to look in: those that the caller may read.
    fields: tuple[FieldSpec, ...]


@dataclass(frozen=True, slots=True)
class Sort:
    path: FieldPath
    descending: bool = False


@dataclass(eq=False, slots=True)
class Query:
    selection: "Selection"
    limit: int
    page: int = 1
    # Rows before the first page.
    skip: int = 0
    # A row must match at least one filter of every group.
    filters: list[tuple[Filter, ...]] = field(default_factory=list)
    sort: list[Sort] = field(default_factory=list)
    with_deleted: bool = False
    # Whether the total is wanted.
    count: bool = True
    cursor: "Cursor | None" = None
    search: TextSearch | None = None
    aggregation: "Aggregation | None" = None
    preference: LocalePreference = NO_PREFERENCE

    @property
    def model(self) -> ModelSpec:
        return self.selection.model

    @property
    def needs_authorization(self) -> bool:
        """Whether it asks for anything but the model's plain rows."""
        chooses = self.filters or self.sort or self.search or self.with_deleted
        return bool(chooses or self.selection.includes or self.selection.extras or self.aggregation)

    @property
    def is_one_off(self) -> bool:
        """Whether it has SQL that lasts for this request only."""
        return bool(self.selection.extras) or any(
            (sources := member.path.field.sources) is not None and sources.is_one_off
            for group in self.filters
            for member in group
        )

    def levels(self) -> "Iterator[Query]":
        """This one, and those that narrow its includes."""
        yield self
        for nested in self.selection.includes.values():
            yield from (level.subquery for level in nested.levels() if level.subquery)

    def paths(self, *, from_client: bool = False) -> Iterator[FieldPath]:
        """Every field that decides which rows come back, or their order."""
        for group in self.filters:
            yield from (member.path for member in group if member.from_client or not from_client)
        for term in self.sort:
            yield term.path
        if self.aggregation is not None:
            yield from self.aggregation.paths()

    def where(self, name: str, operator: str, value: Any = None) -> None:
        """Narrow a list from a hook. Any field will do, by attribute name, `Filterable` or not."""
        try:
            path = FieldResolver(self.model, _ROOMY, self.preference, trusted=True).field(name, "filterable")
        except ApiError as error:
            # The app's mistake, not the client's.
            raise KeyError(error.message) from None
        if (chosen := OPERATORS_BY_NAME.get(operator)) is None:
            raise ValueError(f"There is no operator {operator!r}; {hint(operator, OPERATORS_BY_NAME)}")
        if value is None and (chosen := NULL_TEST_FOR.get(chosen, chosen)) not in NULL_TESTS:
            raise TypeError(f"'{operator}' needs a value")
        if chosen in (*LISTS, Operator.BETWEEN) and isinstance(value, str | bytes):
            raise TypeError(f"'{operator}' takes a list of values")
        self.filters.append((replace(Filter.of(path, chosen, value), from_client=False),))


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
    subquery: "Query | None" = None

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


@dataclass(frozen=True, slots=True)
class Cursor:
    # A row's sort keys, as the database spells them. None at the start of the list.
    position: tuple[Any, ...] | None = None
    backward: bool = False
    # Whether a row at that very place belongs to the page.
    inclusive: bool = False
    # Instead of a place: the key of the row that stands there.
    key: Key | None = None


@dataclass(frozen=True, slots=True)
class AggregateOutput:
    """One key of each result row: a value to group by, or with `function` a measure of the group."""

    # Its name and type.
    result: FieldSpec
    path: FieldPath | None
    function: AggregateFunction | None = None


@dataclass(frozen=True, slots=True)
class Aggregation:
    outputs: tuple[AggregateOutput, ...]
    # Both name the `result`s of outputs.
    having: tuple[Filter, ...]
    order: tuple[Sort, ...]
    limit: int

    def paths(self) -> Iterator[FieldPath]:
        return (output.path for output in self.outputs if output.path is not None)
