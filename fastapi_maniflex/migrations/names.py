"""Names constraints as PostgreSQL names unnamed ones, so that one revision finds them on both databases."""

from collections.abc import Collection, Iterable, Sequence
from itertools import count
from typing import Any

from fastapi_maniflex.migrations.expressions import tokens_of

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
    parts = (table_part.decode(errors="ignore"), column_part.decode(errors="ignore"), label)
    return "_".join(filter(None, parts))


def check_name(table: str, columns: Iterable[str], sql: str, taken: Collection[str]) -> str:
    """Return PostgreSQL's default name for a check. It includes the column if the check reads only one."""
    tokens = tokens_of(sql)
    read = [column for column in columns if column.lower() in tokens]
    names = (default_name(table, read if len(read) == 1 else [], f"check{n or ''}") for n in count())
    return next(name for name in names if name not in taken)


def name_checks(table: str, columns: Collection[str], checks: Sequence[Any]) -> dict[str, str]:
    """Return the SQL of a table's reflected checks by name. An unnamed check gets its default name."""
    named = {check["name"]: check["sqltext"] for check in checks if check["name"]}
    for sql in (check["sqltext"] for check in checks if not check["name"]):
        named[check_name(table, columns, sql, named)] = sql
    return named


def default_constraint_name(constraint: Any, table: Any) -> str:
    """Return PostgreSQL's default name for a foreign key or a unique constraint."""
    if hasattr(constraint, "elements"):
        return default_name(table.name, constraint.column_keys, "fkey")
    return default_name(table.name, [column.name for column in constraint.columns], "key")


# The naming convention for reflected tables. It is never put on the app's metadata.
CONVENTION: dict[str, Any] = {"fk": "%(usual)s", "uq": "%(usual)s", "usual": default_constraint_name}
