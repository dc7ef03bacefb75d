"""Builds fields that are in no table: named SQL expressions, and the results of an aggregate."""

from typing import Any

from pydantic.fields import FieldInfo
from sqlalchemy import Column, types

from fastapi_maniflex._compat.sqlmodel import column_type_for
from fastapi_maniflex.model.markers import Filterable, Marker, Sortable
from fastapi_maniflex.model.spec import COUNTS_KEY, FieldSpec, Sources
from fastapi_maniflex.model.types.annotations import bare_type
from fastapi_maniflex.model.types.codec import ColumnCodec
from fastapi_maniflex.model.types.kinds import Kind, kind_of_annotation, kind_of_column, unwrap


def column_type(annotation: Any, inferred: types.TypeEngine[Any] = types.NULLTYPE) -> types.TypeEngine[Any]:
    """Return the SQL type for a Python annotation, or raise `ValueError` if there is none.

    `inferred` is the type that SQLAlchemy has inferred for the expression.
    """
    kind = kind_of_annotation(bare_type(annotation))
    # The expression's type says how a time or an enum is stored, which the annotation cannot.
    if kind not in (Kind.OTHER, Kind.DECIMAL) and kind is kind_of_column(unwrap(inferred)[0]):
        return inferred
    try:
        declared = column_type_for(annotation)
    except (ValueError, TypeError):
        if isinstance(inferred, types.NullType):
            raise ValueError(f"{annotation!r} has no SQL type") from None
        return inferred
    if isinstance(declared, types.Enum) and declared.enum_class:
        return without_enum_type(declared)
    return declared


def without_enum_type(declared: types.Enum) -> types.Enum:
    """Return a copy of an enum type that is handled as text, not as a native database enum.

    The database may have no type of the enum's name, and any SQL can return its members as text.
    """
    return declared.adapt(types.Enum, native_enum=False)  # type: ignore[no-untyped-call, no-any-return]


def virtual_field(
    name: str,
    annotation: Any,
    sql_type: types.TypeEngine[Any],
    *,
    expression: Any = None,
    markers: tuple[Marker, ...] = (),
    sources: Sources | None = None,
) -> FieldSpec:
    """Build a read-only, nullable field whose column belongs to no table."""
    return FieldSpec(
        name=name,
        public_name=name,
        input_names=(name,),
        info=FieldInfo.from_annotation(annotation),
        column=Column(name, sql_type, nullable=True),
        attribute=expression,
        codec=ColumnCodec(sql_type, bare_type(annotation)),
        markers=markers,
        is_key=False,
        readable=True,
        writable=False,
        immutable=False,
        filterable=any(isinstance(marker, Filterable) for marker in markers),
        sortable=any(isinstance(marker, Sortable) for marker in markers),
        database_default=False,
        required=False,
        sources=sources,
    )


# The field at the end of a query's path that stands for the number of rows in the path's last relation.
ROW_COUNT = virtual_field(COUNTS_KEY, int, types.BigInteger())
