"""ORDER BY: total, with nulls last, and the same on both databases."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from fastapi_maniflex.db.columns import value_at
from fastapi_maniflex.db.dialects import Dialect
from fastapi_maniflex.db.scope import Visibility
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.query import Sort


class SortKey(NamedTuple):
    value: Any
    descending: bool
    is_nullable: bool

    def term(self, *, backward: bool = False) -> Any:
        ordered = self.value.desc() if self.descending != backward else self.value.asc()
        # NULLS LAST on a column that has none would only keep its index from being used.
        if not self.is_nullable:
            return ordered
        return ordered.nulls_first() if backward else ordered.nulls_last()


def sort_keys(sort: Sequence[Sort], visibility: Visibility, dialect: Dialect) -> list[SortKey]:
    return [
        SortKey(
            value_at(term.path, visibility, dialect, dialect.sort_key), term.descending, term.path.is_nullable
        )
        for term in sort
    ]


def order_terms(
    model: ModelSpec, sort: Sequence[Sort], visibility: Visibility, dialect: Dialect
) -> list[Any]:
    used = {term.path.field for term in sort if not term.path.relations}
    ties = [Sort(FieldPath((), field)) for field in model.key if field not in used]
    return [key.term() for key in sort_keys([*sort, *ties], visibility, dialect)]
