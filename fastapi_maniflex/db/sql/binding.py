"""Binds values directly into statements that are used once and never cached."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import BindParameter, Executable, bindparam, text
from sqlalchemy.sql import visitors

from fastapi_maniflex.db.sql.dialects import UntypedValue


def bound_text(sql: str, parameters: Mapping[str, Any]) -> Executable:
    """Return a text statement with its parameters bound.

    Each value is sent the way a column of its type would store it, because SQLite has no UUID, decimal or
    time types.
    """
    bound: list[Any] = []
    for name, value in parameters.items():
        if isinstance(value, datetime) and value.tzinfo is not None:
            value = value.astimezone(UTC)
        is_plain = value is None or isinstance(value, str | int | float)
        # With no type, PostgreSQL works it out from the statement.
        untyped = UntypedValue() if is_plain else None
        bound.append(bindparam(name, value, type_=untyped, expanding=isinstance(value, list | tuple)))
    return text(sql).bindparams(*bound)


def with_values(element: Any, parameters: Mapping[str, Any]) -> Any:
    """Return a copy of a SQL element with the given values bound into it.

    The parameters become anonymous, so they cannot clash with others in the enclosing statement.
    """

    def bind(element: Any, **_: Any) -> Any:
        if isinstance(element, BindParameter) and element.key in parameters:
            return bindparam(None, parameters[element.key], type_=element.type, expanding=element.expanding)
        return None

    return visitors.replacement_traverse(element, {}, bind)
