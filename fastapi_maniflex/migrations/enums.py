"""Works out what must happen to PostgreSQL's enum types, whichever database is being compared."""

import ast
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from alembic.operations import ops
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, Table, inspect, types

from fastapi_maniflex.migrations.directives import ChangeEnum
from fastapi_maniflex.migrations.enum_sql import only_adds
from fastapi_maniflex.model.types.kinds import unwrap

# Labels, by the type's name and schema.
Enums = dict[tuple[str, str | None], list[str]]


def enums_in(sql_types: Iterable[Any]) -> Enums:
    found: Enums = {}
    for sql_type in sql_types:
        bare: Any = unwrap(sql_type)[0]
        bare = unwrap(bare.item_type)[0] if isinstance(bare, types.ARRAY) else bare
        if isinstance(bare, types.Enum) and bare.native_enum and bare.name:
            found[str(bare.name), bare.schema] = list(bare.enums)
    return found


def declared_in(tables: Iterable[Table]) -> Enums:
    return enums_in(column.type for table in tables for column in table.columns)


def columns_with(enum: tuple[str, str | None], tables: Iterable[Table]) -> list[tuple[str, str]]:
    return [
        (str(table.name), str(column.name))
        for table in tables
        for column in table.columns
        if enum in enums_in([column.type])
    ]


def existing_in(connection: Connection) -> Enums:
    inspector: Any = inspect(connection)
    found: Enums = {}
    for enum in inspector.get_enums("*"):
        found[enum["name"], enum["schema"]] = enum["labels"]
        if enum["visible"]:
            found[enum["name"], None] = enum["labels"]
    return found


def recorded_in(scripts: ScriptDirectory) -> Enums:
    """What the revisions so far would have made. SQLite itself keeps no record of an enum's members."""
    found: Enums = {}
    for revision in reversed(list(scripts.walk_revisions())):
        module = ast.parse(Path(revision.path).read_bytes())
        upgrades = [
            node for node in module.body if isinstance(node, ast.FunctionDef) and node.name == "upgrade"
        ]
        calls = [node for upgrade in upgrades for node in ast.walk(upgrade) if isinstance(node, ast.Call)]
        for call in sorted(calls, key=lambda call: call.lineno):
            function = getattr(call.func, "attr", None)
            arguments = [_constant(argument) for argument in call.args]
            options = {keyword.arg: _constant(keyword.value) for keyword in call.keywords}
            if function in ("create_enum", "alter_enum") and arguments and isinstance(arguments[-1], list):
                found[arguments[0], options.get("schema")] = arguments[-1]
            elif function == "drop_enum" and arguments:
                found.pop((arguments[0], options.get("schema")), None)
            elif function in ("Enum", "ENUM") and _makes_a_type(arguments, options):
                found.setdefault((options["name"], options.get("schema")), arguments)
    return found


def _makes_a_type(labels: list[Any], options: dict[Any, Any]) -> bool:
    """Whether a column in a revision written without our helpers creates its own enum type."""
    is_literal = options.get("name") and labels and all(labels)
    return bool(is_literal and options.get("native_enum", True) and options.get("create_type", True))


def _constant(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError:
        return None


def _types_brought_by(changes: Sequence[ops.MigrateOperation]) -> Iterator[Any]:
    for change in changes:
        if isinstance(change, ops.OpContainer):
            yield from _types_brought_by(change.ops)
        elif isinstance(change, ops.CreateTableOp):
            yield from (column.type for column in change.columns if hasattr(column, "type"))
        elif isinstance(change, ops.AddColumnOp):
            yield change.column.type
        elif isinstance(change, ops.AlterColumnOp) and change.modify_type is not None:
            yield change.modify_type


def enum_changes(
    upgrade: ops.UpgradeOps, wanted: Enums, known: Enums, *, from_history: bool
) -> tuple[list[ChangeEnum], list[ChangeEnum]]:
    """What goes before the tables' changes, and what goes after them."""
    before, after = [], []
    for key, labels in wanted.items():
        old = known.get(key)
        if old is not None and old != labels:
            both = (
                labels if only_adds(old, labels) else [*old, *(label for label in labels if label not in old)]
            )
            before += [ChangeEnum(*key, old, both)] if both != old else []
            after += [ChangeEnum(*key, both, labels)] if both != labels else []
    # A type that happens to be in this database may be missing from the next.
    brought = enums_in(_types_brought_by(upgrade.ops))
    before[:0] = [ChangeEnum(*key, (), known.get(key, labels)) for key, labels in brought.items()]
    leaving = known if from_history else enums_in(_types_brought_by(upgrade.reverse().ops))
    after += [ChangeEnum(*key, labels, ()) for key, labels in leaving.items() if key not in wanted]
    return before, after
