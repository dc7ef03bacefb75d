"""`Query` and its parts: filters, sort terms, search, cursor, aggregation and selection.

A query describes what a request asks to read, after it has been checked against the model and its values
have been converted.
"""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from fastapi_maniflex.errors import ApiError, hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import NO_PREFERENCE, LocalePreference
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec, Relation, ResponseSchema
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.operators import (
    LIST_OPERATORS,
    MULTI_VALUED,
    NULL_TEST_FOR,
    NULL_TESTS,
    OPERATORS_BY_NAME,
    PATTERN_OPERATORS,
    Operator,
)
from fastapi_maniflex.query.paths import FieldPath, JsonKey
from fastapi_maniflex.query.values import as_text, comparable_item, to_comparable

NO_LIMIT = 2**62
# The limits on the paths that the app's own code passes to `Query.where`.
_TRUSTED_LIMITS = Limits(relation_depth=32, json_depth=32)
JSON_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]{1,100})?([eE][-+]?[0-9]{1,2})?")
AggregateFunction = Literal["count", "count_distinct", "sum", "avg", "min", "max"]


@dataclass(frozen=True, slots=True)
class Filter:
    """One condition on a row: a field path, an operator and a converted value."""

    path: FieldPath
    operator: Operator
    # None for a null test, and a tuple for `in`, `not_in` and `between`.
    value: Any = None
    from_client: bool = True
    # Whether `between` excludes its two bounds.
    is_strict: bool = False

    @classmethod
    def of(cls, path: FieldPath, operator: Operator, value: Any = None) -> "Filter":
        """Build a filter, after checking that the operator applies to the field and converting the value."""
        allowed = path.operators()
        if operator not in allowed:
            choices = ", ".join(allowed)
            raise invalid_query(f"operator '{operator}' does not apply to '{path}'; choose from: {choices}")
        if operator in NULL_TESTS:
            return cls(path, operator)
        if operator is Operator.BETWEEN and len(value) != 2:
            raise invalid_query(f"'between' on '{path}' takes exactly two values, as in between:1,10")
        if operator in MULTI_VALUED:
            return cls(path, operator, tuple(_convert_value(path, item) for item in value))
        return cls(path, operator, _convert_value(path, value))

    @property
    def values(self) -> tuple[Any, ...]:
        return self.value if self.operator in MULTI_VALUED else (self.value,)

    @property
    def compares_numbers(self) -> bool:
        """Whether a number under a JSON key is compared numerically. The key has no declared type."""
        if not isinstance(self.path.part, JsonKey) or self.operator in (
            *NULL_TESTS,
            *PATTERN_OPERATORS,
            Operator.HAS,
        ):
            return False
        matches = map(JSON_NUMBER.fullmatch, self.values)
        return any(matches) if self.operator in LIST_OPERATORS else all(matches)


def _convert_value(path: FieldPath, value: Any) -> Any:
    """Convert a filter's value to the type of its field, or raise an invalid-query error."""
    kind = path.field.codec.kind
    try:
        if kind is Kind.JSON:
            return as_text(value)
        return comparable_item(path.field, value) if kind is Kind.ARRAY else to_comparable(path.field, value)
    except ValueError as error:
        raise invalid_query(f"{quoted(value)} is not a valid value for '{path}': {error}") from None


@dataclass(frozen=True, slots=True)
class Sort:
    """One term of a sort order."""

    path: FieldPath
    descending: bool = False


@dataclass(frozen=True, slots=True)
class TextSearch:
    """A full-text search, from `?q=`."""

    text: str
    # The searchable fields to look in: those that the caller may read.
    fields: tuple[FieldSpec, ...]


@dataclass(frozen=True, slots=True)
class Cursor:
    """A position in a sorted list, and the direction in which to read from it."""

    # A row's sort values, in the database's own representation. None means the start of the list.
    position: tuple[Any, ...] | None = None
    backward: bool = False
    # Whether a row at exactly that position belongs to the page.
    inclusive: bool = False
    # An alternative to `position`: the primary key of the row at that position.
    key: Key | None = None


@dataclass(frozen=True, slots=True)
class AggregateOutput:
    """One column of an aggregate's result: a value to group by, or a `function` of each group."""

    # A virtual field that holds the output's name and type.
    result: FieldSpec
    path: FieldPath | None
    function: AggregateFunction | None = None


@dataclass(frozen=True, slots=True)
class Aggregation:
    """The outputs of an aggregate query, and the conditions, order and limit of its groups."""

    outputs: tuple[AggregateOutput, ...]
    # The paths in `having` and `order` refer to the `result` fields of the outputs.
    having: tuple[Filter, ...]
    order: tuple[Sort, ...]
    limit: int

    def paths(self) -> Iterator[FieldPath]:
        return (output.path for output in self.outputs if output.path is not None)


