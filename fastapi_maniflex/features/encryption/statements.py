"""Refuses an INSERT or UPDATE in which SQL would make an encrypted column's value.

The column's type encrypts parameters only. The check runs when a statement is compiled, since a listener on
the engine or the session would miss the app's other engines, and slow every model's statements.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, wraps
from typing import Any

from sqlalchemy import BindParameter, ClauseElement, ColumnClause, Insert, Label, Null, Update

from fastapi_maniflex.encryption.keys import EncryptionError


@cache
def guard_statements(encrypted: type) -> None:
    """For every column whose type is of that class."""
    for kind in Insert, Update:
        # Not `compiles`, which would replace a rule that the app has given for these statements.
        kind._compiler_dispatch = _checking(kind._compiler_dispatch, encrypted)  # type: ignore[method-assign]


def _checking(dispatch: Callable[..., str], encrypted: type) -> Callable[..., str]:
    @wraps(dispatch)
    def checked(statement: Any, compiler: Any, **options: Any) -> str:
        for target, value in _assignments(statement):
            column = statement.table.c.get(target) if isinstance(target, str) else target
            if column is not None and isinstance(column.type, encrypted) and not _is_sealed(value, encrypted):
                raise EncryptionError(
                    f"{column.type.seal.label} is encrypted, and what a SQL expression gives would be "  # type: ignore[attr-defined]
                    "stored as plaintext. Assign a Python value"
                )
        return dispatch(statement, compiler, **options)

    return checked


def _assignments(statement: Any) -> Iterator[tuple[Any, Any]]:
    """Without the parameters that have no type, which take their column's. In a SELECT they do not."""
    for target, value in _values(statement):
        if not (isinstance(value, BindParameter) and value.type._isnull):
            yield target, value
    if statement._select_names:
        yield from zip(statement._select_names, statement.select.selected_columns, strict=False)


def _values(statement: Any) -> Iterator[tuple[Any, Any]]:
    yield from (statement._values or {}).items()
    for rows in statement._multi_values:
        for row in rows:
            yield from row.items() if isinstance(row, Mapping) else zip(statement.table.c, row, strict=False)
    # ON CONFLICT DO UPDATE
    clause = statement._post_values_clause
    for each in getattr(clause, "clauses", [clause]):
        yield from getattr(each, "update_values_to_set", {}).items()


def _is_sealed(value: Any, encrypted: type) -> bool:
    """Whether it is null, a parameter that the column's type will encrypt, or another encrypted column."""
    if hasattr(value, "__clause_element__"):
        value = value.__clause_element__()
    if isinstance(value, Label):
        return _is_sealed(value.element, encrypted)
    if isinstance(value, BindParameter | ColumnClause):
        return isinstance(value.type, encrypted)
    return isinstance(value, Null) or not isinstance(value, ClauseElement)
