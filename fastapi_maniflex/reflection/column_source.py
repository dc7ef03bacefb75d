"""Writes the annotation and the `Column` of a reflected column."""

import inspect
from collections.abc import Mapping
from typing import Any

import sqlalchemy
from sqlalchemy import types
from sqlalchemy.dialects import mysql, postgresql

from fastapi_maniflex.blueprints.source import Brackets, Code, Imports, call, literal, prefixed, string
from fastapi_maniflex.migrations.expressions import escape_colons
from fastapi_maniflex.model.declarative import python_type_of
from fastapi_maniflex.model.types.kinds import Kind, kind_of_column, unwrap
from fastapi_maniflex.model.types.ranges import range_type_of
from fastapi_maniflex.reflection.tables import ColumnInfo, ForeignKeyInfo, TableInfo

NAMED_TYPE = '''class NamedType(sa.types.UserDefinedType[str]):
    """A type that only the database knows. Its values are text."""

    cache_ok = True

    def __init__(self, name: str) -> None:
        self.name = name

    def get_col_spec(self, **_: object) -> str:
        return self.name'''
# The arguments of column types that are worth keeping. Every other has a default that suits.
_TYPE_ARGUMENTS = (
    "length",
    "precision",
    "scale",
    "timezone",
    "collation",
    "fields",
    "varying",
    "charset",
    "fsp",
    "unsigned",
)


def sql_text(sql: str) -> Code:
    return call("sa.text", string(escape_colons(sql)))


def keywords(options: Mapping[str, Any]) -> dict[str, Code]:
    """Return the source of each option that has a value."""
    return {name: literal(value) for name, value in options.items() if value not in (None, False, [], {})}


def annotation_source(column: ColumnInfo, imports: Imports) -> str:
    return "str" if column.type_name is not None else _python_type(column.type, imports)


def _python_type(declared: Any, imports: Imports) -> str:
    sql_type: Any = unwrap(declared)[0]
    kind = kind_of_column(sql_type)
    if kind is Kind.ARRAY:
        # An array of PostgreSQL's may have nulls, and any number of dimensions.
        return f"list[{imports.name('typing', 'Any')}]"
    if isinstance(sql_type, postgresql.HSTORE):
        return "dict[str, str | None]"
    if (
        kind is Kind.JSON
        or range_type_of(sql_type)
        or isinstance(sql_type, postgresql.INET | postgresql.CIDR)
    ):
        return imports.name("typing", "Any")
    python_type = python_type_of(sql_type)
    if python_type is Any:
        return "int" if isinstance(sql_type, postgresql.OID) else "str"
    module = python_type.__module__
    if module == "datetime":
        return f"{imports.module('datetime', 'dt')}.{python_type.__name__}"
    return str(python_type.__name__ if module == "builtins" else imports.name(module, python_type.__name__))


def _type_source(sql_type: Any, imports: Imports) -> Code:
    cls = type(sql_type)
    name = f"sa.{cls.__name__}"
    module = cls.__module__.removeprefix("sqlalchemy.dialects.").partition(".")[0]
    if hasattr({"postgresql": postgresql, "mysql": mysql}.get(module), cls.__name__):
        name = f"{imports.name('sqlalchemy.dialects', module)}.{cls.__name__}"
    elif not hasattr(sqlalchemy, cls.__name__):
        name = f"sa.{type(sql_type.as_generic()).__name__}"
    if isinstance(sql_type, types.ARRAY):
        return call(name, _type_source(sql_type.item_type, imports))
    if isinstance(sql_type, postgresql.DOMAIN):
        options = keywords({"schema": sql_type.schema, "check": getattr(sql_type.check, "text", None)})
        return call(name, string(str(sql_type.name)), _type_source(sql_type.data_type, imports), **options)
    if isinstance(sql_type, types.Enum):
        options = keywords({"name": sql_type.name, "schema": sql_type.schema})
        return call(name, *map(string, sql_type.enums), **options)
    if isinstance(sql_type, types.JSON):
        return call(name, none_as_null="True")
    accepted = {name for base in cls.__mro__ for name in inspect.signature(base.__init__).parameters}  # type: ignore[misc]
    arguments = {each: getattr(sql_type, each, None) for each in _TYPE_ARGUMENTS if each in accepted}
    given = {each: value for each, value in arguments.items() if value is not None and value is not False}
    if isinstance(sql_type, types.Float) and sql_type.asdecimal:
        given["asdecimal"] = False
    return call(name, **{each: literal(value) for each, value in given.items()})


