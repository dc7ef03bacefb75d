"""This library's Alembic operation directives, and the renderers that write them into a revision."""

import json
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from alembic.autogenerate import renderers
from alembic.autogenerate.api import AutogenContext
from alembic.operations.ops import MigrateOperation, ModifyTableOps

from fastapi_maniflex._compat.alembic import render_batch_step, render_type
from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.migrations import ledger
from fastapi_maniflex.migrations.expressions import escape_colons
from fastapi_maniflex.migrations.fillers import Filler

_IMPORT = "from fastapi_maniflex.migrations import ops"


class AlterTable(ModifyTableOps):
    """Changes to one table, rendered as an `ops.alter_table` block."""


@dataclass
class Fill(MigrateOperation):
    """Sets a value in the rows where a column is null. Rendered as `ops.fill`."""

    table: str
    column: str
    type_: Any
    filler: Filler
    schema: str | None

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return ("fill", self.table, self.column)


@dataclass
class ChangeEnum(MigrateOperation):
    """Changes an enum type's labels. An empty `old` creates the type, and an empty `new` drops it."""

    name: str
    schema: str | None
    old: Sequence[str]
    new: Sequence[str]
    columns: Sequence[tuple[str, str]] = ()

    def reverse(self) -> "ChangeEnum":
        return ChangeEnum(self.name, self.schema, self.new, self.old, self.columns)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return ("enum", self.name, self.old, self.new)


@dataclass
class ChangeRaw(MigrateOperation):
    """Installs or uninstalls a feature's raw SQL."""

    raw: RawSchema
    installs: bool

    def reverse(self) -> "ChangeRaw":
        return ChangeRaw(self.raw, not self.installs)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return ("install" if self.installs else "uninstall", self.raw.name)


@dataclass(eq=False)
class ChangeCheck(MigrateOperation):
    """Adds or drops a check constraint, as a step of `AlterTable`."""

    table: str
    name: str
    sql: str
    adds: bool

    def reverse(self) -> "ChangeCheck":
        return ChangeCheck(self.table, self.name, self.sql, not self.adds)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return ("add_check" if self.adds else "remove_check", self.table, self.name, self.sql)


@dataclass
class RenameColumn(MigrateOperation):
    """Renames a column in place. SQLite then also updates the triggers, views and checks that use it."""

    table_name: str
    old: str
    new: str
    schema: str | None

    def reverse(self) -> "RenameColumn":
        return RenameColumn(self.table_name, self.new, self.old, self.schema)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return ("rename_column", self.schema, self.table_name, self.old, self.new)


@dataclass
class RenameAuditField(MigrateOperation):
    """Renames a field in the audit table. Rendered as `ops.rename_audit_field`."""

    model: str
    old: str
    new: str

    def reverse(self) -> "RenameAuditField":
        return RenameAuditField(self.model, self.new, self.old)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return ("rename_audit_field", self.model, self.old, self.new)


@dataclass
class EnsureSchema(MigrateOperation):
    """Creates a schema unless it exists. A downgrade leaves it, since it may hold other objects."""

    name: str

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return ("create_schema", self.name)


@dataclass
class RevisionComment(MigrateOperation):
    """A comment above the next step."""

    text: str

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return ("comment", self.text)


def _render_call(context: AutogenContext, function: str, *arguments: str, schema: str | None = None) -> str:
    """Render a call to a function of `migrations.ops`, and add its import to the revision."""
    context.imports.add(_IMPORT)
    return f"ops.{function}({', '.join([*arguments, *([f'schema={schema!r}'] if schema else [])])})"


