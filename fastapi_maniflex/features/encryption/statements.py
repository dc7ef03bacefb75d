"""Refuses an INSERT or UPDATE in which SQL would compute an encrypted column's value.

The column's type encrypts parameters only, so the result of a SQL expression would be stored as plaintext.

The check is attached to the column's name, because a statement cannot assign a column without rendering
its name. It therefore runs on every engine and under any `@compiles` rule, and never for other tables.
SQLAlchemy has no public way to read what a statement assigns, so `_verify_guard` proves that the private
names used here still work before the first column relies on them.
"""

from collections.abc import Iterator
from typing import Any

from sqlalchemy import (
    BindParameter,
    ClauseElement,
    Column,
    ColumnClause,
    Dialect,
    Insert,
    Label,
    MetaData,
    Null,
    String,
    Table,
    TypeDecorator,
    Update,
    func,
    null,
    quoted_name,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.types import NullType

from fastapi_maniflex._compat.checks import startup_check
from fastapi_maniflex._compat.sqlalchemy_columns import (
    compile_plainly,
    given_values,
    selected_values,
    watched_name_class,
)
from fastapi_maniflex.encryption.keys import EncryptionError


class GuardedType(TypeDecorator[Any]):
    """The base class of column types that accept only parameters, not SQL expressions."""

    impl: Any = String
    cache_ok = True
    # The model and the field, for error messages.
    label: str


def guard_column(column: Column[Any]) -> None:
    """Refuse statements that assign a SQL expression to a column of a `GuardedType`."""
    _verify_guard()
    _guard_name(column)


def _guard_name(column: Column[Any]) -> None:
    quote = column.name.quote if isinstance(column.name, quoted_name) else None
    column.name = _GuardedName(column.name, quote)


@startup_check("SQLAlchemy", "keep plaintext out of an Encrypted column")
def _verify_guard() -> bool:
    """Return whether the guard refuses a SQL expression, and allows a value, in each form of statement."""
    column: Column[Any] = Column("secret", GuardedType())
    column.type.label = "probe.secret"  # type: ignore[attr-defined]
    table = Table("probe", MetaData(), column)
    _guard_name(column)
    modules: list[Any] = [postgresql, sqlite]
    for module in modules:
        dialect = module.dialect()
        if not all(_is_refused(each, dialect) for each in _writes_of(func.upper("text"), table, module)):
            return False
        if any(_is_refused(each, dialect) for each in _writes_of(null(), table, module)):
            return False
    return True


def _writes_of(value: Any, table: Table, module: Any) -> list[Insert | Update]:
    """Return each form of statement that can assign a value to the column `secret`, in one dialect."""
    values = {"secret": value}
    return [
        table.update().values(values),
        table.update().ordered_values(("secret", value)),
        table.insert().values(values),
        table.insert().values([{"secret": None}, values]),
        table.insert().values([(None,), (value,)]),
        table.insert().from_select(["secret"], select(value)),
        module.insert(table).on_conflict_do_update(index_elements=["secret"], set_=values),
    ]


def _is_refused(statement: Insert | Update, dialect: Dialect) -> bool:
    try:
        compile_plainly(statement, dialect)
    except EncryptionError:
        return True
    return False


def _check_statement(statement: Insert | Update) -> None:
    for target, value in _assignments(statement):
        column = statement.table.c.get(target) if isinstance(target, str) else target
        if column is not None and isinstance(column.type, GuardedType) and not _is_safe_to_store(value):
            raise EncryptionError(
                f"{column.type.label} is encrypted, and what a SQL expression gives would be "
                "stored as plaintext. Assign a Python value"
            )


_GuardedName = watched_name_class(_check_statement)


def _assignments(statement: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each column, or column key, with the value that the statement gives it.

    A parameter with no type is left out, because it takes its column's type. Inside a SELECT it does not.
    """
    for target, value in given_values(statement):
        is_untyped_parameter = isinstance(value, BindParameter) and isinstance(value.type, NullType)
        if not is_untyped_parameter:
            yield target, value
    yield from selected_values(statement)


def _is_safe_to_store(value: Any) -> bool:
    """Return whether the value is null, a parameter that will be encrypted, or another encrypted column."""
    if hasattr(value, "__clause_element__"):
        value = value.__clause_element__()
    if isinstance(value, Label):
        return _is_safe_to_store(value.element)
    if isinstance(value, BindParameter | ColumnClause):
        return isinstance(value.type, GuardedType)
    return isinstance(value, Null) or not isinstance(value, ClauseElement)
