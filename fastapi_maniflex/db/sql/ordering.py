"""ORDER BY: total, with nulls last, and the same on both databases."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from sqlalchemy import and_, false, or_, true, tuple_

from fastapi_maniflex.db.sql.columns import value_at
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.query import Cursor, Sort

# It puts an operand that has operators of its own in brackets.
_TIGHTEST = 100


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


def cursor_shape(cursor: Cursor | None) -> Hashable:
    if cursor is None:
        return None
    return cursor.backward, cursor.inclusive, tuple(value is None for value in cursor.position or ())


def cursor_parameters(cursor: Cursor, dialect: Dialect) -> dict[str, Any]:
    place = enumerate(cursor.position or ())
    return {f"place_{n}": dialect.sort_value_parameter(value) for n, value in place if value is not None}


def keyset_conditions(keys: Sequence[SortKey], cursor: Cursor, dialect: Dialect) -> list[Any]:
    """The conditions on the rows that lie past a cursor, in its direction."""
    if cursor.position is None:
        return []
    place = [
        None if value is None else dialect.bind_sort_value(f"place_{n}", key.value)
        for n, (key, value) in enumerate(zip(keys, cursor.position, strict=True))
    ]
    falls = [key.descending != cursor.backward for key in keys]
    has_nulls = [key.is_nullable or value is None for key, value in zip(keys, place, strict=True)]
    if len(set(falls)) == 1 and not any(has_nulls):
        # One comparison, which an index on these columns answers by itself.
        ours = tuple_(*(key.value for key in keys))
        return [_past(ours, tuple_(*place), falls=falls[0], or_equal=cursor.inclusive)]

    condition: Any = true() if cursor.inclusive else false()
    for key, value, fall in reversed(list(zip(keys, place, falls, strict=True))):
        if value is None:
            past, tied = key.value.is_not(None) if cursor.backward else false(), key.value.is_(None)
        else:
            past, tied = _past(key.value, value, falls=fall), key.value == value
            if key.is_nullable and not cursor.backward:
                past = or_(past, key.value.is_(None))
        condition = or_(past, and_(tied, condition))
    if place[0] is None or (keys[0].is_nullable and not cursor.backward):
        return [condition]
    # It follows from the rest, and lets an index skip to the place.
    return [_past(keys[0].value, place[0], falls=falls[0], or_equal=True), condition]


def _past(ours: Any, place: Any, *, falls: bool, or_equal: bool = False) -> Any:
    return ours.bool_op(("<" if falls else ">") + "=" * or_equal, precedence=_TIGHTEST)(place)


def adjacent_cursors(
    cursor: Cursor, places: Sequence[tuple[Any, ...]], *, has_more: bool
) -> tuple[Cursor | None, Cursor | None]:
    """The cursors before and after a page. `places` are its rows', in the order in which they were found."""
    onward = Cursor(places[-1], cursor.backward) if has_more else None
    if cursor.position is None:
        back = None
    elif places:
        back = Cursor(places[0], not cursor.backward)
    else:
        back = Cursor(cursor.position, not cursor.backward, not cursor.inclusive)
    return (onward, back) if cursor.backward else (back, onward)
