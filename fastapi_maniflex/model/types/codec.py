"""Converts a field's values between their Python type and the form that the column stores."""

import base64
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from enum import Enum, Flag
from functools import cache, cached_property
from typing import Any
from weakref import WeakSet

from pydantic import ConfigDict, NaiveDatetime, SecretBytes, SecretStr, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import PydanticSerializationError
from sqlalchemy import types
from sqlalchemy.dialects.postgresql import DOMAIN, HSTORE
from sqlalchemy.engine.default import DefaultDialect

from fastapi_maniflex._compat.pydantic import schema_may_mask
from fastapi_maniflex._compat.pydantic_json import to_jsonable_python
from fastapi_maniflex._compat.sqlmodel import has_naive_default_column
from fastapi_maniflex.model.types.annotations import bare_type, is_plain_json, is_subclass, metadata_of
from fastapi_maniflex.model.types.json_values import InvalidStoredJson, stored_json
from fastapi_maniflex.model.types.kinds import PYTHON_TYPES, Kind, kind_of_annotation, kind_of_column, unwrap
from fastapi_maniflex.model.types.ranges import is_multirange, range_type_of, to_range

# The types of columns that store UTC without a zone, but whose values are given one.
# They are kept by type and not by field, because an expression such as `max(column)` shares the type.
_READ_AS_AWARE: WeakSet[types.TypeEngine[Any]] = WeakSet()
_HSTORE = TypeAdapter(dict[str, str | None])


@cache
def _adapter_for(kind: Kind) -> TypeAdapter[Any]:
    return TypeAdapter(PYTHON_TYPES[kind])


