"""Gives a plain SQLAlchemy class the pydantic class that a SQLModel class is by itself."""

import dataclasses
import sys
import warnings
from collections.abc import Collection, Mapping, MutableSequence, MutableSet
from contextlib import suppress
from types import NoneType, SimpleNamespace
from typing import Annotated, Any, ClassVar, get_args, get_origin, get_type_hints
from uuid import UUID

from pydantic import BaseModel, ConfigDict, PlainSerializer, computed_field, create_model
from pydantic.fields import FieldInfo
from sqlalchemy import Column, inspect, types
from sqlalchemy.orm import Mapped, Mapper, QueryableAttribute, RelationshipProperty, declared_attr
from sqlmodel import Field, SQLModel

from fastapi_maniflex._compat import sqlmodel
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.markers import ReadOnly
from fastapi_maniflex.model.types.annotations import is_subclass, metadata_of, parts_of
from fastapi_maniflex.model.types.kinds import PYTHON_TYPES, Kind, kind_of_column, unwrap

if sys.version_info >= (3, 14):
    from annotationlib import Format, get_annotations

    def _own_annotations(cls: type[Any]) -> Mapping[str, Any]:
        return get_annotations(cls, format=Format.FORWARDREF)
else:

    def _own_annotations(cls: type[Any]) -> Mapping[str, Any]:
        annotations: Mapping[str, Any] = vars(cls).get("__annotations__", {})
        return annotations


def mapper_of(cls: Any) -> Mapper[Any] | None:
    """Return the mapper of a table class of either kind, or None for anything else."""
    mapper = inspect(cls, raiseerr=False) if isinstance(cls, type) else None
    return mapper if isinstance(mapper, Mapper) else None


def is_plain_class(cls: Any) -> bool:
    """Return whether a class is mapped by SQLAlchemy, and is no SQLModel class."""
    return not is_subclass(cls, SQLModel) and mapper_of(cls) is not None


def relationship_names(cls: type[Any]) -> Collection[str]:
    """Return the names of a class's relationships, without configuring any mapper."""
    if issubclass(cls, SQLModel):
        return sqlmodel.relationship_names(cls)
    return [
        name
        for name, attribute in inspect(cls).all_orm_descriptors.items()
        if isinstance(attribute, QueryableAttribute)
        and isinstance(getattr(attribute, "property", None), RelationshipProperty)
    ]


def column_names(mapper: Mapper[Any]) -> list[str]:
    """Return the names of a plain class's columns. One that begins with an underscore is private."""
    return [
        name
        for name, column in mapper.columns.items()
        if isinstance(column, Column) and not name.startswith("_")
    ]


def pydantic_class(mapper: Mapper[Any], computed: Mapping[str, Any]) -> type[BaseModel]:
    """Return the pydantic class with a mapped class's fields. For a SQLModel class, that is the class itself.

    `computed` holds the types of a plain class's properties that should become computed fields.
    """
    cls = mapper.class_
    if issubclass(cls, SQLModel):
        return cls
    fields: dict[str, Any] = {name: _definition(mapper, name) for name in column_names(mapper)}
    members: dict[str, Any] = {name: _computed(name, annotation) for name, annotation in computed.items()}
    config = ConfigDict(arbitrary_types_allowed=True, protected_namespaces=())
    with warnings.catch_warnings():
        # A column may have the name of one of pydantic's methods, such as `json` or `copy`.
        warnings.simplefilter("ignore")
        return create_model(
            cls.__name__, __config__=config, __module__=cls.__module__, __validators__=members, **fields
        )


def field_info(mapper: Mapper[Any], name: str) -> FieldInfo:
    """Return the pydantic definition of one column of a mapped class."""
    if issubclass(mapper.class_, SQLModel):
        return mapper.class_.model_fields[name]
    return FieldInfo.from_annotated_attribute(*_definition(mapper, name))


def declared_type(cls: type[Any], name: str) -> Any:
    """Return the type inside an attribute's `Mapped[...]`, or None if it has no annotation."""
    found = ((base, _annotation_in(base, name)) for base in cls.__mro__)
    base, annotation = next((pair for pair in found if pair[1] is not None), (cls, None))
    if annotation is None:
        return None
    holder = SimpleNamespace(__annotations__={name: annotation})
    namespace = getattr(sys.modules.get(base.__module__), "__dict__", {})
    try:
        return _without_wrapper(get_type_hints(holder, namespace, include_extras=True)[name])
    except (NameError, TypeError) as error:
        # Going on without the annotation would lose its markers.
        raise ConfigurationError(f"{cls.__name__}.{name}: its annotation cannot be read: {error}") from None


