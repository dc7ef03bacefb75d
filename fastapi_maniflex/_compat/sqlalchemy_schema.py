"""SQLAlchemy's private names that only migrations need. Each function raises if its name is missing."""

from collections.abc import Callable
from typing import Any

from sqlalchemy import CheckConstraint, Column, ColumnDefault, Insert, Integer, String
from sqlalchemy.types import TypeEngine

from fastapi_maniflex._compat.checks import required, startup_check


def split_variants(sql_type: TypeEngine[Any]) -> tuple[TypeEngine[Any], dict[str, TypeEngine[Any]]]:
    """Return a type without its variants, and those variants by dialect name."""
    _check_variants()
    return _split_variants(sql_type)


def _split_variants(sql_type: Any) -> tuple[TypeEngine[Any], dict[str, TypeEngine[Any]]]:
    # `dialect_impl` gives one dialect's variant, but as the driver's class, and nothing lists them all.
    variants = dict(sql_type._variant_mapping)
    if not variants:
        return sql_type, {}
    base = sql_type.copy()
    base._variant_mapping = {}
    return base, variants


@startup_check("sqlalchemy", "write a revision")
def _check_variants() -> bool:
    variant = String()
    base, variants = _split_variants(Integer().with_variant(variant, "sqlite"))
    return variants == {"sqlite": variant} and not _split_variants(base)[1]


def copy_column(column: Column[Any]) -> Column[Any]:
    """Return a copy of a column that belongs to no table."""
    with required("sqlalchemy", "add a column"):
        # The public `Column.copy` is deprecated, and has no replacement.
        copy = column._copy
    return copy()


def inserted_column_names(statement: Insert) -> list[str]:
    """Return the names of the columns that an INSERT ... SELECT fills, in order."""
    with required("sqlalchemy", "rebuild a SQLite table"):
        # Nothing public gives back the names that were passed to `from_select`.
        return list(statement._select_names or ())


def default_function(default: ColumnDefault) -> Callable[[], Any] | None:
    """Return the function of a callable column default, or None if it needs a row to be called."""
    _check_default_function()
    return _default_function(default)


def _default_function(default: Any) -> Callable[[], Any] | None:
    # SQLAlchemy wraps a function that takes no argument, and records that nowhere else.
    return getattr(default.arg, "__wrapped__", None)


@startup_check("sqlalchemy", "fill a new column with its default")
def _check_default_function() -> bool:
    def make() -> int:
        return 1

    return _default_function(Column("probe", Integer, default=make).default) is make


def is_conditional(check: CheckConstraint) -> bool:
    """Return whether a check exists on some databases only: it belongs to a type, or has `ddl_if`."""
    with required("sqlalchemy", "compare check constraints"):
        # Nothing public tells an Enum's or a Boolean's own check from one that the app declared.
        return bool(check._type_bound or check._ddl_if)