@dataclass(eq=False, slots=True)
class Selection:
    """The fields to return for one model, and a nested selection for each included relation."""

    model: ModelSpec
    # The attribute names of the selected fields, or None for all fields.
    fields: frozenset[str] | None = None
    includes: "dict[Relation, Selection]" = field(default_factory=dict)
    # The named SQL expressions that are wanted, and that the caller may read.
    expressions: tuple[FieldSpec, ...] = ()
    # SQL expressions that the request itself defines.
    extras: tuple[FieldSpec, ...] = ()
    # For an included relation, the query that filters and orders each parent's related rows.
    subquery: "Query | None" = None
    # The app's class for these rows, if that is not the model's own `read` class.
    schema: ResponseSchema | None = None
    # Whether that class's relations are shown as empty when they are not included.
    fills_relations: bool = False

    @property
    def response_schema(self) -> ResponseSchema | None:
        return self.schema or self.model.read_schema

    def key_of(self, relation: Relation) -> str:
        """Return the JSON key of an included relation."""
        schema = self.response_schema
        return (
            relation.public_name if schema is None else schema.keys.get(relation.name, relation.public_name)
        )

    def include(self, relation: Relation) -> "Selection":
        """Include a relation if it is not included yet, and return its selection."""
        if relation not in self.includes:
            self.includes[relation] = Selection(relation.target)
        return self.includes[relation]

    def relations(self) -> Iterator[Relation]:
        """Yield every included relation, at any depth."""
        for relation, nested in self.includes.items():
            yield relation
            yield from nested.relations()

    def levels(self) -> "Iterator[Selection]":
        """Yield this selection and every nested one."""
        yield self
        for nested in self.includes.values():
            yield from nested.levels()

    def wants(self, name: str) -> bool:
        if (schema := self.response_schema) is not None and name not in schema.keys:
            return False
        return self.fields is None or name in self.fields

    @property
    def shape(self) -> Hashable:
        """A cache key made of everything that decides which columns to fetch at this level."""
        if self.fields is None:
            return self.expressions + self.extras
        return self.fields, self.schema, tuple(self.includes), self.expressions + self.extras


@dataclass(eq=False, slots=True)
class Query:
    """A read of one model: which rows, in what order, which page, and which fields and relations."""

    selection: Selection
    limit: int
    page: int = 1
    # How many rows to skip before the first page.
    skip: int = 0
    # A row must match at least one filter of every group.
    filters: list[tuple[Filter, ...]] = field(default_factory=list)
    sort: list[Sort] = field(default_factory=list)
    with_deleted: bool = False
    # Whether to count all the matching rows.
    count: bool = True
    cursor: Cursor | None = None
    search: TextSearch | None = None
    aggregation: Aggregation | None = None
    preference: LocalePreference = NO_PREFERENCE

    @property
    def model(self) -> ModelSpec:
        return self.selection.model

    @property
    def offset(self) -> int:
        """How many rows come before the page."""
        return self.skip + (self.page - 1) * self.limit

    @property
    def needs_authorization(self) -> bool:
        """Whether the query asks for anything but the model's plain rows."""
        picks_rows = self.filters or self.sort or self.search or self.with_deleted
        return bool(picks_rows or self.selection.includes or self.selection.extras or self.aggregation)

    @property
    def is_one_off(self) -> bool:
        """Whether the query has SQL that lasts for this request only."""
        return bool(self.selection.extras) or any(
            (sources := member.path.field.sources) is not None and sources.is_one_off
            for group in self.filters
            for member in group
        )

    def levels(self) -> "Iterator[Query]":
        """Yield this query, and the subqueries of its included relations at any depth."""
        yield self
        for nested in self.selection.includes.values():
            yield from (level.subquery for level in nested.levels() if level.subquery)

    def paths(self, *, from_client: bool = False) -> Iterator[FieldPath]:
        """Yield every path that decides which rows are returned, or their order.

        With `from_client`, skip the filters that the app has added.
        """
        for group in self.filters:
            yield from (member.path for member in group if member.from_client or not from_client)
        for term in self.sort:
            yield term.path
        if self.aggregation is not None:
            yield from self.aggregation.paths()

    def where(self, name: str, operator: str, value: Any = None) -> None:
        """Add a filter from a hook. `name` is the attribute name of any field, `Filterable` or not."""
        resolver = FieldResolver(self.model, _TRUSTED_LIMITS, self.preference, trusted=True)
        try:
            path = resolver.field(name, "filterable")
        except ApiError as error:
            # This is a bug in the app, so it must not be reported as the client's error.
            raise KeyError(error.message) from None
        if (resolved := OPERATORS_BY_NAME.get(operator)) is None:
            raise ValueError(f"There is no operator {operator!r}; {hint(operator, OPERATORS_BY_NAME)}")
        if value is None and (resolved := NULL_TEST_FOR.get(resolved, resolved)) not in NULL_TESTS:
            raise TypeError(f"'{operator}' needs a value")
        if resolved in MULTI_VALUED and isinstance(value, str | bytes):
            raise TypeError(f"'{operator}' takes a list of values")
        self.filters.append((replace(Filter.of(path, resolved, value), from_client=False),))
