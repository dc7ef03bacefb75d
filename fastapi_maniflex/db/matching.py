"""The rows that a query is about. Its page, its total and its aggregates all start from these."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import and_

from fastapi_maniflex.db.columns import reached_by
from fastapi_maniflex.db.dialects import Dialect
from fastapi_maniflex.db.fulltext import Match
from fastapi_maniflex.db.scope import Reach, Visibility, confined
from fastapi_maniflex.db.where import filter_conditions, filter_parameters
from fastapi_maniflex.query.query import Query


@dataclass(frozen=True, slots=True)
class Criteria:
    """SQLAlchemy expressions from the app's own code, to go with a `Query`."""

    where: Sequence[Any] = ()
    order_by: Sequence[Any] = ()


def scope_shape(query: Query, visibility: Visibility) -> Hashable | None:
    return visibility.shape([(query.model, Reach.DIRECT), *reached_by(query)])


def matching(
    query: Query, criteria: Criteria | None, visibility: Visibility, dialect: Dialect
) -> tuple[list[Any], Match | None]:
    model, match = query.model, None
    if query.search is not None and model.search is not None:
        match = dialect.full_text.match(model, model.search, query.search.fields)
    conditions = [
        *visibility.conditions(model, Reach.DIRECT, with_deleted=query.with_deleted),
        *filter_conditions(query.filters, visibility, dialect),
        *(confined(and_(each)) for each in (criteria.where if criteria else ())),
        *([match.condition] if match else ()),
    ]
    return conditions, match


def matching_parameters(query: Query, visibility: Visibility, dialect: Dialect) -> dict[str, Any]:
    """Call it after `scope_shape`, which computes the scopes."""
    parameters = {**visibility.parameters, **filter_parameters(query.filters, dialect)}
    if query.search is not None and query.model.search is not None:
        parameters["search"] = dialect.full_text.bound(query.model.search, query.search)
    return parameters
