"""Finds the registered models that a query model or a named expression reads."""

import re
from collections.abc import Collection, Iterator
from typing import Any

from sqlalchemy import ColumnClause, ScalarSelect, TableClause, TextClause
from sqlalchemy.sql import visitors

from fastapi_maniflex.model.spec import ModelSpec, Sources


def trace_sources(models: Collection[ModelSpec], problems: list[str]) -> None:
    for model in models:
        if model.view is not None:
            _trace(model.name, model.view.sources, model.view.query, [model.view.query], models, problems)
        for name, field in model.expressions.items():
            if field.sources is not None:
                sql = field.attribute
                _trace(f"{model.name}.{name}", field.sources, sql, subqueries_in(sql), models, problems)
                if not field.sources.unscoped and _has_text_query(sql):
                    problems.append(
                        f"{model.name}.{name}: a subquery in SQL text cannot be scoped. "
                        "Write it with select(), or pass unscoped=True"
                    )


def subqueries_in(element: Any) -> list[Any]:
    """The outermost ones."""
    if isinstance(element, ScalarSelect):
        return [element]
    return [found for child in element.get_children() for found in subqueries_in(child)]


def _has_text_query(element: Any) -> bool:
    if isinstance(element, ScalarSelect):
        return False
    return "from" in _words(element) or any(map(_has_text_query, element.get_children()))


def _trace(
    owner: str,
    sources: Sources,
    sql: Any,
    queries: list[Any],
    models: Collection[ModelSpec],
    problems: list[str],
) -> None:
    tables = {name for query in queries for name in _table_names(query)}
    read = [model for model in models if model.mapper.local_table.description.lower() in tables]
    problems += [
        f"{owner}: it reads {model.name}, which has no table. Use that model's __query__ as a subquery"
        for model in read
        if model.view is not None
    ]
    if sources.unscoped:
        return
    problems += [
        f"{owner}: it reads {model.name} by a schema's name, where its scope cannot be applied. "
        "Leave the schema out, or make this unscoped"
        for model in read
        if model.mapper.local_table.schema or any(_names_with_schema(query, model) for query in queries)
    ]
    elements = list(visitors.iterate(sql))
    words = {word for element in elements for word in _words(element)}
    columns = {base for each in elements if isinstance(each, ColumnClause) for base in each.base_columns}
    named = {(column.table.description, column.name) for column in columns if column.table is not None}
    sources.models = tuple(read)
    sources.fields = tuple(
        (model, field)
        for model in models
        for field in model.fields.values()
        if (model.mapper.local_table.description, field.column.name) in named
        or (model in read and not words.isdisjoint((field.column.name.lower(), "*")))
    )


def _table_names(query: Any) -> Iterator[str]:
    for element in visitors.iterate(query):
        if isinstance(element, TableClause):
            yield element.name.lower()
        yield from _words(element)


def _text_of(element: Any) -> str:
    if isinstance(element, TextClause):
        return element.text.lower()
    return str(element.name).lower() if isinstance(element, ColumnClause) and element.is_literal else ""


def _words(element: Any) -> set[str]:
    """Every name in a piece of SQL text, and `*` where it stands for all columns."""
    text = _text_of(element)
    star = ["*"] if re.search(r"(select|distinct|[,.])\s*\*", text) else []
    return {*re.findall(r"\w+", text), *re.findall(r'"([^"]+)"', text), *star}


def _names_with_schema(query: Any, model: ModelSpec) -> bool:
    name = re.escape(model.mapper.local_table.description.lower())
    pattern = re.compile(rf'\b(from|join)\s+[\w"]+\.\"?{name}\b|\b(main|public)"?\."?{name}\b')
    return any(pattern.search(_text_of(element)) for element in visitors.iterate(query))
