"""Builds the WHERE clause of a query, or of a lookup by primary key.

Conditions hold only named parameters, so that statements can be cached. Each `*_conditions` function has a
`*_parameters` counterpart that returns the values to bind. The `*_shape` functions return cache keys.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from sqlalchemy import Grouping, and_, false, not_, or_, select, true, tuple_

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
from fastapi_maniflex.db.sql.related import (
    can_correlate,
    has_index,
    has_keys_of,
    has_related_row,
    matching_keys,
)
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility, parenthesized
from fastapi_maniflex.model.spec import Key, ModelSpec, Relation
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
# Relations to join, each with the subquery of its matching keys.
_Joins = list[tuple[Relation, Any]]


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
    return [builder.clause(group[0] if len(group) == 1 else Junction(group, is_or=True)) for group in groups]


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

    def clause(self, condition: Condition, *, is_outermost: bool = True) -> Any:
        """Return the SQL for a condition that is ANDed into a WHERE clause.

        `is_outermost` is false inside the subquery of a relation.
        """
        if isinstance(condition, Junction) and not condition.is_or:
            return and_(
                true(), *(self.clause(member, is_outermost=is_outermost) for member in condition.members)
            )
        member = condition.member if isinstance(condition, Negation) else condition
        if not self._dialect.has_semi_joins or isinstance(member, Filter | Related):
            return self._build(condition, None, is_outermost)
        # PostgreSQL cannot run a subquery under an OR as a join. Once its rows outgrow `work_mem`, it runs
        # again for each outer row. So the relations are joined by hand, in a subquery of the matching keys.
        joins: _Joins = []
        sql = self._build(condition, joins, is_outermost)
        if not joins:
            return sql
        model = joins[0][0].source
        key = [field.attribute for field in model.key]
        rows = select(*key).select_from(model.cls).where(sql).correlate(None)
        for relation, keys in joins:
            rows = rows.outerjoin_from(model.cls, keys, has_keys_of(relation, keys))
        return tuple_(*key).in_(rows)

    def _build(self, condition: Condition, joins: _Joins | None, is_outermost: bool) -> Any:
        condition = _with_relations_outside(condition)
        if isinstance(condition, Junction):
            members = [self._build(member, joins, is_outermost) for member in condition.members]
            return or_(false(), *members) if condition.is_or else and_(true(), *members)
        if isinstance(condition, Negation):
            member = Grouping(self._build(condition.member, joins, is_outermost))
            # A test of a relation is never NULL, and only its plain negation can be run as a join.
            may_be_null = condition.or_unknown and not isinstance(
                _with_relations_outside(condition.member), Related
            )
            return member.is_not(true()) if may_be_null else not_(member)
        if isinstance(condition, Related):
            return self._related(condition, joins, is_outermost)
        path = condition.path
        if isinstance(condition.value, FieldPath):
            next(self._numbers)
            left, right = (
                value_at(side, self._visibility, self._dialect) for side in (path, condition.value)
            )
            return field_comparison(left, right, condition, self._dialect)
        column = column_of(path.field, self._visibility, self._dialect)
        return filter_condition(column, condition, f"filter_{next(self._numbers)}", self._dialect)

    def _related(self, condition: Related, joins: _Joins | None, is_outermost: bool) -> Any:
        relation = condition.relation
        inner = self.clause(condition.member, is_outermost=False)
        is_innermost = not any(path.relations for path in paths_in([condition.member], from_client=False))
        is_correlated = can_correlate(
            relation, self._dialect, is_outermost=is_outermost, is_innermost=is_innermost
        )
        if joins is None or (is_correlated and has_index(relation)):
            return has_related_row(
                relation, inner, self._visibility, self._dialect, is_correlated=is_correlated
            )
        keys = matching_keys(relation, inner, self._visibility).subquery()
        joins.append((relation, keys))
        return keys.c.key_0.is_not(None)


def _with_relations_outside(condition: Condition) -> Condition:
    """Rewrite a filter on a dotted path as a test of the relations around a filter on the related row."""
    if (
        not isinstance(condition, Filter)
        or isinstance(condition.value, FieldPath)
        or not condition.path.relations
    ):
        return condition
    return through(condition.path.relations, replace(condition, path=replace(condition.path, relations=())))
