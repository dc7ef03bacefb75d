"""`Query` and its parts: filters, sort terms, search, cursor, aggregation and selection.

A query describes what a request asks to read, after it has been checked against the model and its values
have been converted.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from fastapi_maniflex.errors import ApiError, hint
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import NO_PREFERENCE, LocalePreference
from fastapi_maniflex.model.search_text import UNSPACED_RUN, without_accents
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec, Relation, ResponseSchema
from fastapi_maniflex.query.conditions import Condition, Filter, filters_in, paths_in
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.operators import (
    FIELD_COMPARISONS,
    MULTI_VALUED,
    NULL_TEST_FOR,
    NULL_TESTS,
    OPERATORS_BY_NAME,
)
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.periods import Period

NO_LIMIT = 2**62
# The limits on the paths that the app's own code passes to `Query.where`.
_TRUSTED_LIMITS = Limits(relation_depth=32, json_depth=32)
AggregateFunction = Literal["count", "count_distinct", "sum", "avg", "min", "max"]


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
    # Whether each word only has to begin a word of the row.
    is_prefix: bool = False
    # Whether the database's index is still of format 1. The reader finds that out.
    has_old_index: bool = False

    @property
    def has_unspaced_text(self) -> bool:
        return UNSPACED_RUN.search(without_accents(self.text)) is not None

    @property
    def shape(self) -> Hashable:
        """A cache key made of everything that decides the SQL of the search."""
        return self.fields, self.is_prefix, self.has_old_index, self.has_unspaced_text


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
    # A group may be the period that a time is in, or each item of a list.
    period: Period | None = None
    is_items: bool = False

    @property
    def facet_relation(self) -> Relation | None:
        """The to-many relation that a group's path starts with, if any."""
        relations = self.path.relations if self.path else ()
        return relations[0] if relations and relations[0].to_many else None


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
    # The to-many relations whose rows are counted.
    counts: tuple[Relation, ...] = ()
    # The relations to load for computed fields, and the fields that may need more than the caller may read.
    loads: "dict[Relation, Selection]" = field(default_factory=dict)
    restricted: frozenset[str] = frozenset()
    # In a selection among `loads`, the fields to remove from its rows because the caller may not read them.
    withheld: frozenset[str] = frozenset()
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

    @property
    def reads_relations(self) -> bool:
        """Whether the rows need more statements than their own."""
        return bool(self.includes or self.counts or self.loads or self.restricted)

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
        """Yield every relation that is included, counted or loaded, at any depth."""
        yield from self.counts
        for relation, nested in (*self.includes.items(), *self.loads.items()):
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
        return self.fields, self.schema, (*self.includes, *self.counts), self.expressions + self.extras


@dataclass(eq=False, slots=True)
class Query:
    """A read of one model: which rows, in what order, which page, and which fields and relations."""

    selection: Selection
    limit: int
    page: int = 1
    # How many rows to skip before the first page.
    skip: int = 0
    # A row must match at least one condition of every group.
    filters: list[tuple[Condition, ...]] = field(default_factory=list)
    sort: list[Sort] = field(default_factory=list)
    with_deleted: bool = False
    # Whether to count all the matching rows.
    count: bool = True
    # Whether the planner's estimate may stand in for a large count.
    may_estimate: bool = False
    # The primary key of a row to fetch in place of a page, with its position among the matching rows.
    locate: Key | None = None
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
        return bool(picks_rows or self.selection.reads_relations or self.selection.extras or self.aggregation)

    @property
    def is_one_off(self) -> bool:
        """Whether the query has SQL that lasts for this request only."""
        return bool(self.selection.extras) or any(
            (sources := member.path.field.sources) is not None and sources.is_one_off
            for member in filters_in(self.filters)
        )

    @property
    def is_narrowed_by_app(self) -> bool:
        """Whether a hook has added a filter."""
        return not all(member.from_client for member in filters_in(self.filters))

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
            yield from paths_in(group, from_client=from_client)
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
        if resolved in FIELD_COMPARISONS:
            raise ValueError(f"'{operator}' is for clients. Use scope= to compare two columns in code")
        if value is None and (resolved := NULL_TEST_FOR.get(resolved, resolved)) not in NULL_TESTS:
            raise TypeError(f"'{operator}' needs a value")
        if resolved in MULTI_VALUED and isinstance(value, str | bytes):
            raise TypeError(f"'{operator}' takes a list of values")
        self.filters.append((replace(Filter.of(path, resolved, value), from_client=False),))
