"""The write gate's pydantic schema: a class's own checks, then its columns'."""

from collections.abc import Collection, Mapping
from copy import deepcopy
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Any

from pydantic import (
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    NaiveDatetime,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.model import binary
from fastapi_maniflex.model.input.schemas import build_schema, default_options, field_definition
from fastapi_maniflex.model.input.validators import copied_validators, cross_checked_fields
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.codec import in_utc
from fastapi_maniflex.model.types.column_limits import check_storable
from fastapi_maniflex.model.types.kinds import Kind

_DATETIME = TypeAdapter(datetime)


class LongNumber(float):
    """A JSON number with more digits than a float keeps. Decimal fields read its text."""

    text: str


class _Write(dict[str, Any]):
    """The write in hand. Validators see it as `info.context`, which they expect to be a dict."""

    __slots__ = ("dialect", "from_client", "kept", "rechecked", "sent", "stored")
    sent: Collection[str]
    stored: Mapping[str, Any] | None
    # Copies of the stored values that were not sent, and those of them that validators must see again.
    kept: Mapping[str, Any]
    rechecked: Collection[str]
    dialect: str
    from_client: bool


class RowValidator:
    def __init__(self, model: ModelSpec, from_clients: Collection[str]) -> None:
        """`from_clients` names the fields that clients may send."""
        self._fields = model.fields
        self._aliases = {name: field.input_names[0] for name, field in model.fields.items()}
        self.cross_checked = cross_checked_fields(model)
        definitions = {}
        for name, field in model.fields.items():
            options = {} if field.required and name in from_clients else default_options(field)
            first = _wire_formats(model, field)
            definitions[name] = field_definition(field, alias=self._aliases[name], first=first, **options)
        # Declared last, so that it wraps the class's own validators.
        guard = field_validator("*", mode="wrap")(staticmethod(partial(_guard, model.fields)))
        members = {**copied_validators(model), "guard": guard}
        self._schema = build_schema(model, f"{model.name}Input", definitions, members=members)

    def run(
        self,
        values: Mapping[str, Any],
        stored: Mapping[str, Any] | None,
        dialect: str,
        *,
        from_client: bool = False,
        rechecked: Collection[str] = (),
    ) -> dict[str, Any]:
        """The whole row, typed."""
        write = _Write()
        write.sent, write.stored, write.rechecked = values.keys(), stored, rechecked
        write.dialect, write.from_client = dialect, from_client
        write.kept = (
            {}
            if stored is None
            else {
                name: deepcopy(stored[name]) if field.codec.is_mutable else stored[name]
                for name, field in self._fields.items()
                if name not in values
            }
        )
        by_alias = {self._aliases.get(name, name): value for name, value in {**write.kept, **values}.items()}
        try:
            row: BaseModel = self._schema.__pydantic_validator__.validate_python(by_alias, context=write)
        except ValidationError as error:
            raise validation_failed(_problems(error)) from None
        return row.__dict__


def _guard(
    fields: Mapping[str, FieldSpec], value: Any, handler: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> Any:
    write: _Write = info.context  # type: ignore[assignment]
    field = fields[info.field_name or ""]
    stored = write.stored
    if field.name in write.kept and value is write.kept[field.name]:
        # Validators may transform, so what they make of a stored value is never kept.
        if field.name in write.rechecked and value is not None:
            handler(value)
        return value
    value = handler(value)
    if value is None and field.name not in write.sent:
        return None
    column_value = storable(field, value, write.dialect)
    if stored is not None and (field.is_key or (field.immutable and write.from_client)):
        # Accepting a right guess at a write-only value would confirm the guess.
        if not field.readable or column_value != field.codec.to_column(stored[field.name]):
            raise ValueError("This field cannot be changed")
    elif field.is_key and field.codec.kind is Kind.TEXT and field.name in write.sent:
        _check_path_segment(column_value)
    return value


def storable(field: FieldSpec, value: Any, dialect: str) -> Any:
    if value is None:
        if not field.column.nullable:
            raise ValueError("Input should not be null")
        return None
    value = field.codec.to_column(value)
    check_storable(field.codec, value, dialect)
    return value


def _check_path_segment(key: str) -> None:
    if key in ("", ".", "..") or "/" in key:
        raise ValueError("A key must fit in one URL path segment: not empty, '.' or '..', and without '/'")


def _not_boolean(value: Any) -> Any:
    # `ipaddress` takes a number, and so would take true for the address 1.
    if isinstance(value, bool):
        raise ValueError("Input should be an IP address or network")
    return value


def _wire_formats(model: ModelSpec, field: FieldSpec) -> tuple[Any, ...]:
    """Conversions that run next to the type's own check, inside any of the user's."""
    storage = field.codec
    if getattr(storage.python_type, "__module__", None) == "ipaddress":
        return (BeforeValidator(_not_boolean),)
    if storage.kind is Kind.DATETIME:
        if storage.python_type in (AwareDatetime, NaiveDatetime):
            return (BeforeValidator(partial(_zoned, aware=storage.python_type is AwareDatetime)),)
        if storage.python_type is datetime:
            return (BeforeValidator(partial(_zoned, aware=storage.aware)),)
    if storage.python_type is Decimal:
        return (BeforeValidator(lambda value: value.text if isinstance(value, LongNumber) else value),)
    if binary.travels_as_base64(model, field):
        return (BeforeValidator(binary.decode),)
    return ()


def _zoned(value: Any, *, aware: bool) -> Any:
    try:
        return in_utc(_DATETIME.validate_python(value), aware=aware)
    except ValidationError:
        # The field's own check will say what is wrong.
        return value


def _problems(error: ValidationError) -> list[tuple[str, str]]:
    return [
        (".".join(map(str, problem["loc"])), problem["msg"].removeprefix("Value error, "))
        for problem in error.errors(include_url=False, include_input=False, include_context=False)
    ]
