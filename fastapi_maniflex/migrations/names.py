"""Names constraints as PostgreSQL names unnamed ones, so that one revision finds them on both databases."""

from collections.abc import Iterable
from typing import Any

_MAX_BYTES = 63


def default_name(table: str, columns: Iterable[str], label: str) -> str:
    first, second = table.encode(), "_".join(columns).encode()
    while len(first) + len(second) + len(label) + 2 > _MAX_BYTES:
        first, second = (first[:-1], second) if len(first) > len(second) else (first, second[:-1])
    return f"{first.decode(errors='ignore')}_{second.decode(errors='ignore')}_{label}"


def name_of(constraint: Any, table: Any) -> str:
    if hasattr(constraint, "elements"):
        return default_name(table.name, constraint.column_keys, "fkey")
    return default_name(table.name, [column.name for column in constraint.columns], "key")


# For tables that are reflected. It is never put on the app's metadata.
CONVENTION: dict[str, Any] = {"fk": "%(usual)s", "uq": "%(usual)s", "usual": name_of}