class ColumnCodec:
    """Converts one field's values to and from its column.

    A value that cannot be converted raises `ValueError`, with a message that is fit for a client.
    """

    def __init__(self, sql_type: types.TypeEngine[Any], python_type: Any) -> None:
        self.python_type = python_type
        self.sql_type: Any
        # `custom` says whether one of the app's `TypeDecorator`s converts the values.
        self.sql_type, self.has_custom_type = unwrap(sql_type)
        # The type to bind a value as in a comparison. A value need not meet a domain's constraints for that.
        self.compared_type = self.sql_type if isinstance(sql_type, DOMAIN) else sql_type
        self.column_kind = kind_of_column(self.sql_type)
        annotated_kind = kind_of_annotation(python_type)
        self.enum: type[Enum] | None = getattr(self.sql_type, "enum_class", None) or (
            python_type if annotated_kind is Kind.ENUM and not is_subclass(python_type, Flag) else None
        )
        if self.has_custom_type and self.column_kind not in (annotated_kind, Kind.JSON, Kind.ARRAY):
            # The app's `TypeDecorator` maps one type to another, so the column does not describe the values.
            self.kind = Kind.OTHER
        else:
            self.kind = Kind.ENUM if self.enum else self.column_kind
        # Whether the column binds times with a zone, and whether the field's values have one.
        if self.has_custom_type:
            self.column_is_aware = python_type is not NaiveDatetime
        else:
            self.column_is_aware = bool(getattr(self.sql_type, "timezone", False))
        self.aware = self.column_is_aware or sql_type in _READ_AS_AWARE
        self.is_mutable = self.kind in (Kind.JSON, Kind.ARRAY, Kind.OTHER)
        self._annotated_kind = annotated_kind
        self._is_plain_json = is_plain_json(python_type)

    def to_column(self, value: Any) -> Any:
        """Convert a value, or its text form, to what the column binds."""
        if value is None:
            return None
        try:
            return self._convert(value)
        except ValidationError as error:
            raise ValueError(error.errors()[0]["msg"]) from None
        except PydanticSerializationError:
            raise ValueError("Input cannot be stored as JSON") from None

    def is_same(self, value: Any, stored: Any) -> bool:
        """Return whether two values would be stored alike. Return False if either cannot be converted."""
        try:
            return bool(self.to_column(value) == self.to_column(stored))
        except (ValueError, TypeError):
            return False

    def _convert(self, value: Any) -> Any:
        kind = self.kind
        if kind is Kind.ENUM:
            return self._to_choice(value)
        if kind is Kind.JSON:
            if self.has_custom_type:
                return value
            return to_jsonable_python(value) if self._is_plain_json else stored_json(value)
        if kind is Kind.ARRAY and not self.has_custom_type:
            return self._to_array(self._adapter.validate_python(value))
        if self.bound is not None and not self.has_custom_type:
            return to_range(value, self.bound.to_column, is_multirange=is_multirange(self.sql_type))
        if isinstance(self.sql_type, HSTORE) and isinstance(value, str):
            return _HSTORE.validate_json(value)
        if kind in (Kind.ARRAY, Kind.OTHER):
            return self._adapter.validate_python(value)
        if isinstance(value, SecretStr | SecretBytes):
            value = value.get_secret_value()
        elif isinstance(value, Flag):
            value = value.value
        if kind is Kind.TEXT:
            return str(value.value if isinstance(value, Enum) else value)
        if type(value) is not PYTHON_TYPES[kind]:
            value = _adapter_for(kind).validate_python(value)
        if kind is Kind.DATETIME:
            return in_utc(value, aware=self.column_is_aware)
        if kind is Kind.UUID and not self.sql_type.as_uuid:
            return str(value)
        return value

    @property
    def is_int64(self) -> bool:
        """Whether the column holds 64-bit integers, or an array of them."""
        codec = self.item if self.kind is Kind.ARRAY else self
        return codec.kind is Kind.INTEGER and isinstance(codec.sql_type, types.BigInteger)

    @cached_property
    def is_unknown(self) -> bool:
        """Whether nothing is known about the column's type, so that its values are handled as text."""
        is_declared_by_name = isinstance(self.sql_type, types.NullType | types.UserDefinedType)
        is_plain = is_declared_by_name and not self.has_custom_type and self.python_type in (Any, object, str)
        return is_plain and not _compares_by_itself(self.sql_type)

    def stored_form(self, value: Any) -> Any:
        """Return a value that has no JSON form as the column stores it, or else as text."""
        if isinstance(value, bytes):
            return base64.b64encode(value).decode()
        if isinstance(self.compared_type, types.TypeDecorator):
            with suppress(Exception):
                stored = self.compared_type.process_bind_param(value, DefaultDialect())
                if isinstance(stored, str | int | float | dict | list):
                    return stored
        # The default text of an object has its address, which differs on each read.
        return f"<{type(value).__name__}>" if str(value) == object.__repr__(value) else str(value)

    @cached_property
    def may_mask(self) -> bool:
        """Whether the classes inside a JSON value may keep a part of it out of responses."""
        if self.kind not in (Kind.JSON, Kind.ARRAY) or self.has_custom_type or self._is_plain_json:
            return False
        # With `defer_build`, there is no schema yet.
        return self._adapter.rebuild(raise_errors=False) is False or schema_may_mask(
            self._adapter.core_schema
        )

    @cached_property
    def item(self) -> "ColumnCodec":
        """The codec for the items of an array column."""
        return ColumnCodec(self.sql_type.item_type, Any)

    @cached_property
    def bound(self) -> "ColumnCodec | None":
        """The codec for the bounds of a range or multirange column. It is None for any other column."""
        range_type = range_type_of(self.sql_type)
        return None if range_type is None else ColumnCodec(range_type.bound, Any)

    def _to_array(self, items: Any) -> list[Any]:
        """Convert the items of an array, which may have more than one dimension."""
        may_nest = self.item.kind is not Kind.JSON
        if self.item.kind is Kind.TEXT and any(isinstance(item, dict | int | float) for item in items):
            raise ValueError("Each item should be a string")
        return [
            self._to_array(item) if may_nest and isinstance(item, list | tuple) else self.item.to_column(item)
            for item in items
        ]

    @cached_property
    def choices(self) -> dict[str, Any]:
        """An enum's public values, as text and in declared order, mapped to what the column binds."""
        if self.enum is None:
            return {name: name for name in self.sql_type.enums}
        binds_members = getattr(self.sql_type, "enum_class", None) is not None
        return {str(member.value): member if binds_members else member.value for member in self.enum}

    def _to_choice(self, value: Any) -> Any:
        try:
            return self.choices[str(value.value if isinstance(value, Enum) else value)]
        except KeyError:
            raise ValueError(f"Input should be one of: {', '.join(self.choices)}") from None

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        config = None if _has_own_config(self.python_type) else ConfigDict(arbitrary_types_allowed=True)
        return TypeAdapter(self.python_type, config=config)

    @cached_property
    def from_column(self) -> Callable[[Any], Any] | None:
        """The converter from a fetched, non-null value to the annotated type, or None if none is needed."""
        if self.has_custom_type or self.bound is not None:
            return None
        if self.kind is Kind.DATETIME:
            return _as_aware_utc if self.aware else None
        if self.kind is Kind.DECIMAL and self._annotated_kind is Kind.DECIMAL:
            return without_padding if self.sql_type.scale is None else None
        if self.kind in (Kind.JSON, Kind.ARRAY):
            return None if self._is_plain_json else self._parse_leniently
        if self._annotated_kind is self.column_kind or self.python_type is Any:
            return None
        if self.is_unknown:
            return self.stored_form
        if self._annotated_kind is Kind.TEXT:
            return lambda value: str(value.value if isinstance(value, Enum) else value)
        # `EmailStr` only checks a plain string, and that check is too slow to repeat on every read.
        is_email = getattr(self.python_type, "__name__", "") == "EmailStr"
        return None if is_email else self._parse_leniently

    def _parse_leniently(self, value: Any) -> Any:
        try:
            return self._adapter.validate_python(value)
        except ValidationError:
            # A row written under older rules must stay readable.
            return InvalidStoredJson.of(value) if self.may_mask else value


