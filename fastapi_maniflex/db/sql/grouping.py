"""Builds the rows that an aggregate query groups and summarizes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sqlalchemy import Subquery, func, select, true, type_coerce

from fastapi_maniflex.db.sql.columns import value_at
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.related import has_keys_of, related_rows
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.query.paths import FieldPath, JsonKey
from fastapi_maniflex.query.query import AggregateOutput


def input_rows(
    model: ModelSpec,
    outputs: Sequence[AggregateOutput],
    conditions: Sequence[Any],
    visibility: Visibility,
    dialect: Dialect,
) -> Subquery:
    """Return the matching rows, with the value that the nth output reads as `value_n`.

    A row is repeated once for each distinct group that a list or a to-many relation puts it in. The values
    are in a subquery because PostgreSQL cannot tell that two expressions with parameters are the same.
    """
    own = [field.attribute.label(f"row_key_{n}") for n, field in enumerate(model.key)]
    of_related = []
    facet = None
    for n, output in enumerate(outputs):
        if (path := output.path) is None:
            continue
        if output.facet_relation is None:
            own.append(_value(output, path, visibility, dialect).label(f"value_{n}"))
        else:
            facet = output.facet_relation
            rest = replace(path, relations=path.relations[1:])
            of_related.append(_value(output, rest, visibility, dialect).label(f"value_{n}"))
    rows = select(*own).select_from(model.cls).where(*conditions)
    if facet is not None:
        related = related_rows(facet, visibility)
        keys = related.labelled_keys()
        values = related.rows.add_columns(*keys, *of_related).distinct().correlate(None).subquery()
        rows = rows.join_from(model.cls, values, has_keys_of(facet, values)).add_columns(
            *list(values.c)[len(keys) :]
        )
    for n, output in enumerate(outputs):
        if output.is_items and output.path is not None:
            return _for_each_item(dialect.json.item_source(rows), f"value_{n}", output, output.path, dialect)
    return rows.subquery()


def _value(output: AggregateOutput, path: FieldPath, visibility: Visibility, dialect: Dialect) -> Any:
    """Return the SQL for what an output reads at a path of to-one relations."""
    if output.is_items and path.field.codec.kind is Kind.JSON:
        keys = path.part.keys if isinstance(path.part, JsonKey) else ()
        return dialect.json.list_at(value_at(replace(path, part=None), visibility, dialect), keys)
    value = value_at(path, visibility, dialect)
    return value if output.period is None else dialect.period_start(value, path.field, output.period)


def _for_each_item(
    rows: Subquery, name: str, output: AggregateOutput, path: FieldPath, dialect: Dialect
) -> Subquery:
    """Repeat each row for the distinct items of its list in the column `name`, which then holds the item."""
    if path.field.codec.kind is Kind.JSON:
        items, text, number = dialect.json.items(rows.c[name])
        item = number if output.result.codec.kind in NUMBERS else text
    else:
        items = func.unnest(rows.c[name]).table_valued("item").render_derived()
        item = type_coerce(items.c.item, output.result.column.type)
    others = [column for column in rows.c if column.name != name]
    return select(*others, item.label(name)).select_from(rows.join(items, true())).distinct().subquery()
