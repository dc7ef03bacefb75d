"""Reads the tables, views and foreign keys of a database's default schema."""

from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, column, func, inspect, select, table, text, types
from sqlalchemy.dialects import mysql
from sqlalchemy.dialects.sqlite.base import ischema_names
from sqlalchemy.engine import Inspector, ObjectKind
from sqlalchemy.exc import DBAPIError, UnreflectableTableError

from fastapi_maniflex.migrations.inventory import Inventory
from fastapi_maniflex.migrations.rebuild import quiet_reflection
from fastapi_maniflex.model.types.kinds import TIMES, UNORDERED, Kind, kind_of_column, unwrap

_OWN_TABLES = ("alembic_version", "maniflex_")
_SAMPLE_ROWS = 1_000
_POSTGRES_TYPE = text(
    "SELECT format_type(atttypid, atttypmod) FROM pg_attribute "
    "WHERE attrelid = to_regclass(quote_ident(:table)) AND attname = :column"
)
_OWN_SEQUENCE = text("SELECT pg_get_serial_sequence(quote_ident(:table), :column)")
_PARTITIONS = text(
    "SELECT c.relname, r.relname FROM pg_class c JOIN pg_class r ON r.oid = pg_partition_root(c.oid) "
    "WHERE c.relispartition AND pg_table_is_visible(c.oid)"
)
_MYSQL_TYPE = text(
    "SELECT column_type FROM information_schema.columns "
    "WHERE table_schema = DATABASE() AND table_name = :table AND column_name = :column"
)
_SQLITE_TYPES = text("SELECT name, type FROM pragma_table_xinfo(:table)")


@dataclass(eq=False)
class ColumnInfo:
    """One column. `reflected` is what SQLAlchemy's inspector says of it."""

    name: str
    type: Any
    reflected: Any
    # The type's name in the database, if SQLAlchemy has no class for it.
    type_name: str | None = None
    # Whether it is a `serial` or an AUTO_INCREMENT column, whose default comes with its type.
    is_serial: bool = False

    @property
    def kind(self) -> Kind:
        return Kind.OTHER if self.type_name is not None else kind_of_column(unwrap(self.type)[0])


@dataclass(eq=False)
class ForeignKeyInfo:
    columns: list[ColumnInfo]
    target: "TableInfo"
    target_columns: list[ColumnInfo]
    name: str | None
    options: dict[str, Any]
    # False if only the table's partitions have the constraint.
    is_declared: bool = True


@dataclass(eq=False)
class TableInfo:
    """A table or a view, with its constraints as SQLAlchemy's inspector gives them."""

    name: str
    is_view: bool
    columns: dict[str, ColumnInfo]
    primary_key: list[str]
    comment: str | None
    uniques: list[Any]
    indexes: list[Any]
    checks: list[Any]
    foreign_keys: list[ForeignKeyInfo] = field(default_factory=list)

    @property
    def unique_sets(self) -> list[list[str]]:
        """The sets of columns that no two rows share, starting with the primary key."""
        whole = [each for each in self.indexes if each["unique"] and not _is_partial(each)]
        sets = [self.primary_key, *(each["column_names"] for each in (*self.uniques, *whole))]
        return [names for names in sets if names and None not in names]

    @property
    def row_key(self) -> list[str]:
        """The columns that identify a row: the primary key, or else unique columns with no nulls."""
        for names in self.unique_sets:
            if names is self.primary_key or not any(self.columns[n].reflected["nullable"] for n in names):
                return names
        return []

    @property
    def ordered_columns(self) -> list[str]:
        return [name for name, each in self.columns.items() if each.kind not in UNORDERED]


def _is_partial(index: Any) -> bool:
    return any(name.endswith("_where") for name in index.get("dialect_options", ()))


def read_tables(connection: Connection, notes: list[str]) -> list[TableInfo]:
    """Return the tables and views by name. Add to `notes` what is left out, and why."""
    inspector = inspect(connection)
    inventory = Inventory(connection, set())
    is_sqlite = connection.dialect.name == "sqlite"
    is_postgres = connection.dialect.name == "postgresql"
    views = [*inspector.get_view_names(), *(inspector.get_materialized_view_names() if is_postgres else [])]
    skipped_kinds = ("partition", "extension", "child") if is_sqlite else ("partition", "extension")
    tables: dict[str, TableInfo] = {}
    with quiet_reflection():
        for name in sorted([*inspector.get_table_names(), *views]):
            if name.startswith(_OWN_TABLES) or inventory.kind_of(None, name) in skipped_kinds:
                continue
            try:
                found = _read_table(connection, inspector, name, is_view=name in views)
            except (DBAPIError, UnreflectableTableError) as error:
                if is_postgres:
                    raise
                # The others keep a view whose tables are gone.
                notes.append(
                    f"{name} is left out, because it cannot be read: {getattr(error, 'orig', error)}"
                )
                continue
            if found.row_key or found.ordered_columns:
                tables[name] = found
            else:
                notes.append(f"{name} is left out, because it has no column to order its rows by")
        roots = {row[0]: row[1] for row in connection.execute(_PARTITIONS)} if is_postgres else {}
        for (_, name), keys in inspector.get_multi_foreign_keys(kind=ObjectKind.TABLE).items():
            if (owner := tables.get(roots.get(name, name))) is not None:
                for key in (key for key in keys if key["referred_table"] not in roots):
                    _add_foreign_key(owner, key, tables, notes, is_declared=name not in roots)
    return list(tables.values())


