"""Puts values into SQL that is not kept."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import BindParameter, Executable, bindparam, text
from sqlalchemy.sql import visitors

from fastapi_maniflex.db.sql.dialects import UntypedValue


def bound_text(sql: str, parameters: Mapping[str, Any]) -> Executable:
    """Each value is sent as a column of its type would hold it. SQLite knows no UUID, decimal or time."""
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
    """A copy that carries these values, under names that nothing else in its statement has."""

    def bound(element: Any, **_: Any) -> Any:
        if isinstance(element, BindParameter) and element.key in parameters:
            return bindparam(None, parameters[element.key], type_=element.type, expanding=element.expanding)
        return None

    return visitors.replacement_traverse(element, {}, bound)
