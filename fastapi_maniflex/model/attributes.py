"""Serves the hybrid properties, column properties and association proxies of a plain SQLAlchemy class."""

import inspect
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, get_type_hints

from sqlalchemy import Column, ColumnElement, Label
from sqlalchemy.ext.associationproxy import AssociationProxy, ObjectAssociationProxyInstance
from sqlalchemy.ext.hybrid import hybrid_property
from sqlalchemy.orm import Mapper

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.declarative import column_names, declared_type, is_plain_class, python_type_of
from fastapi_maniflex.model.markers import Filterable, Marker, Sortable
from fastapi_maniflex.model.spec import ModelSpec, Sources
from fastapi_maniflex.model.types.kinds import UNORDERED
from fastapi_maniflex.model.virtual import column_type, virtual_field


def getter_of(member: Any) -> Any:
    """Return the function of a property of any kind, or None for another member of a class."""
    if isinstance(member, property | hybrid_property):
        return member.fget
    return member.func if isinstance(member, cached_property) else None


def is_column_property(mapper: Mapper[Any], name: str) -> bool:
    is_mapped = is_plain_class(mapper.class_) and name in mapper.columns
    return is_mapped and not isinstance(mapper.columns[name], Column)


def attribute_type(mapper: Mapper[Any], name: str) -> Any:
    """Return the type of a plain class's property, proxy or column property, or else None."""
    cls = mapper.class_
    if not is_plain_class(cls):
        return None
    if is_column_property(mapper, name):
        return declared_type(cls, name) or python_type_of(mapper.columns[name].type)
    member = inspect.getattr_static(cls, name, None)
    if isinstance(member, AssociationProxy):
        return declared_type(cls, name) or Any
    if (getter := getter_of(member)) is None:
        return None
    try:
        return get_type_hints(getter, include_extras=True).get("return", Any)
    except NameError as error:
        raise ConfigurationError(f"{cls.__name__}.{name}: its annotation cannot be read: {error}") from None


def needs_sql(mapper: Mapper[Any], name: str, markers: tuple[Marker, ...]) -> bool:
    """Return whether the database must compute an attribute. Otherwise Python does, from the row."""
    member = inspect.getattr_static(mapper.class_, name, None)
    if not isinstance(member, hybrid_property):
        return is_column_property(mapper, name)
    # A row has neither private columns nor column properties.
    unloaded = set(mapper.columns.keys()) - set(column_names(mapper))
    is_queried = any(isinstance(marker, Filterable | Sortable) for marker in markers)
    return is_queried or not unloaded.isdisjoint(getter_of(member).__code__.co_names)


def add_sql_attribute(model: ModelSpec, name: str, markers: tuple[Marker, ...] = ()) -> None:
    """Add a column property or a hybrid property as a named expression, or raise `ConfigurationError`."""
    subject = f"{model.name}.{name}"
    sql = _sql_of(model, name)
    annotation = attribute_type(model.mapper, name)
    if annotation is Any:
        annotation = python_type_of(sql.type)
    try:
        sql_type = column_type(annotation, sql.type)
    except ValueError as error:
        raise ConfigurationError(
            f"{subject}: {error}. Annotate it, as in {name}: Mapped[str] = ..."
        ) from None
    field = virtual_field(name, annotation, sql_type, expression=sql, markers=markers, sources=Sources())
    if field.sortable and field.codec.kind in UNORDERED:
        raise ConfigurationError(f"{subject}: a {field.codec.kind} value has no order. Remove Sortable")
    field.public_name = model.alias_generator(name)
    model.computed_markers[name] = markers
    model.add_expression(field)


def _sql_of(model: ModelSpec, name: str) -> ColumnElement[Any]:
    sql: Any
    if is_column_property(model.mapper, name):
        sql = model.mapper.columns[name]
    else:
        hybrid = inspect.getattr_static(model.cls, name)
        try:
            sql = (hybrid.expr or hybrid.fget)(model.cls)
        except (TypeError, AttributeError):
            sql = None
        sql = sql.__clause_element__() if hasattr(sql, "__clause_element__") else sql
    if not isinstance(sql, ColumnElement):
        raise ConfigurationError(
            f"{model.name}.{name} gives no SQL to filter or sort by. Add an expression to the hybrid property"
        )
    return sql.element if isinstance(sql, Label) else sql


def proxy_problems(model: ModelSpec) -> Iterator[str]:
    """Yield a problem for each served association proxy whose values are rows. They would have no rules."""
    for name in model.computed:
        is_proxy = isinstance(inspect.getattr_static(model.cls, name, None), AssociationProxy)
        if is_proxy and isinstance(getattr(model.cls, name), ObjectAssociationProxyInstance):
            yield f"{model.name}.{name} is a proxy for rows. Use a relationship with secondary=, or a column"


def requested_types(mapper: Mapper[Any], requested: Mapping[str, Any]) -> dict[str, Any]:
    """Return the types of the properties, proxies and column properties among the names in `fields=`."""
    found = {name: attribute_type(mapper, name) for name in requested}
    return {name: annotation for name, annotation in found.items() if annotation is not None}