def _annotation_in(cls: type[Any], name: str) -> Any:
    """Return a class's own annotation for an attribute. That of a `declared_attr` is its return type."""
    member = vars(cls).get(name)
    if isinstance(member, declared_attr):
        return getattr(member.fget, "__annotations__", {}).get("return")
    return _own_annotations(cls).get(name)


def declared_metadata(cls: type[Any], name: str) -> list[Any]:
    """Return the metadata in a column's annotation. Never raise, since the class may not be one to serve."""
    if issubclass(cls, SQLModel):
        info = cls.model_fields.get(name)
        return [*info.metadata, *metadata_of(info.annotation)] if info else []
    try:
        return metadata_of(declared_type(cls, name))
    except Exception:
        return []


def _without_wrapper(annotation: Any) -> Any:
    origin = get_origin(annotation)
    if origin is Annotated:
        inner, *metadata = get_args(annotation)
        return Annotated[_without_wrapper(inner), *metadata]
    if origin is ClassVar or getattr(origin, "__module__", "").startswith(
        ("sqlalchemy.orm", "sqlalchemy.ext")
    ):
        return _without_wrapper(get_args(annotation)[0])
    return annotation


def python_type_of(sql_type: types.TypeEngine[Any]) -> Any:
    """Return the Python type of a column type's values, or `Any` if that is not known."""
    base: Any
    base, is_converted = unwrap(sql_type)
    kind = kind_of_column(base)
    if is_converted and type(sql_type).process_result_value is not types.TypeDecorator.process_result_value:  # type: ignore[attr-defined]
        # The type loads values of its own, and may say of which class.
        with suppress(AttributeError, NotImplementedError):
            if sql_type.python_type in (str, int, UUID):
                return sql_type.python_type
        return Any
    if kind is Kind.ENUM:
        return base.enum_class or str
    if kind is Kind.ARRAY:
        return list[Any]
    if kind is Kind.DECIMAL and not base.asdecimal:
        return float
    return str if kind is Kind.UUID and not base.as_uuid else PYTHON_TYPES.get(kind, Any)


def _definition(mapper: Mapper[Any], name: str) -> tuple[Any, Any]:
    """Return a column's annotation and `Field`, as a SQLModel class would declare them."""
    column = mapper.columns[name]
    sql_type = getattr(column.type, "declared_type", column.type)
    annotation = declared_type(mapper.class_, name)
    if annotation is None or is_subclass(get_origin(annotation) or annotation, (Column, Mapped)):
        annotation = python_type_of(sql_type)
    if column.nullable and not {NoneType, Any}.intersection(filter(_is_class, parts_of(annotation))):
        annotation = annotation | None
    options = _default_options(mapper, name)
    if column is mapper.polymorphic_on:
        # The route decides which class a row has.
        annotation = Annotated[annotation, ReadOnly]
        options = {"default": mapper.polymorphic_identity}
    return annotation, Field(sa_type=sql_type, description=column.doc or column.comment, **options)


def _is_class(part: Any) -> bool:
    return isinstance(part, type)


def _default_options(mapper: Mapper[Any], name: str) -> dict[str, Any]:
    """Return the `Field` options for a column's default. None stands for one that is supplied on insert."""
    column = stored_column(mapper, name)
    if dataclasses.is_dataclass(mapper.class_):
        for field in dataclasses.fields(mapper.class_):
            if field.name == name and field.default_factory is not dataclasses.MISSING:
                return {"default_factory": field.default_factory}
    default: Any = column.default
    if default is not None and default.is_scalar:
        return {"default": default.arg}
    is_supplied = default is not None or column.server_default is not None
    if is_supplied or column.nullable or column is column.table.autoincrement_column:
        return {"default": None}
    return {}


def stored_column(mapper: Mapper[Any], name: str) -> Column[Any]:
    """Return a field's column. With joined inheritance, that of a key is in the base class's table."""
    column: Column[Any] = mapper.columns[name]
    if mapper.inherits is not None and not mapper.concrete and name in mapper.inherits.columns:
        return stored_column(mapper.inherits, name)
    return column


def _computed(name: str, annotation: Any) -> Any:
    """Return a computed field for a property. Pydantic reads it by name, from the mapped object."""
    shown = Annotated[annotation, PlainSerializer(_as_builtin, return_type=annotation)]
    return computed_field(return_type=shown)(property(lambda row: getattr(row, name)))


def _as_builtin(value: Any) -> Any:
    """Convert the collection of an association proxy, which pydantic does not know, to a list."""
    is_collection = isinstance(value, MutableSequence | MutableSet) and not isinstance(value, bytearray)
    return list(value) if is_collection else value
