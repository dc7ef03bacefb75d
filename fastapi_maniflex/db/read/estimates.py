"""Asks PostgreSQL's planner how many rows a statement will return."""

import json
from collections.abc import Mapping
from typing import Any

from sqlalchemy import ClauseElement, Executable, Select, literal_column, select
from sqlalchemy.ext.compiler import compiles

from fastapi_maniflex.db.connection.executor import Executor


class _Explain(Executable, ClauseElement):
    inherit_cache = False

    def __init__(self, statement: Select[Any]) -> None:
        self.statement = statement


@compiles(_Explain)
def _compile_explain(element: _Explain, compiler: Any, **options: Any) -> str:
    return f"EXPLAIN (FORMAT JSON) {compiler.process(element.statement, **options)}"


def estimated_rows(db: Executor, rows: Select[Any], parameters: Mapping[str, Any]) -> int | None:
    """Return the planner's estimate of a statement's rows, or None if the database has no such figure."""
    if not db.dialect.has_row_estimates:
        return None
    # The plan arrives as the statement's first column, so that column must have no type of its own.
    untyped: Any = select(literal_column("1")).select_from(rows.subquery())
    plan = db.connection.execute(_Explain(untyped), parameters).scalar_one()
    return int((json.loads(plan) if isinstance(plan, str) else plan)[0]["Plan"]["Plan Rows"])
