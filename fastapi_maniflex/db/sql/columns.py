"""Chooses the columns that a selection fetches, and builds the SQL for a field's value.

The `reached_*` functions list the other models that a statement reads, whose scopes it must apply.
"""

from collections.abc import Callable, Iterator
from typing import Any

from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.related import correlated_select, reached_by_relations
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.db.sql.scoped_ctes import reached_by_sources, scoped_expression
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.query.paths import FieldPath, JsonKey
from fastapi_maniflex.query.query import Query, Selection

ReachedModels = Iterator[tuple[ModelSpec, AccessPath]]


def fetched_fields(selection: Selection) -> list[FieldSpec]:
    """Return the fields to fetch: the selected ones, plus the primary key and the keys that includes join on.

    Every stored field is fetched if an ETag or the app's own code may need the whole row.
    """
    model = selection.model
    stored = list(model.fields.values())
    needs_whole_row = model.runs_code_on_output or model.has_etag or selection.response_schema
    names = selection.fields
    if names is not None and not needs_whole_row and names.isdisjoint(model.computed_functions):
        join_fields = {
            field for relation in (*selection.includes, *selection.counts) for field in relation.local
        }
        stored = [field for field in stored if field.name in names or field.is_key or field in join_fields]
    return [*stored, *selection.expressions, *selection.extras]


def fetched_columns(selection: Selection, visibility: Visibility, dialect: Dialect) -> list[Any]:
    """Return the SQL for each of `fetched_fields`, in the same order."""
    return [
        column_of(field, visibility, dialect).label(None) if field.sources else field.attribute
        for field in fetched_fields(selection)
    ]


def column_of(field: FieldSpec, visibility: Visibility, dialect: Dialect) -> Any:
    """Return the SQL for a field: its column, or its expression with the caller's scopes applied."""
    if field.sources is None:
        return field.attribute
    return dialect.as_declared(scoped_expression(field.attribute, field.sources, visibility, dialect), field)


def json_part(column: Any, path: FieldPath, dialect: Dialect) -> Any:
    """Return the SQL for the JSON key or translation that a path names, or else the column itself."""
    if path.part is None:
        return column
    if isinstance(path.part, JsonKey):
        return dialect.json.text(column, path.part.keys)
    return dialect.json.translation(column, path.part.locales, or_any=path.part.or_any)


def value_at(
    path: FieldPath,
    visibility: Visibility,
    dialect: Dialect,
    wrap: Callable[[Any, FieldSpec], Any] | None = None,
) -> Any:
    """Return the SQL for a row's value at a path, following to-one relations with scalar subqueries.

    `wrap` is applied to the value inside the innermost subquery.
    """
    value = json_part(column_of(path.field, visibility, dialect), path, dialect)
    if wrap is not None:
        value = wrap(value, path.field)
    for relation in reversed(path.relations):
        value = correlated_select(relation, visibility, value).limit(1).scalar_subquery()
    return value


def reached_by_selection(selection: Selection) -> ReachedModels:
    """Yield the other models that a selection's columns read, not counting its includes."""
    if view := selection.model.view:
        yield from reached_by_sources(view.sources)
    for field in selection.expressions:
        yield from reached_by_sources(field.sources)


def reached_by_query(query: Query) -> ReachedModels:
    """Yield the other models that a query's own statement reads, not counting its includes."""
    yield from reached_by_selection(query.selection)
    for path in query.paths():
        yield from reached_by_relations(path.relations)
        yield from reached_by_sources(path.field.sources)


def reached_in_all(query: Query) -> ReachedModels:
    """Yield the other models that a query reads, counting its includes at every depth."""
    yield from reached_by_query(query)
    if query.selection.reads_relations:
        yield from reached_by_relations(query.selection.relations())
        for level in query.selection.levels():
            yield from reached_by_query(level.subquery) if level.subquery else reached_by_selection(level)