def field_codec(sql_type: types.TypeEngine[Any], info: FieldInfo) -> ColumnCodec:
    """Return the codec for a model's field. A plain `datetime` is aware with every version of SQLModel."""
    if isinstance(sql_type, types.DateTime) and has_naive_default_column(info):
        metadata = [*info.metadata, *metadata_of(info.annotation)]
        if not any(NaiveDatetime in (item, type(item)) for item in metadata):
            _READ_AS_AWARE.add(sql_type)
    return ColumnCodec(sql_type, bare_type(info.annotation))


def _compares_by_itself(sql_type: Any) -> bool:
    """Return whether a `UserDefinedType` has conversions or an order of its own, which text would lose."""
    if not isinstance(sql_type, types.UserDefinedType):
        return False
    members = ("bind_processor", "bind_expression", "comparator_factory")
    if any(getattr(type(sql_type), name) is not getattr(types.UserDefinedType, name) for name in members):
        return True
    with suppress(AttributeError, TypeError):
        return sql_type.get_col_spec().lower() in ("citext", "ltree")
    return False


def _has_own_config(python_type: Any) -> bool:
    """Return whether the type carries its own pydantic config, in which case `TypeAdapter` takes none."""
    is_typed_dict = is_subclass(python_type, dict) and hasattr(python_type, "__total__")
    is_dataclass = hasattr(python_type, "__dataclass_fields__")
    return hasattr(python_type, "model_config") or is_dataclass or is_typed_dict


def in_utc(value: datetime, *, aware: bool) -> datetime:
    """Convert a datetime to UTC, and keep the time zone only if `aware` is set.

    A value with no offset is taken as UTC, and a column with no time zone holds UTC.
    """
    if value.utcoffset() is not None:
        try:
            value = value.astimezone(UTC)
        except OverflowError:
            raise ValueError("Input is outside the years 1 to 9999 in UTC") from None
    return value.replace(tzinfo=UTC if aware else None)


def _as_aware_utc(value: datetime) -> datetime:
    return value if value.tzinfo is UTC else in_utc(value, aware=True)


def without_padding(value: Decimal) -> Decimal:
    """Strip trailing zeros after the point. SQLite's results have ten places if no scale is declared."""
    text = f"{value:f}"
    return Decimal(text.rstrip("0").rstrip(".")) if "." in text else value
