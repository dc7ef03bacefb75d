"""Tells whether two pieces of SQL are the same expression, although the database has respelled one."""

import json
import re
from decimal import Decimal, InvalidOperation
from typing import Any

from sqlalchemy import Connection, Dialect, Table, literal, text
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.exc import CompileError, DBAPIError

TOKEN = re.compile(r"""--.*|(?s:/\*.*?\*/)|'(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`|\[[^\]]*\]|[\w.]+|\S""")
_BIND_LIKE = re.compile(r"(?<![:\w\\]):(?=\w+(?![:\w]))")
_SYNONYMS = {"true": "1", "false": "0"}
_NOW = re.compile(r"CURRENT_TIMESTAMP|transaction_timestamp\(\)")


def plain_dialect(name: str) -> Dialect:
    """Return a dialect that does not double the percent sign, as the drivers' dialects do."""
    module: Any = {"postgresql": postgresql, "sqlite": sqlite}.get(name, mysql)
    dialect: Dialect = module.dialect(paramstyle="named")
    return dialect


def sql_of(element: Any, dialect_name: str) -> str:
    """Return an expression as it would appear in a table's definition."""
    options = {"literal_binds": True, "include_table": False}
    element = text(element) if isinstance(element, str) else element
    return str(element.compile(dialect=plain_dialect(dialect_name), compile_kwargs=options))


def default_sql(default: Any, dialect_name: str) -> str:
    """Return the SQL of a `DefaultClause`, in which a string is a value."""
    return sql_of(literal(default.arg) if isinstance(default.arg, str) else default.arg, dialect_name)


def escape_colons(sql: str) -> str:
    """Escape what `text()` would take for a bind parameter."""
    return _BIND_LIKE.sub(r"\\:", sql)


def tokens_of(sql: str) -> list[str]:
    """Split SQL into tokens, without the quotes and case of names, or parentheses around the whole."""
    tokens = []
    for token in TOKEN.findall(sql):
        if token.startswith(("--", "/*")):
            continue
        if token[0] != "'":
            token = token.strip('"`[]').lower()
        tokens.append(_SYNONYMS.get(token, token))
    while _is_enclosed(tokens):
        tokens = tokens[1:-1]
    return tokens


def _is_enclosed(tokens: list[str]) -> bool:
    """Return whether the first token opens a parenthesis that the last one closes."""
    depth = 0
    for position, token in enumerate(tokens):
        depth += (token == "(") - (token == ")")
        if depth == 0:
            return position == len(tokens) - 1 and position > 0
    return False


def same_condition(connection: Connection, table: Table, first: str, second: str) -> bool:
    """Return whether two conditions on a table's rows are the same."""
    # Alembic doubles the percent sign in a revision that it writes on PostgreSQL.
    first = re.sub("%+", "%", first)
    second = re.sub("%+", "%", second)
    if connection.dialect.name == "sqlite":
        return tokens_of(first) == tokens_of(second)
    if connection.dialect.name != "postgresql":
        return _mysql_tokens(first) == _mysql_tokens(second)
    source = plain_dialect("postgresql").identifier_preparer.format_table(table)
    return first == second or _same_plan(connection, f"({first}), ({second}) FROM ONLY {source}")


def same_default(connection: Connection, sql_type: Any, first: str, second: str) -> bool:
    """Return whether two defaults of a column of this type are the same. Neither is evaluated."""
    if connection.dialect.name != "postgresql":
        is_respelled = connection.dialect.name != "sqlite" and _mysql_tokens(first) == _mysql_tokens(second)
        return is_respelled or _sqlite_value(first) == _sqlite_value(second)
    if first == second:
        return True
    try:
        name = sql_type.compile(plain_dialect("postgresql"))
    except CompileError:
        # SQLAlchemy does not know the type, and cannot tell.
        return True
    name = name.partition(" COLLATE ")[0]
    if name == "JSON":
        # This ignores spaces.
        name = "JSONB"
    return _same_plan(connection, f"CAST(({first}) AS {name}), CAST(({second}) AS {name})")


def _mysql_tokens(sql: str) -> list[str]:
    """Split SQL into tokens, without the parentheses, character sets and synonyms that MySQL adds."""
    sql = re.sub(
        r"(?i)\b(now|current_timestamp)(\(\d?\))?", "now", sql.replace("!=", "<>").replace("\\'", "'")
    )
    return [token for token in tokens_of(sql) if token not in "()" and not token.startswith("_utf8")]


def _sqlite_value(sql: str) -> object:
    """Return a default as a number if it is one, in quotes or not, and otherwise as tokens."""
    tokens = tokens_of(sql)
    try:
        number = Decimal("".join(tokens).strip("'"))
    except InvalidOperation:
        return tokens
    return number if number.is_finite() else tokens


def _same_plan(connection: Connection, selection: str) -> bool:
    """Return whether PostgreSQL plans the two columns of a SELECT alike. Invalid SQL is a difference.

    The planner resolves casts and folds constants, and EXPLAIN runs nothing.
    """
    statement = f"EXPLAIN (VERBOSE, COSTS OFF, FORMAT JSON) SELECT {selection}"
    try:
        with connection.begin_nested():
            plan: Any = connection.scalar(text(escape_colons(statement)))
    except DBAPIError as error:
        if error.connection_invalidated:
            raise
        return False
    plans = json.loads(plan) if isinstance(plan, str) else plan
    first, second = (_NOW.sub("now()", output) for output in plans[0]["Plan"]["Output"])
    return first == second
