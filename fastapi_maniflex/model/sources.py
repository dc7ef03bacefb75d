"""Finds the registered models that a query model or a named expression reads."""

import re
from collections.abc import Collection
from typing import Any

from sqlalchemy import ColumnClause, ScalarSelect, TextClause, select
from sqlalchemy.exc import SQLAlchemyError

from fastapi_maniflex._compat.sqlalchemy_queries import reads_of
from fastapi_maniflex.model.inheritance import owners_by_table, relatives
from fastapi_maniflex.model.spec import ModelSpec, Sources


def trace_sources(models: Collection[ModelSpec], problems: list[str]) -> None:
    """Fill in the `Sources` of every query model and named expression, and add to `problems`."""
    links = {relation.link for model in models for relation in model.relations.values() if relation.link}
    # An unregistered link class has no access rules, but may still soft-delete its rows.
    candidates = list(dict.fromkeys(owners_by_table([*models, *links]).values()))
    for model in models:
        if model.view is not None:
            view_problems = _trace(model.view.sources, model.view.query, candidates)
            problems += [f"{model.name}: {problem}" for problem in view_problems]
        for name, field in model.expressions.items():
            if field.sources is None:
                continue
            readable = [model if each is model.primary else each for each in candidates]
            sql_problems = _trace(field.sources, field.attribute, readable, owner=model)
            if not field.sources.unscoped and _has_text_query(field.attribute):
                sql_problems.append(
                    "a subquery in SQL text cannot be scoped. Use select(), or pass unscoped=True"
                )
            problems += [f"{model.name}.{name}: {problem}" for problem in sql_problems]


def _has_text_query(element: Any) -> bool:
    """Return whether an expression has a SELECT in raw SQL text, outside any `select()` subquery."""
    if isinstance(element, ScalarSelect):
        return False
    if isinstance(element, TextClause | ColumnClause):
        text = element.text if isinstance(element, TextClause) else element.name
        if "select" in _words(text.lower()):
            return True
    return any(map(_has_text_query, element.get_children()))


def _trace(sources: Sources, sql: Any, models: list[ModelSpec], owner: ModelSpec | None = None) -> list[str]:
    """Fill in `sources` with what the SQL reads, and return the problems found.

    If the SQL is a named expression, `owner` is the model that it belongs to.
    """
    try:
        traced = reads_of(sql if owner is None else select(sql).select_from(owner.mapper.persist_selectable))
    except SQLAlchemyError as error:
        return [f"its SQL cannot be compiled: {error}"]
    text = " ; ".join(traced.texts)
    words = _words(text)
    if owner is not None:
        # The FROM clause that was added above is not a read by the expression itself.
        for table in owner.tables:
            traced.tables.remove(table.description.lower())
    names = {*traced.tables, *words}
    models_read = [model for model in models if _names_any(names, model, models)]
    problems = [
        f"it reads {model.name}, which has no table. Use that model's __query__ as a subquery"
        for model in models_read
        if model.view
    ]
    sources.tables = tuple(model.table.description for model in models_read)
    sources.sql = sql
    if sources.unscoped:
        return problems
    selects_star = re.search(r"(select|distinct|[,.;]|^)\s*\*", text)
    sources.models = tuple(models_read)
    sources.fields = tuple(
        (model, field)
        for model in dict.fromkeys([*models, *filter(None, [owner])])
        for field in model.fields.values()
        if (field.column.table.description, field.column.name) in traced.columns
        or ((model in models_read or model is owner) and field.column.name.lower() in words)
        or (model in models_read and selects_star)
    )
    problems += [
        f"it reads {model.name}, a subclass, whose scope cannot be applied there. Make this unscoped"
        for model in models_read
        if model.mapper.inherits is not None
    ]
    return problems + [
        f"it reads {model.name} by a schema's name, where its scope cannot be applied. "
        "Leave the schema out, or make this unscoped"
        for model in models_read
        if model.mapper.local_table.schema or _is_schema_qualified(text, model)
    ]


def _names_any(names: set[str], model: ModelSpec, models: list[ModelSpec]) -> bool:
    """Return whether the names include that of a model's table, other than a registered base class's."""
    inherited = {
        table for base in relatives(model, models) if issubclass(model.cls, base.cls) for table in base.tables
    }
    return any(table.description.lower() in names for table in model.tables if table not in inherited)


def _table_name(model: ModelSpec) -> str:
    return model.mapper.local_table.description


def _words(text: str) -> set[str]:
    """Return the words and quoted identifiers in SQL text."""
    return {*re.findall(r"\w+", text), *re.findall(r'"([^"]+)"', text)}


def _is_schema_qualified(text: str, model: ModelSpec) -> bool:
    """Return whether SQL text names the model's table with a schema, as in `public.posts`."""
    name = re.escape(_table_name(model).lower())
    text = text.replace("`", '"')
    in_from = rf'\b(from|join)\s+([\w".]+(\s+(as\s+)?\w+)?\s*,\s*)*[\w"]+\s*\.\s*"?{name}\b'
    # A `text()` in a FROM clause is a piece of its own.
    alone = rf'(^|;)\s*[\w"]+\s*\.\s*"?{name}"?(\s+(as\s+)?\w+)?\s*(;|$)'
    return bool(re.search(rf'{in_from}|{alone}|\b(main|public)"?\."?{name}\b', text))
