"""Holds the app's own SQL, in a query model or a named expression, to the scopes of what it reads.

Each table is hidden behind a CTE of the same name that has only the visible rows. That covers every
alias, outer join and subquery, in SQL text too.
"""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import CTE, CompoundSelect, ScalarSelect, Select, TextClause, column, literal_column, select
from sqlalchemy.exc import CompileError
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql import visitors
from sqlalchemy.sql.expression import ColumnElement

from fastapi_maniflex.db.sql.dialects import Dialect
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.model.spec import ModelSpec, Sources

_ALL: Any = literal_column("*")


def reached_from(sources: Sources | None) -> Iterator[tuple[ModelSpec, AccessPath]]:
    return ((model, AccessPath.LIST) for model in (sources.models if sources else ()))


def scoped_expression(expression: Any, sources: Sources, visibility: Visibility) -> Any:
    def replace(element: Any, **_: Any) -> Any:
        if not isinstance(element, ScalarSelect):
            return None
        return _within_scope(element._ungroup().element, sources, visibility).scalar_subquery()

    return visitors.replacement_traverse(expression, {}, replace) if sources.models else expression


def with_view(
    statement: Select[Any], model: ModelSpec, visibility: Visibility, dialect: Dialect
) -> Select[Any]:
    """Give a statement on a query model the rows that stand in for its table."""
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
    rows = select(*columns).select_from(_within_scope(query, model.view.sources, visibility).subquery())
    return statement.add_cte(_inlined(rows, model.mapper.local_table.description))


def _within_scope(query: Any, sources: Sources, visibility: Visibility) -> Any:
    shadows = []
    for model in sources.models:
        if conditions := visibility.conditions(model, AccessPath.LIST):
            # This one goes to the top of the statement, where the names in a scope are still the tables'.
            visible = _inlined(select(_ALL).select_from(model.cls).where(*conditions).correlate(None), None)
            name = model.mapper.local_table.description
            shadows.append(_inlined(select(_ALL).select_from(visible).where(_Untranslated()), name))
    if not shadows:
        return query
    # The query's own CTEs would go to the top too, out of the shadows' reach. They must come after them.
    found = [each for each in visitors.iterate(query) if isinstance(each, CTE) and not each.nesting]
    restated = {each._restates for each in found}
    own = [
        each for each in reversed(dict.fromkeys(found)) if each not in restated and each._cte_alias is None
    ]
    bare = query._generate()
    bare._independent_ctes, bare._independent_ctes_opts = (), ()
    added = [each for each in query._independent_ctes if each not in own]
    return bare.add_cte(*shadows, *own, *added, nest_here=True)


def _inlined(rows: Select[Any], name: str | None) -> CTE:
    """So that a filter outside can still use the table's indexes."""
    return rows.cte(name).prefix_with("NOT MATERIALIZED")


class _Untranslated(ColumnElement[bool]):
    """True, provided that tables are written without a schema, which would take them past their shadows."""

    inherit_cache = True


@compiles(_Untranslated)
def _write_untranslated(element: _Untranslated, compiler: Any, **options: Any) -> str:
    if None in (compiler.schema_translate_map or ()):
        raise CompileError("A query model or an Expression cannot be scoped under a schema_translate_map")
    return "1 = 1"
