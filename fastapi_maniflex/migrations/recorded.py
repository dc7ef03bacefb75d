"""Reads from the source of the existing revisions what they created.

Autogenerate uses this to tell what was removed from a model from what a model never described.
"""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from alembic.script import ScriptDirectory

# A table's schema, which is None for the default one, and its name.
TableKey = tuple[str | None, str]

# The operations whose first argument is a table's name.
_TABLE_CALLS = (
    "create_table",
    "drop_table",
    "alter_table",
    "batch_alter_table",
    "add_column",
    "alter_column",
)


@dataclass(frozen=True)
class RevisionCall:
    """A call in a revision. An argument that is not a literal is its syntax tree."""

    function: str | None
    arguments: list[Any]
    options: dict[str | None, Any]

    def text(self, position: int) -> str | None:
        """Return the argument at this position if it is a string."""
        argument = self.arguments[position] if position < len(self.arguments) else None
        return argument if isinstance(argument, str) else None


@dataclass
class RecordedTable:
    """What the revisions did to one table."""

    is_created: bool = False
    # The columns that they gave a server default.
    defaults: set[str | None] = field(default_factory=set)
    # The SQL of the check constraints that they added, and the names of those that have one.
    check_sql: set[str] = field(default_factory=set)
    check_names: set[str] = field(default_factory=set)

    def add(self, call: RevisionCall, first: int) -> None:
        """Note one call. `first` is the position of its first argument after the table's name."""
        if call.function == "create_table":
            self.is_created = True
        elif call.function == "Column" and call.options.get("server_default") is not None:
            self.defaults.add(call.text(0))
        elif call.function == "alter_column":
            name = call.text(first)
            has_default = call.options.get("server_default", name in self.defaults or None) is not None
            self.defaults.discard(name)
            if has_default:
                self.defaults.add(call.options.get("new_column_name", name))
        elif call.function == "CheckConstraint":
            self._add_check(call.options.get("name"), call.text(0))
        elif call.function == "create_check_constraint":
            self._add_check(call.text(0), call.text(1))

    def _add_check(self, name: object, sql: str | None) -> None:
        if isinstance(name, str):
            self.check_names.add(name)
        elif sql is not None:
            self.check_sql.add(sql.replace(r"\:", ":"))


def upgrade_statements(scripts: ScriptDirectory) -> Iterator[ast.stmt]:
    """Yield the statements of every revision's `upgrade`, oldest first."""
    for revision in reversed(list(scripts.walk_revisions())):
        if revision.path.endswith(".py"):
            for node in ast.parse(Path(revision.path).read_bytes()).body:
                if isinstance(node, ast.FunctionDef) and node.name == "upgrade":
                    yield from node.body


def calls_in(statement: ast.stmt) -> list[RevisionCall]:
    """Return the calls in a statement, in the order of the source."""
    calls = [node for node in ast.walk(statement) if isinstance(node, ast.Call)]
    return [
        RevisionCall(
            getattr(call.func, "attr", None),
            [_literal(argument) for argument in call.args],
            {keyword.arg: _literal(keyword.value) for keyword in call.keywords},
        )
        for call in sorted(calls, key=lambda call: (call.lineno, call.col_offset))
    ]


def _literal(node: ast.expr) -> Any:
    """Return the value of a literal, also inside `op.f()` or `sa.text()`. Return any other node as it is."""
    if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in ("f", "text") and node.args:
        node = node.args[0]
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        return node


def recorded_tables(scripts: ScriptDirectory) -> dict[TableKey, RecordedTable]:
    """Return what the revisions did to each table that they have not dropped."""
    tables: dict[TableKey, RecordedTable] = {}
    for statement in upgrade_statements(scripts):
        calls = calls_in(statement)
        if not calls or calls[0].function not in _TABLE_CALLS or not (name := calls[0].text(0)):
            continue
        key = (calls[0].options.get("schema"), name)
        if calls[0].function == "drop_table":
            tables.pop(key, None)
            continue
        for call in calls:
            tables.setdefault(key, RecordedTable()).add(call, int(call is calls[0]))
    return tables
