"""SQLModel's private names, and the differences between its versions."""

from collections.abc import Collection, Iterator
from datetime import UTC, datetime, timedelta
from functools import cache
from importlib.metadata import version
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import AwareDatetime, NaiveDatetime
from pydantic.fields import FieldInfo
from pydantic_core import PydanticUndefined
from sqlalchemy import Column, DateTime, Dialect, Integer, Interval, TypeDecorator
from sqlalchemy.orm import class_mapper, registry
from sqlalchemy.types import TypeEngine
from sqlmodel import Field, Relationship, SQLModel, main
from sqlmodel.sql import sqltypes

from fastapi_maniflex._compat.checks import required, startup_check
from fastapi_maniflex.errors import ConfigurationError


class _UTCDateTime(TypeDecorator[datetime]):
    """Stores aware datetimes and returns them in UTC, exactly as SQLModel's own type does from 0.0.45."""

    impl = DateTime
    cache_ok = True

    def __init__(self) -> None:
        super().__init__(timezone=True)

    def coerce_compared_value(self, op: Any, value: Any) -> TypeEngine[Any]:
        return Interval() if isinstance(value, timedelta) else self

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        if value is None:
            return None
        if value.utcoffset() is None:
            raise ValueError("Datetime values must have timezone information. Use datetime.now(UTC)")
        return value.astimezone(UTC)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        if value is None:
            return None
        if value.utcoffset() is None:
            return value.replace(tzinfo=UTC)
        return value.astimezone(UTC)


# SQLModel's own type where it has one, so that a column is the same as one that SQLModel would make.
UTCDateTime: type[TypeEngine[datetime]] = getattr(sqltypes, "UTCDateTime", _UTCDateTime)

# Before 0.0.45, SQLModel gives a plain `datetime` field a column with no time zone.
_PLAIN_DATETIME_IS_NAIVE = UTCDateTime is _UTCDateTime


def has_naive_default_column(info: FieldInfo) -> bool:
    """Return whether SQLModel chose a datetime field's column, in a version that chooses one with no zone."""
    return _PLAIN_DATETIME_IS_NAIVE and not (_declares_column_type(info) or _time_column_for(info))


def _time_column_for(info: FieldInfo) -> TypeEngine[datetime] | None:
    """Return the column type that a newer SQLModel gives to `AwareDatetime` or `NaiveDatetime`."""
    types = list(_types_in(info.annotation))
    if NaiveDatetime in types:
        return DateTime(timezone=False)
    return UTCDateTime() if AwareDatetime in types else None


def _types_in(annotation: Any) -> Iterator[Any]:
    """Yield the types that an annotation allows, from inside `Annotated` and unions."""
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from _types_in(get_args(annotation)[0])
    elif origin in (Union, UnionType):
        for option in get_args(annotation):
            yield from _types_in(option)
    else:
        yield annotation


def _map_pydantic_datetimes() -> None:
    """Teach an older SQLModel the two types, so that one model works on every version.

    SQLModel has no hook for this, so its function is wrapped. Only a field that it refuses is affected.
    """
    original = main.get_sqlalchemy_type

    def get_sqlalchemy_type(field: Any) -> Any:
        try:
            return original(field)
        except ValueError:
            if (column_type := _time_column_for(field)) is None:
                raise
            return column_type

    main.get_sqlalchemy_type = get_sqlalchemy_type


if _PLAIN_DATETIME_IS_NAIVE:
    with required("sqlmodel", "choose the column of a datetime field"):
        _map_pydantic_datetimes()


def _declares_column_type(info: FieldInfo) -> bool:
    # SQLModel has no public way to read `Field`'s options. It keeps them on the field or in its metadata.
    return any(
        getattr(holder, option, PydanticUndefined) is not PydanticUndefined
        for holder in (info, *info.metadata)
        for option in ("sa_type", "sa_column")
    )


def column_type_for(annotation: Any) -> TypeEngine[Any]:
    """Return the column type that SQLModel gives an annotation. Raise `ValueError` if it has none."""
    info = FieldInfo.from_annotation(annotation)
    # The only public way to this mapping is to declare a table.
    sql_type = main.get_sqlalchemy_type(info)
    instance: TypeEngine[Any] = sql_type() if isinstance(sql_type, type) else sql_type
    if isinstance(instance, DateTime) and has_naive_default_column(info):
        return UTCDateTime()
    return instance


def relationship_names(cls: type[SQLModel]) -> Collection[str]:
    """Return the names of a class's relationships.

    Asking the mapper would configure every mapper, before the app may have declared all of its classes.
    """
    return cls.__sqlmodel_relationships__.keys()


def give_own_registry(cls: type[SQLModel]) -> None:
    """Map a class that is being declared in a new registry. The public `registry=` makes a class abstract."""
    cls._sa_registry = registry()


@startup_check("sqlmodel", "read a model's columns and relationships")
def _check_models() -> bool:
    class ColumnProbe(SQLModel):
        typed: datetime = Field(sa_type=DateTime)
        with_column: datetime = Field(sa_column=Column(DateTime))
        plain: datetime = Field()
        related: Any = Relationship()

    return (
        list(relationship_names(ColumnProbe)) == ["related"]
        and [_declares_column_type(info) for info in ColumnProbe.model_fields.values()] == [True, True, False]
        and isinstance(column_type_for(int), Integer)
        and isinstance(column_type_for(datetime), UTCDateTime)
    )


@startup_check("sqlmodel", "keep query models of the same name apart")
def check_own_registry() -> bool:
    shared = registry()

    class ProbeBase(SQLModel, registry=shared):
        def __init_subclass__(cls, **options: Any) -> None:
            super().__init_subclass__(**options)
            give_own_registry(cls)

    class RegistryProbe(ProbeBase, table=True):
        id: int = Field(primary_key=True)

    used = class_mapper(RegistryProbe, configure=False).registry
    used.dispose()
    return used is not shared


@cache
def check_annotated_fields() -> None:
    """Raise if SQLModel ignores the column options of a field whose type is `Annotated`.

    SQLModel before 0.0.32 does so with pydantic 2.12 or later. A field with a marker would lose its primary
    key, foreign key or unique constraint without a word.
    """

    class FieldOptionProbe(SQLModel):
        marked: Annotated[int, "marker"] = Field(sa_type=Integer)

    if not _declares_column_type(FieldOptionProbe.model_fields["marked"]):
        raise ConfigurationError(
            f"sqlmodel {version('sqlmodel')} ignores options such as primary_key and unique on an Annotated "
            f"field with pydantic {version('pydantic')}. Install sqlmodel 0.0.32 or later"
        )


def check_sqlmodel() -> None:
    """Raise unless what every model needs from this module works with the installed SQLModel."""
    _check_models()
    check_annotated_fields()
