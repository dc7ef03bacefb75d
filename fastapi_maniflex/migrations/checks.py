"""Reads the check constraints that a table has."""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection, inspect, text

from fastapi_maniflex.migrations.expressions import TOKEN

_DEFINITION = text("SELECT sql FROM sqlite_master WHERE type = 'table' AND name = :table")


def existing_checks(connection: Connection, table: str, schema: str | None = None) -> list[Any]:
    """Return a table's checks, each with its `name` and `sqltext`, as SQLAlchemy's inspector does.

    On SQLite this parses the table's definition, because SQLAlchemy 2.0 expects one check on each line.
    """
    if connection.dialect.name != "sqlite" or schema not in (None, "main"):
        return inspect(connection).get_check_constraints(table, schema)
    return list(_checks_in(connection.scalar(_DEFINITION, {"table": table}) or ""))


def _checks_in(definition: str) -> Iterator[dict[str, str | None]]:
    tokens = [match for match in TOKEN.finditer(definition) if not match[0].startswith(("--", "/*"))]
    for position, token in enumerate(tokens):
        if token[0].upper() != "CHECK":
            continue
        name = None
        if tokens[position - 2][0].upper() == "CONSTRAINT":
            name = tokens[position - 1][0].strip("\"'`[]")
        depth = 0
        for later in range(position + 1, len(tokens)):
            depth += (tokens[later][0] == "(") - (tokens[later][0] == ")")
            if depth == 0:
                start = tokens[position + 2].start()
                yield {"name": name, "sqltext": definition[start : tokens[later - 1].end()]}
                break
