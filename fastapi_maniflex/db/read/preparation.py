"""Gets a query ready for its statement to be built or looked up."""

from collections.abc import Hashable
from dataclasses import replace

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.db.sql.where import scope_shape
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.query.query import Query


def prepare_query(db: Executor, query: Query, visibility: Visibility) -> Hashable | None:
    """Get a query ready for its statement, and return the cache key of its scopes.

    This looks up the format of the search index, and how the times that the query sorts by are spelled.
    """
    if query.search is not None:
        query.search = replace(query.search, has_old_index=_has_old_index(db, query.model))
    for term in query.sort:
        field = term.path.field
        if field.has_foreign_times is None:
            is_stored = field.sources is None and term.path.owner(query.model).view is None
            is_table_column = is_stored and field.column.table is not None
            field.has_foreign_times = is_table_column and db.dialect.has_foreign_times(db.connection, field)
    return scope_shape(query, visibility)


def _has_old_index(db: Executor, model: ModelSpec) -> bool:
    if model.search is None or model.search.is_vector:
        return False
    # A migration may upgrade the index at any time, so a connection remembers only that it has.
    upgraded = db.connection.info.setdefault("maniflex_upgraded_indexes", set())
    table = model.table.description
    if table not in upgraded and not db.dialect.full_text.has_old_index(db.connection, model):
        upgraded.add(table)
    return table not in upgraded
