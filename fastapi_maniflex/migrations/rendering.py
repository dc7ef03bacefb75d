"""Renders types and server defaults in revisions as plain SQLAlchemy that runs on SQLite and PostgreSQL."""

from typing import Any, Literal

from alembic.autogenerate.api import AutogenContext
from sqlalchemy import DefaultClause, False_, TextClause, True_, TypeDecorator, types
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.sql import functions

from fastapi_maniflex._compat.alembic import render_type
from fastapi_maniflex._compat.sqlalchemy_schema import is_conditional, split_variants
from fastapi_maniflex.migrations.expressions import escape_colons, sql_of

_DEFAULTS: dict[type, str] = {
    True_: "sa.true()",
    False_: "sa.false()",
    functions.now: "sa.func.now()",
}
# Portable replacements for reflected types that only one of the two databases has.
_REFLECTED = {
    "DATETIME()": "sa.DateTime(timezone=True)",
    "BLOB()": "sa.LargeBinary()",
    "BYTEA()": "sa.LargeBinary()",
    "UUID()": "sa.Uuid()",
}


def render_item(kind: str, item: Any, context: AutogenContext) -> str | Literal[False]:
    """Render a type, a check or a server default. Return False to leave the item to Alembic."""
    if kind == "check" and not is_conditional(item) and context.dialect is not None:
        # Alembic would double each percent sign, and leave a colon to be read as a parameter.
        sql = escape_colons(sql_of(item.sqltext, context.dialect.name))
        name = f", name=op.f({str(item.name)!r})" if isinstance(item.name, str) else ""
        return f"sa.CheckConstraint({sql!r}{name})"
    if kind == "server_default" and isinstance(item, DefaultClause):
        if isinstance(item.arg, TextClause) and context.dialect is not None:
            # Reflection does not escape colons, so compiling its text would replace `:name` with NULL.
            sql = item.arg.text if item.reflected else sql_of(item.arg, context.dialect.name)
            return f"sa.text({escape_colons(sql)!r})"
        return _DEFAULTS.get(type(item.arg), False)
    if kind == "server_default":
        return _DEFAULTS.get(type(item), False)
    return _render_portable_type(item, context) if kind == "type" else False


def _render_portable_type(sql_type: Any, context: AutogenContext) -> str | Literal[False]:
    module = type(sql_type).__module__
    base, variants = split_variants(sql_type)
    if variants:
        return render_type(base, context) + "".join(
            f".with_variant({render_type(variant, context)}, {name!r})"
            for name, variant in sorted(variants.items())
        )
    if isinstance(sql_type, TypeDecorator) and not module.startswith("sqlalchemy."):
        # The app's class may change or go, and the revision must still run.
        if context.dialect is not None and context.dialect.name in ("mysql", "mariadb"):
            return render_type(_public_type(sql_type.load_dialect_impl(context.dialect)), context)
        dialects = (sqlite.dialect(), postgresql.dialect())  # type: ignore[no-untyped-call]
        plain, native = (render_type(_public_type(sql_type.load_dialect_impl(d)), context) for d in dialects)
        return plain if plain == native else f"{plain}.with_variant({native}, 'postgresql')"
    if isinstance(sql_type, types.Enum) and sql_type.native_enum and sql_type.name:
        schema = f", schema={sql_type.schema!r}" if sql_type.schema else ""
        checked = ", create_constraint=True" if sql_type.create_constraint else ""
        labels = ", ".join(repr(str(label)) for label in sql_type.enums)
        return f"sa.Enum({labels}, name={str(sql_type.name)!r}{schema}{checked}, create_type=False)"
    if isinstance(sql_type, types.ARRAY):
        dimensions = f", dimensions={sql_type.dimensions}" if sql_type.dimensions else ""
        return f"sa.ARRAY({render_type(sql_type.item_type, context)}{dimensions})"
    if isinstance(sql_type, postgresql.JSONB):
        context.imports.add("from sqlalchemy.dialects import postgresql")
        return "postgresql.JSONB()"
    if isinstance(sql_type, types.JSON) and module.startswith("sqlalchemy.dialects"):
        return "sa.JSON()"
    if not module.startswith("sqlalchemy."):
        context.imports.add(f"import {module}")
    return _REFLECTED.get(repr(sql_type), False)


def _public_type(sql_type: Any) -> Any:
    """Adapt a type to its nearest public class, because a driver's subclass has no public name."""
    for cls in type(sql_type).__mro__:
        is_exported = cls.__name__ in (*dir(types), *postgresql.__all__)
        if (is_exported or not cls.__module__.startswith("sqlalchemy.")) and ".sqlite" not in cls.__module__:
            return sql_type if cls is type(sql_type) else sql_type.adapt(cls)
    return sql_type