@renderers.dispatch_for(AlterTable)
def _render_alter_table(context: AutogenContext, directive: AlterTable) -> list[str]:
    body = []
    for step in directive.ops:
        if isinstance(step, ChangeCheck):
            body.append(_render_check(step))
            continue
        *lines, last = render_batch_step(step, context)
        # Alembic leaves this option out.
        if cast := getattr(step, "kw", {}).get("postgresql_using"):
            last = f"{last.removesuffix(')')}, postgresql_using={cast!r})"
        body += [*lines, last]
    call = _render_call(context, "alter_table", repr(str(directive.table_name)), schema=directive.schema)
    return [f"with {call} as batch_op:", *body, ""]


def _render_check(step: ChangeCheck) -> str:
    if step.adds:
        return f"batch_op.create_check_constraint({step.name!r}, {escape_colons(step.sql)!r})"
    return f"batch_op.drop_constraint({step.name!r}, type_='check')"


def _is_mysql(context: AutogenContext) -> bool:
    return context.dialect is not None and get_dialect(context.dialect.name).name == "mysql"


def mysql_rename_sql(dialect: Any, step: RenameColumn) -> str:
    """Return the SQL that renames a column. On MySQL, Alembic would declare the whole column again."""
    quote = dialect.identifier_preparer.quote
    table = ".".join(map(quote, filter(None, (step.schema, step.table_name))))
    return f"ALTER TABLE {table} RENAME COLUMN {quote(step.old)} TO {quote(step.new)}"


@renderers.dispatch_for(RenameColumn)
def _render_rename(context: AutogenContext, directive: RenameColumn) -> str:
    if _is_mysql(context):
        return f"op.execute({escape_colons(mysql_rename_sql(context.dialect, directive))!r})"
    # Alembic 1.15.1 leaves the new name out when it renders an `AlterColumnOp`.
    table, old, new = (repr(str(name)) for name in (directive.table_name, directive.old, directive.new))
    schema = f", schema={str(directive.schema)!r}" if directive.schema else ""
    return f"op.alter_column({table}, {old}, new_column_name={new}{schema})"


@renderers.dispatch_for(RenameAuditField)
def _render_audit_rename(context: AutogenContext, directive: RenameAuditField) -> str:
    return _render_call(
        context, "rename_audit_field", *map(repr, (directive.model, directive.old, directive.new))
    )


@renderers.dispatch_for(EnsureSchema)
def _render_schema(context: AutogenContext, directive: EnsureSchema) -> str:
    return _render_call(context, "create_schema", repr(str(directive.name)))


@renderers.dispatch_for(RevisionComment)
def _render_comment(context: AutogenContext, directive: RevisionComment) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(directive.text, 100, break_long_words=False)]


@renderers.dispatch_for(Fill)
def _render_fill(context: AutogenContext, directive: Fill) -> list[str]:
    filler = directive.filler
    context.imports.update(filler.imports)
    names = [repr(str(directive.table)), repr(str(directive.column))]
    sql_type = render_type(directive.type_, context)
    call = _render_call(context, "fill", *names, sql_type, filler.source, schema=directive.schema)
    if filler.is_declared:
        return [call]
    return ["# This column has no default. Choose the value for rows that exist.", call]


@renderers.dispatch_for(ChangeEnum)
def _render_enum(context: AutogenContext, directive: ChangeEnum) -> str:
    old, new = (repr(list(labels)) for labels in (directive.old, directive.new))
    function, *labels = ("alter_enum", old, new) if directive.old else ("create_enum", new)
    if not directive.new:
        function = "drop_enum"
        labels = []
    elif set(directive.old) - set(directive.new) or (directive.old and _is_mysql(context)):
        labels.append(f"columns={list(directive.columns)!r}")
    return _render_call(context, function, repr(str(directive.name)), *labels, schema=directive.schema)


@renderers.dispatch_for(ChangeRaw)
def _render_raw(context: AutogenContext, directive: ChangeRaw) -> str:
    parts = json.loads(ledger.encode(directive.raw))
    arguments = [f"\n    {name}={parts[name]!r}" for name in ("name", "create", "drop", "owns", "reads")]
    return _render_call(context, "install" if directive.installs else "uninstall", *arguments)
