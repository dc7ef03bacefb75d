"""Works out what must happen to PostgreSQL's enum types, whichever database is being compared."""

import ast
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from alembic.operations import ops
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, Table, inspect, types

from fastapi_maniflex.migrations.directives import ChangeEnum
from fastapi_maniflex.migrations.enum_sql import only_adds
from fastapi_maniflex.migrations.recorded import calls_in, upgrade_statements
from fastapi_maniflex.model.types.kinds import unwrap

# Labels, by the type's name and schema.
Enums = dict[tuple[str, str | None], list[str]]


def enums_in(sql_types: Iterable[Any]) -> Enums:
    """Return the named native enums among these types, including the item types of arrays."""
    enums: Enums = {}
    for sql_type in sql_types:
        inner: Any = unwrap(sql_type)[0]
        inner = unwrap(inner.item_type)[0] if isinstance(inner, types.ARRAY) else inner
        if isinstance(inner, types.Enum) and inner.native_enum and inner.name:
            enums[str(inner.name), inner.schema] = list(inner.enums)
    return enums


def declared_in(tables: Iterable[Table]) -> Enums:
    return enums_in(column.type for table in tables for column in table.columns)


def columns_with(enum: tuple[str, str | None], tables: Iterable[Table]) -> list[tuple[str, str]]:
    """Return the table and column names of every column that uses the enum."""
    return [
        (str(table.name), str(column.name))
        for table in tables
        for column in table.columns
        if enum in enums_in([column.type])
    ]


def existing_in(connection: Connection) -> Enums:
    """Return the enum types that exist in a PostgreSQL database."""
    inspector: Any = inspect(connection)
    enums: Enums = {}
    for enum in inspector.get_enums("*"):
        enums[enum["name"], enum["schema"]] = enum["labels"]
        if enum["visible"]:
            enums[enum["name"], None] = enum["labels"]
    return enums


def recorded_in(scripts: ScriptDirectory) -> Enums:
    """Return the enum types that the existing revisions would create, by parsing their source.

    SQLite itself keeps no record of an enum's labels.
    """
    enums: Enums = {}
    for statement in upgrade_statements(scripts):
        for call in calls_in(statement):
            function = call.function
            arguments = [_constant(argument) for argument in call.arguments]
            options = {name: _constant(value) for name, value in call.options.items()}
            if function in ("create_enum", "alter_enum") and arguments and isinstance(arguments[-1], list):
                enums[arguments[0], options.get("schema")] = arguments[-1]
            elif function == "drop_enum" and arguments:
                enums.pop((arguments[0], options.get("schema")), None)
            elif function in ("Enum", "ENUM") and _creates_type(arguments, options):
                enums.setdefault((options["name"], options.get("schema")), arguments)
    return enums


def _creates_type(labels: list[Any], options: dict[Any, Any]) -> bool:
    """Return whether an `Enum()` call in a revision that does not use `ops` creates its own type."""
    is_literal = options.get("name") and labels and all(labels)
    return bool(is_literal and options.get("native_enum", True) and options.get("create_type", True))


def _constant(value: Any) -> Any:
    return None if isinstance(value, ast.AST) else value


def _types_introduced_by(changes: Sequence[ops.MigrateOperation]) -> Iterator[Any]:
    """Yield the type of every column that the changes create or retype."""
    for change in changes:
        if isinstance(change, ops.OpContainer):
            yield from _types_introduced_by(change.ops)
        elif isinstance(change, ops.CreateTableOp):
            yield from (column.type for column in change.columns if hasattr(column, "type"))
        elif isinstance(change, ops.AddColumnOp):
            yield change.column.type
        elif isinstance(change, ops.AlterColumnOp) and change.modify_type is not None:
            yield change.modify_type


def enum_changes(
    upgrade: ops.UpgradeOps, declared: Enums, known: Enums, *, from_history: bool
) -> tuple[list[ChangeEnum], list[ChangeEnum]]:
    """Return the enum changes to run before the table changes, and those to run after them."""
    before = []
    after = []
    for key, labels in declared.items():
        old = known.get(key)
        if old is not None and old != labels:
            added = [label for label in labels if label not in old]
            combined = labels if only_adds(old, labels) else [*old, *added]
            if combined != old:
                before.append(ChangeEnum(*key, old, combined))
            if combined != labels:
                after.append(ChangeEnum(*key, combined, labels))
    # A type that happens to be in this database may be missing from the next.
    introduced = enums_in(_types_introduced_by(upgrade.ops))
    before[:0] = [ChangeEnum(*key, (), known.get(key, labels)) for key, labels in introduced.items()]
    drop_candidates = known if from_history else enums_in(_types_introduced_by(upgrade.reverse().ops))
    after += [ChangeEnum(*key, labels, ()) for key, labels in drop_candidates.items() if key not in declared]
    return before, after
