"""Builds ORDER BY clauses, and the conditions and cursors of keyset pagination.

Every order is total, puts nulls last, and is the same on both databases. A position is the tuple of one
row's sort key values.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from sqlalchemy import (
    Select,
    and_,
    false,
    func,
    literal_column,
    or_,
    true,
    tuple_,
)

from fastapi_maniflex.db.sql.columns import json_part, value_at
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.related import correlated_select, has_index, has_keys_of, row_counts
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.model.spec import LINK_KEY, ModelSpec, Relation
from fastapi_maniflex.model.virtual import ROW_COUNT
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.query import Cursor, Sort

# At this precedence, SQLAlchemy parenthesizes any operand that has operators of its own.
_HIGHEST_PRECEDENCE = 100


class SortKey(NamedTuple):
    """One expression to sort by, with its direction."""

    value: Any
    descending: bool
    is_nullable: bool
    # The subquery and ON clause that a statement must join in order to use `value`. See `with_joins`.
    join: tuple[Any, Any] | None = None


def order_terms(keys: Sequence[SortKey], dialect: Dialect, *, backward: bool = False) -> list[Any]:
    """Return the ORDER BY terms for sort keys. `backward` reverses them, for the page before a cursor."""
    return [
        term
        for key in keys
        for term in dialect.ordered(
            key.value,
            descending=key.descending != backward,
            nulls_last=not backward if key.is_nullable else None,
        )
    ]


def sort_keys(
    sort: Sequence[Sort], visibility: Visibility, dialect: Dialect, links: Any = None
) -> list[SortKey]:
    """Return the key for each term. `links` is the link subquery of the relation whose rows are sorted."""
    keys = []
    for term in sort:
        path = term.path
        join = None
        if path.field is ROW_COUNT:
            value, join = _row_count(path.relations[0], visibility, dialect)
        elif path.relations and path.relations[0].name == LINK_KEY:
            column = links.corresponding_column(path.field.column)
            value = dialect.sort_key(json_part(column, path, dialect), path.field)
        else:
            value = value_at(path, visibility, dialect, dialect.sort_key)
        keys.append(SortKey(value, term.descending, path.is_nullable, join))
    return keys


def _row_count(
    relation: Relation, visibility: Visibility, dialect: Dialect
) -> tuple[Any, tuple[Any, Any] | None]:
    """Return the SQL for the number of a row's related rows, and the join that it needs, if any."""
    if has_index(relation):
        rows = correlated_select(relation, visibility, literal_column("1"))
        return rows.with_only_columns(func.count(), maintain_column_froms=True).scalar_subquery(), None
    # A subquery for each row would scan the related table each time, so count them all at once.
    counts = row_counts(relation, visibility, dialect, of_some=False).subquery()
    return func.coalesce(counts.c.row_count, literal_column("0")), (counts, has_keys_of(relation, counts))


def with_joins(statement: Select[Any], model: ModelSpec, keys: Sequence[SortKey]) -> Select[Any]:
    """Add the joins that sort keys need to a statement on the model's table."""
    for key in keys:
        if key.join is not None:
            statement = statement.outerjoin_from(model.cls, *key.join)
    return statement


def with_tiebreakers(model: ModelSpec, sort: Sequence[Sort]) -> list[Sort]:
    """Return a sort with the primary key added, in ascending order, to break ties."""
    sorted_fields = {term.path.field for term in sort if not term.path.relations}
    return [*sort, *(Sort(FieldPath((), field)) for field in model.key if field not in sorted_fields)]


def cursor_shape(cursor: Cursor | None) -> Hashable:
    """Return the parts of a cursor that affect the SQL text, for use in a statement cache key."""
    if cursor is None:
        return None
    return cursor.backward, cursor.inclusive, tuple(value is None for value in cursor.position or ())


def cursor_parameters(cursor: Cursor, dialect: Dialect) -> dict[str, Any]:
    """Return the values to bind for `keyset_conditions`."""
    position = enumerate(cursor.position or ())
    return {f"place_{n}": dialect.sort_value_parameter(value) for n, value in position if value is not None}


def keyset_conditions(keys: Sequence[SortKey], cursor: Cursor, dialect: Dialect) -> list[Any]:
    """Return the conditions that select the rows past a cursor, in the cursor's direction."""
    if cursor.position is None:
        return []
    position = [
        None if value is None else dialect.bind_sort_value(f"place_{n}", key.value)
        for n, (key, value) in enumerate(zip(keys, cursor.position, strict=True))
    ]
    descending = [key.descending != cursor.backward for key in keys]
    has_nulls = any(key.is_nullable or value is None for key, value in zip(keys, position, strict=True))
    if len(set(descending)) == 1 and not has_nulls and dialect.indexes_row_comparisons:
        # A single row comparison is enough, and an index on these columns can answer it directly.
        row = tuple_(*(key.value for key in keys))
        return [_is_past(row, tuple_(*position), descending=descending[0], or_equal=cursor.inclusive)]

    # A row is past the cursor if it is past on one key, or tied on that key and past on the later ones.
    condition: Any = true() if cursor.inclusive else false()
    for key, value, is_descending in reversed(list(zip(keys, position, descending, strict=True))):
        if value is None:
            past = key.value.is_not(None) if cursor.backward else false()
        else:
            past = _is_past(key.value, value, descending=is_descending)
            if key.is_nullable and not cursor.backward:
                past = or_(past, key.value.is_(None))
        tied = key.value.is_(None) if value is None else key.value == value
        condition = or_(past, and_(tied, condition))
    if position[0] is None or (keys[0].is_nullable and not cursor.backward):
        return [condition]
    # The bound on the first key is redundant, but it lets an index skip to the position.
    return [_is_past(keys[0].value, position[0], descending=descending[0], or_equal=True), condition]


def _is_past(value: Any, position: Any, *, descending: bool, or_equal: bool = False) -> Any:
    operator = "<" if descending else ">"
    return value.bool_op(f"{operator}=" if or_equal else operator, precedence=_HIGHEST_PRECEDENCE)(position)


def adjacent_cursors(
    cursor: Cursor, positions: Sequence[tuple[Any, ...]], *, has_more: bool
) -> tuple[Cursor | None, Cursor | None]:
    """Return the cursors before and after a page. `positions` are those of its rows, in fetch order."""
    onward = Cursor(positions[-1], cursor.backward) if has_more else None
    if cursor.position is None:
        back = None
    elif positions:
        back = Cursor(positions[0], not cursor.backward)
    else:
        back = Cursor(cursor.position, not cursor.backward, not cursor.inclusive)
    return (onward, back) if cursor.backward else (back, onward)
