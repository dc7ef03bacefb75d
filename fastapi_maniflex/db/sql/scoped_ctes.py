"""Applies scopes to the tables that the app's own SQL reads, in a query model or a named expression.

Each table is shadowed by a CTE of the same name that holds only the visible rows. That covers every alias,
outer join and subquery, even in raw SQL text.
"""

from typing import Any

from sqlalchemy import CTE, CompoundSelect, ScalarSelect, Select, TextClause, column, literal_column, select
from sqlalchemy.exc import CompileError
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql import visitors
from sqlalchemy.sql.expression import ColumnElement, TextualSelect

from fastapi_maniflex._compat.sqlalchemy_queries import with_leading_ctes
from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.dialects.mysql import OWN_CTES_PROBLEM, has_own_ctes
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.spec import ModelSpec, Sources

_ALL: Any = literal_column("*")


def reached_by_sources(sources: Sources | None) -> list[tuple[ModelSpec, AccessPath]]:
    """Return the models that a piece of the app's SQL reads, and whose scopes apply to it."""
    return [(model, AccessPath.LIST) for model in sources.models] if sources else []


def scoped_expression(expression: Any, sources: Sources, visibility: Visibility, dialect: Dialect) -> Any:
    """Return an expression whose scalar subqueries see only the rows that the caller may see."""

    def replace(element: Any, **_: Any) -> Any:
        if not isinstance(element, ScalarSelect):
            return None
        query: Any = element.element
        # Look inside any parentheses.
        while not isinstance(query, Select | CompoundSelect | TextualSelect):
            query = query.element
        return _within_scope(query, sources, visibility, dialect).scalar_subquery()

    return visitors.replacement_traverse(expression, {}, replace) if sources.models else expression


def with_view(
    statement: Select[Any], model: ModelSpec, visibility: Visibility, dialect: Dialect
) -> Select[Any]:
    """Add the CTE that stands in for a query model's table. For any other model, do nothing."""
    if model.view is None:
        return statement
    query = model.view.query
    if not isinstance(query, Select | CompoundSelect):
        textual = query.columns() if isinstance(query, TextClause) else query
        query = select(_ALL).select_from(textual.subquery())
    columns = [
        dialect.as_declared(column(field.column.name), field).label(field.column.name)
        for field in model.fields.values()
    ]
    rows = select(*columns).select_from(
        _within_scope(query, model.view.sources, visibility, dialect).subquery()
    )
    return statement.add_cte(_inline_cte(rows, model.mapper.local_table.description))


def _within_scope(query: Any, sources: Sources, visibility: Visibility, dialect: Dialect) -> Any:
    """Return a query with each scoped table shadowed by a CTE of its visible rows."""
    shadows = []
    nested = []
    for model in sources.models:
        if conditions := visibility.conditions(model, AccessPath.LIST):
            # This CTE goes to the top of the statement, where a scope's table names are not yet shadowed.
            visible = _inline_cte(
                select(_ALL).select_from(model.cls).where(*conditions).correlate(None), None
            )
            if not dialect.sees_outer_ctes:
                # Before the shadows, it cannot see them either.
                nested.append(visible)
            name = model.mapper.local_table.description
            shadows.append(_inline_cte(select(_ALL).select_from(visible).where(_NoSchemaTranslation()), name))
    if not shadows:
        return query
    if not dialect.sees_outer_ctes and has_own_ctes(sources):
        raise ConfigurationError(OWN_CTES_PROBLEM)
    # The query's own CTEs must come after the shadows, or they would read the real tables.
    return with_leading_ctes(query, [*nested, *shadows])


def _inline_cte(rows: Select[Any], name: str | None) -> CTE:
    """Return a CTE that is not materialized, so that outer filters can still use the table's indexes."""
    return (
        rows.cte(name)
        .prefix_with("NOT MATERIALIZED", dialect="postgresql")
        .prefix_with("NOT MATERIALIZED", dialect="sqlite")
    )


class _NoSchemaTranslation(ColumnElement[bool]):
    """A condition that is always true, but fails to compile if a default schema is translated.

    A `schema_translate_map` would qualify table names with a schema, which bypasses the shadowing CTEs.
    """

    inherit_cache = True


@compiles(_NoSchemaTranslation)
def _compile_no_schema_translation(element: _NoSchemaTranslation, compiler: Any, **options: Any) -> str:
    if None in (compiler.schema_translate_map or ()):
        raise CompileError("A query model or an Expression cannot be scoped under a schema_translate_map")
    return "1 = 1"