def column_source(column: ColumnInfo, table: TableInfo, attribute: str, imports: Imports) -> Brackets:
    """Return the `sa.Column(...)` call for a column."""
    reflected = column.reflected
    arguments: list[Code] = [] if attribute == column.name else [string(column.name)]
    if column.type_name is not None:
        arguments.append(call("NamedType", string(column.type_name)))
    else:
        arguments.append(_type_source(column.type, imports))
    for key in table.foreign_keys:
        if key.is_declared and key.columns == [column]:
            arguments.append(call("sa.ForeignKey", *map(string, targets_of(key)), **key_options(key)))
    options: dict[str, Code] = {}
    if column.name in table.primary_key:
        options["primary_key"] = "True"
        if column.kind is Kind.INTEGER and len(table.primary_key) == 1 and not is_generated(column, table):
            options["autoincrement"] = "False"
    if reflected["nullable"] == (column.name in table.primary_key) and not is_generated(column, table):
        options["nullable"] = str(reflected["nullable"])
    elif not reflected["nullable"] and column.name not in table.primary_key:
        options["nullable"] = "False"
    if identity := reflected.get("identity"):
        arguments.append(call("sa.Identity", **{name: repr(value) for name, value in identity.items()}))
    elif computed := reflected.get("computed"):
        sql = string(escape_colons(computed["sqltext"] or "NULL"))
        arguments.append(call("sa.Computed", sql, persisted=repr(computed.get("persisted"))))
    elif column.is_serial:
        if table.primary_key != [column.name]:
            options["server_default"] = "sa.FetchedValue()"
    elif reflected["default"] is not None:
        options["server_default"] = sql_text(reflected["default"])
    elif isinstance(column.type, postgresql.TSVECTOR):
        # A trigger usually fills such a column.
        options["server_default"] = "sa.FetchedValue()"
    return call("sa.Column", *arguments, **options, **keywords({"comment": reflected.get("comment")}))


def is_generated(column: ColumnInfo, table: TableInfo) -> bool:
    """Return whether the database gives a column a value when a new row has none."""
    reflected = column.reflected
    if (
        column.is_serial
        or reflected["default"] is not None
        or reflected.get("identity")
        or reflected.get("computed")
    ):
        return True
    is_referring = any(column in key.columns for key in table.foreign_keys)
    is_rowid = table.primary_key == [column.name] and reflected.get("declared", "").upper() == "INTEGER"
    return (is_rowid and not is_referring) or isinstance(column.type, postgresql.TSVECTOR)


def targets_of(key: ForeignKeyInfo) -> list[str]:
    return [f"{key.target.name}.{column.name}" for column in key.target_columns]


def key_options(key: ForeignKeyInfo) -> dict[str, Code]:
    return keywords({"name": key.name, **key.options})


def index_source(index: Any) -> Code:
    """Return the `sa.Index(...)` call for an index as the inspector gives it."""
    parts: list[Code] = []
    for name, expression in zip(
        index["column_names"], index.get("expressions") or index["column_names"], strict=True
    ):
        order = index.get("column_sorting", {}).get(expression, ())
        if name is not None and not order:
            parts.append(string(name))
        else:
            quoted = expression if name is None else '"' + name.replace('"', '""') + '"'
            parts.append(sql_text(" ".join([quoted, *(word.replace("_", " ").upper() for word in order)])))
    options = dict(index.get("dialect_options", {}))
    conditions = {name: options.pop(name) for name in list(options) if name.endswith("_where")}
    wheres = [prefixed(f"{name}=", sql_text(getattr(sql, "text", sql))) for name, sql in conditions.items()]
    return call(
        "sa.Index",
        string(index["name"]),
        *parts,
        *wheres,
        **keywords({"unique": bool(index["unique"]), **options}),
    )
