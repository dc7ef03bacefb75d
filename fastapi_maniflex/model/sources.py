"""Finds the registered models that a query model or a named expression reads."""

import re
from collections.abc import Collection
from typing import Any

from sqlalchemy import ColumnClause, ScalarSelect, TextClause, select
from sqlalchemy.dialects.postgresql.base import PGCompiler, PGDialect
from sqlalchemy.exc import SQLAlchemyError

from fastapi_maniflex.model.spec import ModelSpec, Sources


class _Tracer(PGCompiler):
    """Notes what a statement names as it is written out. Only by then has the ORM made its joins."""

    def __init__(self, statement: Any) -> None:
        self.tables: list[str] = []
        self.columns: set[tuple[str, str]] = set()
        self.texts: list[str] = []
        super().__init__(PGDialect(), statement)  # type: ignore[no-untyped-call]

    def visit_table(self, table: Any, **options: Any) -> Any:  # type: ignore[override]
        self.tables.append(table.name.lower())
        return super().visit_table(table, **options)  # type: ignore[no-untyped-call]

    def visit_column(self, column: Any, **options: Any) -> Any:  # type: ignore[override]
        for base in column.base_columns:
            # The star of `count(*)` and of `EXISTS (SELECT *` shows no column.
            if isinstance(base, ColumnClause) and base.table is None and base.name != "*":
                self.texts.append(str(base.name).lower())
            elif isinstance(base, ColumnClause) and base.table is not None:
                self.columns.add((base.table.description, base.name))
        return super().visit_column(column, **options)

    def visit_select(self, select_stmt: Any, **options: Any) -> Any:  # type: ignore[override]
        if any(getattr(each, "name", None) == "*" for each in select_stmt.selected_columns) and options.get(
            "asfrom", not self.stack
        ):
            self.texts.append("select *")
        return super().visit_select(select_stmt, **options)  # type: ignore[no-untyped-call]

    def visit_textclause(self, text: Any, **options: Any) -> Any:  # type: ignore[override]
        self.texts.append(text.text.lower())
        return super().visit_textclause(text, **options)  # type: ignore[no-untyped-call]

    def visit_unsupported_compilation(self, element: Any, err: Any, **options: Any) -> Any:
        # Something that only the app's own database can compile.
        return " ".join(self.process(child, **options) for child in element.get_children())


def trace_sources(models: Collection[ModelSpec], problems: list[str]) -> None:
    links = {each.link for model in models for each in model.relations.values() if each.link}
    # An unregistered link class has no rules, and may still delete softly.
    readable = [*models, *links.difference(models)]
    for model in models:
        if model.view is not None:
            faults = _trace(model.view.sources, model.view.query, readable)
            problems += [f"{model.name}: {fault}" for fault in faults]
        for name, field in model.expressions.items():
            if field.sources is not None:
                faults = _trace(field.sources, field.attribute, readable, of=model)
                if not field.sources.unscoped and _has_text_query(field.attribute):
                    faults.append(
                        "a subquery in SQL text cannot be scoped. Use select(), or pass unscoped=True"
                    )
                problems += [f"{model.name}.{name}: {fault}" for fault in faults]


def _has_text_query(element: Any) -> bool:
    if isinstance(element, ScalarSelect):
        return False
    text = (
        element.text
        if isinstance(element, TextClause)
        else element.name
        if isinstance(element, ColumnClause)
        else ""
    )
    return "select" in _words(text.lower()) or any(map(_has_text_query, element.get_children()))


def _trace(
    sources: Sources, sql: Any, models: Collection[ModelSpec], of: ModelSpec | None = None
) -> list[str]:
    """`of` is the model whose row an expression is about."""
    try:
        traced = _Tracer(sql if of is None else select(sql).select_from(of.mapper.local_table))
    except SQLAlchemyError as error:
        return [f"its SQL cannot be compiled: {error}"]
    text = " ; ".join(traced.texts)
    words = _words(text)
    if of is not None:
        # Its own table counts once for the row itself.
        traced.tables.remove(of.mapper.local_table.description.lower())
    read = [
        model for model in models if model.mapper.local_table.description.lower() in {*traced.tables, *words}
    ]
    faults = [
        f"it reads {model.name}, which has no table. Use that model's __query__ as a subquery"
        for model in read
        if model.view
    ]
    sources.tables = tuple(model.mapper.local_table.description for model in read)
    if sources.unscoped:
        return faults
    takes_all = re.search(r"(select|distinct|[,.;]|^)\s*\*", text)
    sources.models = tuple(read)
    sources.fields = tuple(
        (model, field)
        for model in models
        for field in model.fields.values()
        if (model.mapper.local_table.description, field.column.name) in traced.columns
        or ((model in read or model is of) and field.column.name.lower() in words)
        or (model in read and takes_all)
    )
    return faults + [
        f"it reads {model.name} by a schema's name, where its scope cannot be applied. "
        "Leave the schema out, or make this unscoped"
        for model in read
        if model.mapper.local_table.schema or _names_with_schema(text, model)
    ]


def _words(text: str) -> set[str]:
    return {*re.findall(r"\w+", text), *re.findall(r'"([^"]+)"', text)}


def _names_with_schema(text: str, model: ModelSpec) -> bool:
    name = re.escape(model.mapper.local_table.description.lower())
    return bool(re.search(rf'\b(from|join)\s+[\w"]+\.\"?{name}\b|\b(main|public)"?\."?{name}\b', text))
