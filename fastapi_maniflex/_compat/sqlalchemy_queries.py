"""Finds what the app's own SQL reads, and puts CTEs in front of it. Scopes rely on both."""

import re
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import CTE, ColumnClause, ColumnElement, column, exists, literal_column, select, table, text
from sqlalchemy.dialects.postgresql.base import PGCompiler, PGDialect
from sqlalchemy.sql import visitors

from fastapi_maniflex._compat.checks import startup_check


@dataclass
class Reads:
    """What a statement reads. Table names and texts are in lower case."""

    # A table is listed once for each time that a FROM clause names it.
    tables: list[str] = field(default_factory=list)
    # Each is a table's name with a column's name.
    columns: set[tuple[str, str]] = field(default_factory=set)
    # Raw SQL, and the names of columns that belong to no table.
    texts: list[str] = field(default_factory=list)


class _Tracer(PGCompiler):
    """A compiler that records the tables, columns and raw SQL text in a statement.

    The statement has to be compiled, because the ORM adds its joins only then. SQLAlchemy would not complain
    if it stopped calling one of these methods, so `_check_tracing` has a case for each.
    """

    def __init__(self, statement: Any) -> None:
        self.reads = Reads()
        super().__init__(PGDialect(), statement)  # type: ignore[no-untyped-call]

    def visit_table(self, table: Any, **options: Any) -> Any:  # type: ignore[override]
        self.reads.tables.append(table.name.lower())
        return super().visit_table(table, **options)  # type: ignore[no-untyped-call]

    def visit_column(self, column: Any, **options: Any) -> Any:  # type: ignore[override]
        for base in column.base_columns:
            # The star in `count(*)` or `EXISTS (SELECT * ...)` reveals no column.
            if isinstance(base, ColumnClause) and base.table is None and base.name != "*":
                self.reads.texts.append(str(base.name).lower())
            elif isinstance(base, ColumnClause) and base.table is not None:
                self.reads.columns.add((base.table.description, base.name))
        return super().visit_column(column, **options)

    def visit_select(self, select_stmt: Any, **options: Any) -> Any:  # type: ignore[override]
        has_star = any(getattr(column, "name", None) == "*" for column in select_stmt.selected_columns)
        if has_star and options.get("asfrom", not self.stack):
            self.reads.texts.append("select *")
        return super().visit_select(select_stmt, **options)  # type: ignore[no-untyped-call]

    def visit_textclause(self, text: Any, **options: Any) -> Any:  # type: ignore[override]
        self.reads.texts.append(text.text.lower())
        return super().visit_textclause(text, **options)  # type: ignore[no-untyped-call]

    def visit_unsupported_compilation(self, element: Any, err: Any, **options: Any) -> Any:
        # Only the app's own dialect can compile this element, so trace its children instead.
        return " ".join(self.process(child, **options) for child in element.get_children())


def reads_of(statement: Any) -> Reads:
    """Return what a statement reads. Call this at start-up: it also checks that scopes can be applied."""
    _check_tracing()
    _check_nesting()
    return _Tracer(statement).reads


@startup_check("SQLAlchemy", "find the tables that a query model or an Expression reads")
def _check_tracing() -> bool:
    first, second = table("first", column("a")), table("second", column("b"))
    alias = second.alias()

    class Foreign(ColumnElement[Any]):
        __visit_name__ = "maniflex_foreign_element"

        def get_children(self, **options: Any) -> Any:
            return [text("child")]

    star: Any = select(literal_column("*")).select_from(first)
    cases: list[tuple[Any, Reads]] = [
        (
            select(first.c.a).join(alias, alias.c.b.is_(None)),
            Reads(["first", "second"], {("first", "a"), ("second", "b")}),
        ),
        (select(select(first.c.a).cte().c.a), Reads(["first"], {("first", "a")})),
        (text("RAW"), Reads(texts=["raw"])),
        (text("RAW").columns(), Reads(texts=["raw"])),
        (select(literal_column("one")).select_from(text("two")), Reads(texts=["one", "two"])),
        (star, Reads(["first"], texts=["select *"])),
        (select(text("one")).select_from(star.subquery()), Reads(["first"], texts=["one", "select *"])),
        (select(exists().select_from(first)), Reads(["first"])),
        (select(text("one")).where(Foreign()), Reads(texts=["one", "child"])),
    ]
    return all(_Tracer(statement).reads == expected for statement, expected in cases)


def with_leading_ctes(query: Any, leading: list[CTE]) -> Any:
    """Return a query whose own WITH clause has the given CTEs, followed by all that the query had.

    SQLAlchemy would otherwise move the query's CTEs to the top of the enclosing statement, where the given
    ones do not apply. It has no public way to list a query's CTEs, or to take back `add_cte`.
    """
    ctes = [part for part in visitors.iterate(query) if isinstance(part, CTE) and not part.nesting]
    # A recursive CTE restates its first half, and an alias of a CTE has no definition of its own.
    restated = {cte._restates for cte in ctes}
    used = [cte for cte in reversed(dict.fromkeys(ctes)) if cte not in restated and cte._cte_alias is None]
    independent = [cte for cte in query._independent_ctes if cte not in used]
    # This makes a copy.
    copy = query.execution_options()
    copy._independent_ctes = ()
    copy._independent_ctes_opts = ()
    return copy.add_cte(*leading, *used, *independent, nest_here=True)


@startup_check("SQLAlchemy", "apply scopes to a query model or an Expression")
def _check_nesting() -> bool:
    rows = select(table("source", column("a")))
    start = rows.cte("walk", recursive=True)
    walk = start.union_all(select(start.c.a))
    query = select(walk.alias("again").c.a).add_cte(rows.cte("unused"))
    before = str(query)
    sql = str(select(with_leading_ctes(query, [rows.cte("shadow")]).subquery()))
    first, *rest = re.findall(r"(\w+)(?:\(a\))? AS\s+\(", sql)
    is_nested = sql.startswith("SELECT") and sql.count("WITH") == 1
    return is_nested and first == "shadow" and sorted(rest) == ["unused", "walk"] and str(query) == before
