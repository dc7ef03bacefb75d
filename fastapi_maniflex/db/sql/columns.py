"""Which columns a selection needs from the database, and the SQL for a field's value."""

from collections.abc import Callable, Iterator
from typing import Any

from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.related import of_each_row, reached_through
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.db.sql.scoped_ctes import reached_from, scoped_expression
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.query.paths import FieldPath, JsonKey
from fastapi_maniflex.query.query import Query, Selection

Reached = Iterator[tuple[ModelSpec, AccessPath]]


def fetched_fields(selection: Selection) -> list[FieldSpec]:
    model = selection.model
    if (
        selection.fields is None
        or model.runs_code_on_output
        or model.has_etag
        or not selection.fields.isdisjoint(model.computed_functions)
    ):
        return [*model.fields.values(), *selection.expressions, *selection.extras]
    joins = {field for relation in selection.includes for field in relation.local}
    stored = [
        field
        for field in model.fields.values()
        if field.name in selection.fields or field.is_key or field in joins
    ]
    return [*stored, *selection.expressions, *selection.extras]


def fetched_columns(selection: Selection, visibility: Visibility, dialect: Dialect) -> list[Any]:
    return [
        column_of(field, visibility, dialect).label(None) if field.sources else field.attribute
        for field in fetched_fields(selection)
    ]


def column_of(field: FieldSpec, visibility: Visibility, dialect: Dialect) -> Any:
    if field.sources is None:
        return field.attribute
    return dialect.as_declared(scoped_expression(field.attribute, field.sources, visibility), field)


def part_of(column: Any, path: FieldPath, dialect: Dialect) -> Any:
    if path.part is None:
        return column
    if isinstance(path.part, JsonKey):
        return dialect.json.text(column, path.part.keys)
    return dialect.json.translation(column, path.part.locales, or_any=path.part.or_any)


def value_at(
    path: FieldPath,
    visibility: Visibility,
    dialect: Dialect,
    then: Callable[[Any, FieldSpec], Any] | None = None,
) -> Any:
    """The one value that a row has at a path of to-one relations."""
    value = part_of(column_of(path.field, visibility, dialect), path, dialect)
    if then is not None:
        value = then(value, path.field)
    for relation in reversed(path.relations):
        value = of_each_row(relation, visibility, value).limit(1).scalar_subquery()
    return value


def reached_at(selection: Selection) -> Reached:
    """The other models whose scopes enter the columns of one level of a selection."""
    if view := selection.model.view:
        yield from reached_from(view.sources)
    for field in selection.expressions:
        yield from reached_from(field.sources)


def reached_by(query: Query) -> Reached:
    """The same for a query's own statement, without its includes."""
    yield from reached_at(query.selection)
    for path in query.paths():
        yield from reached_through(path.relations)
        yield from reached_from(path.field.sources)


def reached_in_all(query: Query) -> Reached:
    yield from reached_by(query)
    if query.selection.includes:
        yield from reached_through(query.selection.relations())
        for level in query.selection.levels():
            yield from reached_by(level.subquery) if level.subquery else reached_at(level)
