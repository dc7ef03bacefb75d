"""Names constraints as PostgreSQL names unnamed ones, so that one revision finds them on both databases."""

from collections.abc import Iterable
from typing import Any

_MAX_BYTES = 63


def default_name(table: str, columns: Iterable[str], label: str) -> str:
    """Return `table_columns_label`, shortening the longer part until the name fits in 63 bytes."""
    table_part = table.encode()
    column_part = "_".join(columns).encode()
    while len(table_part) + len(column_part) + len(label) + 2 > _MAX_BYTES:
        if len(table_part) > len(column_part):
            table_part = table_part[:-1]
        else:
            column_part = column_part[:-1]
    return f"{table_part.decode(errors='ignore')}_{column_part.decode(errors='ignore')}_{label}"


def default_constraint_name(constraint: Any, table: Any) -> str:
    """Return PostgreSQL's default name for a foreign key or a unique constraint."""
    if hasattr(constraint, "elements"):
        return default_name(table.name, constraint.column_keys, "fkey")
    return default_name(table.name, [column.name for column in constraint.columns], "key")


# The naming convention for reflected tables. It is never put on the app's metadata.
CONVENTION: dict[str, Any] = {"fk": "%(usual)s", "uq": "%(usual)s", "usual": default_constraint_name}
