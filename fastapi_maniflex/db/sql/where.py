"""Builds the WHERE clause of a query, or of a lookup by primary key.

Conditions hold only named parameters, so that statements can be cached. Each `*_conditions` function has a
`*_parameters` counterpart that returns the values to bind. The `*_shape` functions return cache keys.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from sqlalchemy import Grouping, and_, false, not_, or_, true

from fastapi_maniflex.db.sql.columns import column_of, reached_by_query, value_at
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.filters import (
    field_comparison,
    field_parameter,
    filter_condition,
    filter_values,
    single_filter_shape,
)
from fastapi_maniflex.db.sql.fulltext.base import TextMatch
from fastapi_maniflex.db.sql.related import has_related_row
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility, parenthesized
from fastapi_maniflex.model.spec import Key, ModelSpec
from fastapi_maniflex.query.conditions import (
    Condition,
    Filter,
    Junction,
    Negation,
    Related,
    filters_in,
    paths_in,
    through,
)
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.query import Query

# A row must meet at least one condition of every group.
FilterGroups = Sequence[tuple[Condition, ...]]


@dataclass(frozen=True, slots=True)
class Criteria:
    """Extra WHERE and ORDER BY expressions that the app's own code adds to a `Query`."""

    where: Sequence[Any] = ()
    order_by: Sequence[Any] = ()


def scope_shape(query: Query, visibility: Visibility) -> Hashable | None:
    """Compute every scope that a query's statement needs, and return their `Visibility.shape`."""
    return visibility.shape([(query.model, AccessPath.DIRECT), *reached_by_query(query)])


def query_conditions(
    query: Query, criteria: Criteria | None, visibility: Visibility, dialect: Dialect
) -> tuple[list[Any], TextMatch | None]:
    """Return a query's conditions, and its full-text match if it has a search.

    The conditions cover the caller's scope, the filters, the app's criteria and the search.
    """
    conditions = visibility.conditions(query.model, AccessPath.DIRECT, with_deleted=query.with_deleted)
    conditions += filter_conditions(query.filters, visibility, dialect)
    if criteria:
        conditions += [parenthesized(and_(condition)) for condition in criteria.where]
    if query.search is None or query.model.search is None:
        return conditions, None
    match = dialect.full_text.match(query.model, query.model.search, query.search)
    return [*conditions, match.condition], match


def query_parameters(query: Query, visibility: Visibility, dialect: Dialect) -> dict[str, Any]:
    """Return the values to bind for `query_conditions`. Call `scope_shape` first, to compute the scopes."""
    parameters = {**visibility.parameters, **filter_parameters(query.filters, dialect)}
    if query.search is not None and query.model.search is not None:
        parameters |= dialect.full_text.parameters(query.model.search, query.search)
    return parameters


def key_conditions(model: ModelSpec) -> list[Any]:
    """Return the conditions that select one row by its primary key."""
    return [field.attribute == field_parameter(field, f"key_{n}") for n, field in enumerate(model.key)]


def key_parameters(key: Key) -> dict[str, Any]:
    """Return the values to bind for `key_conditions`."""
    return {f"key_{n}": part for n, part in enumerate(key)}


def filter_shape(groups: FilterGroups) -> Hashable:
    """Return the parts of the filters that affect the SQL text, for use in a statement cache key."""
    return tuple(tuple(map(_condition_shape, group)) for group in groups)


def _condition_shape(condition: Condition) -> Hashable:
    if isinstance(condition, Filter):
        return single_filter_shape(condition)
    if isinstance(condition, Junction):
        return condition.is_or, *map(_condition_shape, condition.members)
    detail = condition.relation if isinstance(condition, Related) else condition.or_unknown
    return isinstance(condition, Related), detail, _condition_shape(condition.member)


def filter_conditions(groups: FilterGroups, visibility: Visibility, dialect: Dialect) -> list[Any]:
    """Return the SQL for each group of conditions."""
    builder = _ConditionBuilder(visibility, dialect)
    return [or_(*(builder.build(condition) for condition in group)) for group in groups]


def filter_parameters(groups: FilterGroups, dialect: Dialect) -> dict[str, Any]:
    """Return the values to bind for `filter_conditions`."""
    parameters: dict[str, Any] = {}
    for number, member in enumerate(filters_in(groups)):
        parameters |= filter_values(member, f"filter_{number}", dialect)
    return parameters


class _ConditionBuilder:
    """Converts conditions to SQL. It numbers their filters in the order in which `filters_in` yields them."""

    def __init__(self, visibility: Visibility, dialect: Dialect) -> None:
        self._visibility = visibility
        self._dialect = dialect
        self._numbers = count()

    def build(self, condition: Condition, *, is_outermost: bool = True) -> Any:
        """Return a condition's SQL. `is_outermost` is false inside the subquery of a relation."""
        if isinstance(condition, Junction):
            members = [self.build(member, is_outermost=is_outermost) for member in condition.members]
            return or_(false(), *members) if condition.is_or else and_(true(), *members)
        if isinstance(condition, Negation):
            member = Grouping(self.build(condition.member, is_outermost=is_outermost))
            return member.is_not(true()) if condition.or_unknown else not_(member)
        if isinstance(condition, Related):
            return has_related_row(
                condition.relation,
                self.build(condition.member, is_outermost=False),
                self._visibility,
                self._dialect,
                is_outermost=is_outermost,
                is_innermost=not any(
                    path.relations for path in paths_in([condition.member], from_client=False)
                ),
            )
        path = condition.path
        if isinstance(condition.value, FieldPath):
            next(self._numbers)
            left, right = (
                value_at(side, self._visibility, self._dialect) for side in (path, condition.value)
            )
            return field_comparison(left, right, condition, self._dialect)
        if path.relations:
            on_related_row = replace(condition, path=replace(path, relations=()))
            return self.build(through(path.relations, on_related_row), is_outermost=is_outermost)
        column = column_of(path.field, self._visibility, self._dialect)
        return filter_condition(column, condition, f"filter_{next(self._numbers)}", self._dialect)
