"""ORDER BY: total, with nulls last, and the same on both databases."""

from collections.abc import Sequence
from typing import Any

from fastapi_maniflex.db.dialects import Dialect
from fastapi_maniflex.db.related import of_each_row
from fastapi_maniflex.db.scope import Visibility
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.query.query import Sort


def order_terms(
    model: ModelSpec, sort: Sequence[Sort], visibility: Visibility, dialect: Dialect
) -> list[Any]:
    terms = []
    for term in sort:
        value = dialect.sort_key(term.path.field)
        for relation in reversed(term.path.relations):
            value = of_each_row(relation, visibility, value).limit(1).scalar_subquery()
        ordered = value.desc() if term.descending else value.asc()
        # NULLS LAST on a column that has none would only keep its index from being used.
        may_be_null = term.path.relations or term.path.field.column.nullable
        terms.append(ordered.nulls_last() if may_be_null else ordered)
    used = {term.path.field for term in sort if not term.path.relations}
    return terms + [dialect.sort_key(field) for field in model.key if field not in used]
