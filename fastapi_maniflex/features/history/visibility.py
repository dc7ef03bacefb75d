"""Limits a model's history to the rows that the app's own session shows."""

from dataclasses import replace
from enum import Enum, auto

from sqlalchemy import select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.session_tenancy import inspect_tables, session_narrows
from fastapi_maniflex.db.read.reader import Reader, ResultPage
from fastapi_maniflex.db.sql.scope import UNSCOPED
from fastapi_maniflex.features.history.table import HistoryTable, key_column_name
from fastapi_maniflex.model.rows import key_of
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.query.query import Selection


class HistoryAccess(Enum):
    """Which versions a session may see, before the library's own scopes apply."""

    ALL = auto()
    # A row policy applies. It cannot be tested on a row that has left its table.
    EXISTING_ROWS = auto()
    # The same holds for a listener that narrows queries, as by loader criteria.
    NARROWED = auto()
    # The versions are in another schema than the rows, so they may be those of another tenant's rows.
    NONE = auto()


def session_access(
    db: Executor, model: ModelSpec, versions: HistoryTable, *, is_apps_own: bool
) -> HistoryAccess:
    """Return what a session may see. The library's own engine is the same for every caller."""
    policy_applies = False
    if is_apps_own:
        rows, history = inspect_tables(db.connection, [model.table, versions.table])
        if rows.schema != history.schema and rows.copies > 1:
            return HistoryAccess.NONE
        policy_applies = rows.policy_applies
    if session_narrows(db, model):
        return HistoryAccess.NARROWED
    return HistoryAccess.EXISTING_ROWS if policy_applies else HistoryAccess.ALL


def without_hidden_rows(
    db: Executor, resource: CompiledResource, versions: HistoryTable, page: ResultPage
) -> ResultPage:
    """Drop the versions of rows that the session does not find.

    A listener may narrow only the statements that select the model itself, and so miss a subquery.
    """
    model = resource.model
    table = versions.table
    key_columns = [table.c[key_column_name(position)] for position in range(len(model.key))]
    ids = [version["id"] for version in page.rows]
    records = db.run(select(table.c.id, *key_columns).where(table.c.id.in_(ids)), {})
    keys = {record[0]: tuple(record[1:]) for record in records}
    rows = Reader(db, UNSCOPED, resource.limits).rows(Selection(model), list(set(keys.values()))).rows
    visible = {key_of(model, row) for row in rows}
    kept = [version for version in page.rows if keys[version["id"]] in visible]
    return page if len(kept) == len(page.rows) else replace(page, rows=kept, total=len(kept), has_more=False)