def _read_table(connection: Connection, inspector: Inspector, name: str, *, is_view: bool) -> TableInfo:
    is_sqlite = connection.dialect.name == "sqlite"
    columns = {
        each["name"]: ColumnInfo(each["name"], each["type"], each) for each in inspector.get_columns(name)
    }
    if is_sqlite:
        _correct_sqlite_types(connection, name, columns)
    is_postgres = connection.dialect.name == "postgresql"
    for each in columns.values():
        if not (is_sqlite or is_postgres):
            _correct_mysql_type(connection, name, each)
        if is_postgres and "nextval(" in (each.reflected["default"] or ""):
            each.is_serial = bool(connection.scalar(_OWN_SEQUENCE, {"table": name, "column": each.name}))
        parts = [each.type, getattr(each.type, "item_type", None), getattr(each.type, "data_type", None)]
        if is_postgres and any(isinstance(part, types.NullType) for part in parts):
            each.type_name = connection.scalar(_POSTGRES_TYPE, {"table": name, "column": each.name})
    uniques = [] if is_view else inspector.get_unique_constraints(name)
    return TableInfo(
        name=name,
        is_view=is_view,
        columns=columns,
        primary_key=inspector.get_pk_constraint(name)["constrained_columns"],
        comment=None if is_sqlite or is_view else inspector.get_table_comment(name)["text"],
        uniques=[each for each in uniques if not each.get("duplicates_index")],
        indexes=[each for each in inspector.get_indexes(name) if not each.get("duplicates_constraint")],
        checks=[] if is_view else inspector.get_check_constraints(name),
    )


def _correct_mysql_type(connection: Connection, table_name: str, info: ColumnInfo) -> None:
    info.is_serial = info.reflected.get("autoincrement") is True
    if isinstance(info.type, mysql.TINYINT) and info.type.display_width == 1:
        sample: Any = select(column(info.name)).select_from(table(table_name)).limit(_SAMPLE_ROWS)
        if set(connection.scalars(sample)) <= {0, 1, None}:
            info.type = types.BOOLEAN()
    elif info.kind is Kind.OTHER or isinstance(info.type, mysql.SET):
        info.type_name = connection.scalar(_MYSQL_TYPE, {"table": table_name, "column": info.name})


def _correct_sqlite_types(connection: Connection, name: str, columns: dict[str, ColumnInfo]) -> None:
    """Choose a type by a sample of the values, where the declared one says little. SQLite enforces none."""
    for column_name, declared in connection.execute(_SQLITE_TYPES, {"table": name}).all():
        if (info := columns.get(column_name)) is None:
            continue
        info.reflected["declared"] = declared
        if info.kind in TIMES:
            # SQLAlchemy takes the 6 of DATETIME(6) for a time zone.
            info.type = type(info.type)()
        is_known = declared.partition("(")[0].strip().upper() in ischema_names
        # SQLAlchemy takes a name that it does not know, such as UUID, for a number.
        is_guessed = not is_known and info.kind in (Kind.DECIMAL, Kind.OTHER)
        if not (is_guessed or info.kind in (Kind.BOOLEAN, Kind.DATETIME, Kind.DATE)):
            continue
        value: Any = column(column_name)
        sample = select(func.typeof(value).label("type")).select_from(table(name)).limit(_SAMPLE_ROWS)
        stored = set(connection.scalars(sample)) - {"null"}
        if stored and stored <= {"integer", "real"} and info.kind is not Kind.BOOLEAN:
            if info.kind in TIMES:
                # The default would store text among the numbers.
                info.reflected["default"] = None
            if info.kind is not Kind.DECIMAL:
                info.type = types.INTEGER() if stored == {"integer"} else types.FLOAT()
        elif is_guessed or (info.kind is Kind.BOOLEAN and "text" in stored):
            info.type_name = declared


def _add_foreign_key(
    owner: TableInfo, key: Any, tables: dict[str, TableInfo], notes: list[str], *, is_declared: bool
) -> None:
    target = None if key["referred_schema"] else _by_name(tables, key["referred_table"])
    columns = [_by_name(owner.columns, name) for name in key["constrained_columns"]]
    remote = (
        [_by_name(target.columns, name) for name in key["referred_columns"] or target.primary_key]
        if target
        else []
    )
    if (
        target is None
        or not remote
        or None in (*columns, *remote)
        or "." in "".join(c.name for c in [target, *remote])
    ):
        name = ".".join(filter(None, [key["referred_schema"], key["referred_table"]]))
        notes.append(f"{owner.name} refers to {name}, which is missing or not served. That key is left out")
        return
    same = [each for each in owner.foreign_keys if (each.columns, each.target) == (columns, target)]
    if is_declared:
        owner.foreign_keys = [each for each in owner.foreign_keys if each.is_declared or each not in same]
    elif same:
        return
    options = {name: value for name, value in key.get("options", {}).items() if value is not None}
    owner.foreign_keys.append(ForeignKeyInfo(columns, target, remote, key["name"], options, is_declared))


def _by_name(items: dict[str, Any], name: str) -> Any:
    """Look up a name. SQLite ignores the case of the names in a foreign key."""
    return items.get(name) or next((each for key, each in items.items() if key.lower() == name.lower()), None)
