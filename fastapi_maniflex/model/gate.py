"""The write gate: every value on its way into a row passes here, whatever the entrance."""

from collections.abc import Collection, Mapping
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
from fastapi_maniflex.model.capacity import check_storable
from fastapi_maniflex.model.kinds import Kind
from fastapi_maniflex.model.mixins import Model
from fastapi_maniflex.model.schemas import build_schema, default_options, field_definition
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.storage import in_utc
from fastapi_maniflex.model.validators import copied_validators

_DATETIME = TypeAdapter(datetime)


class LongNumber(float):
    """A JSON number with more digits than a float keeps. Decimal fields read its text."""

    text: str


class _Write(dict[str, Any]):
    """The write in hand. Validators see it as `info.context`, which they expect to be a dict."""

    __slots__ = ("dialect", "from_client", "sent", "stored")
    sent: Collection[str]
    stored: Mapping[str, Any] | None
    dialect: str
    from_client: bool


class WriteGate:
    def __init__(self, model: ModelSpec, stamped: Collection[str] = ()) -> None:
        """`stamped` names the fields that the server fills in for every caller."""
        self.model = model
        self.stamped = stamped
        self.writable = {
            name: field for name, field in model.fields.items() if field.writable and name not in stamped
        }
        self._accepted = {alias: field for field in self.writable.values() for alias in field.input_names}
        self._aliases = {name: field.input_names[0] for name, field in model.fields.items()}
        self._known = {
            *(alias for field in model.fields.values() for alias in (field.name, *field.input_names)),
            *model.computed.values(),
            *model.cls.__sqlmodel_relationships__,
        }
        self._schema = self._build_schema()

    def admit(self, body: Mapping[str, Any]) -> dict[str, Any]:
        """Key a client's body by attribute name, without the fields that are not a client's to set.

        Keys that name no field stay, for the class's own validators and for `extra="forbid"`.
        """
        admitted = {}
        for key, value in body.items():
            if field := self._accepted.get(key):
                admitted[field.name] = value
            elif key not in self._known:
                admitted[key] = value
        return admitted

    def validate(
        self,
        values: Mapping[str, Any],
        *,
        stored: Mapping[str, Any] | None,
        dialect: str,
        from_client: bool = True,
    ) -> dict[str, Any]:
        """Return the typed values to write: a whole new row, or the changes to a `stored` one."""
        fields = self.model.fields
        write = _Write()
        write.sent, write.stored, write.dialect, write.from_client = (
            values.keys(),
            stored,
            dialect,
            from_client,
        )
        merged = values if stored is None else {**{name: stored[name] for name in fields}, **values}
        by_alias = {self._aliases.get(name, name): value for name, value in merged.items()}
        try:
            row = self._schema.__pydantic_validator__.validate_python(by_alias, context=write).__dict__
        except ValidationError as error:
            raise validation_failed(_problems(error)) from None
        if stored is not None:
            return {name: row[name] for name in fields if name in values or row[name] != stored[name]}
        if issubclass(self.model.cls, Model) and "updated_at" not in values:
            row["updated_at"] = row["created_at"]
        return {
            name: row[name]
            for name, field in fields.items()
            if row[name] is not None or name in values or not (field.database_default or field.required)
        }

    def to_columns(self, values: Mapping[str, Any], dialect: str) -> dict[str, Any]:
        """The last look before a write, which also covers what hooks have put in since `validate`."""
        columns, problems = {}, []
        for name, value in values.items():
            field = self.model.fields[name]
            try:
                columns[name] = _storable(field, value, dialect)
            except ValueError as error:
                problems.append((error_name(field), str(error)))
        if problems:
            raise validation_failed(problems)
        return columns

    def _build_schema(self) -> type[BaseModel]:
        definitions = {}
        for name, field in self.model.fields.items():
            options = {} if field.required and name in self.writable else default_options(field)
            first = _wire_formats(self.model, field)
            definitions[name] = field_definition(field, alias=self._aliases[name], first=first, **options)
        # Declared last, so that it wraps the class's own validators.
        guard = field_validator("*", mode="wrap")(staticmethod(partial(_guard, self.model.fields)))
        members = {**copied_validators(self.model), "guard": guard}
        return build_schema(self.model, f"{self.model.name}Input", definitions, members=members)


def error_name(field: FieldSpec) -> str:
    """What an error calls a field. A hidden one is not named."""
    return field.input_names[0] if field.readable or field.writable else ""


def _guard(
    fields: Mapping[str, FieldSpec], value: Any, handler: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> Any:
    write: _Write = info.context  # type: ignore[assignment]
    field = fields[info.field_name or ""]
    stored = write.stored
    if stored is not None and field.name not in write.sent and value is stored[field.name]:
        # Validators may transform, so a stored value must not meet them again.
        return value
    value = handler(value)
    if value is None and field.name not in write.sent:
        return None
    column_value = _storable(field, value, write.dialect)
    if stored is not None and (field.is_key or (field.immutable and write.from_client)):
        # Accepting a right guess at a write-only value would confirm the guess.
        if not field.readable or column_value != field.storage.to_column(stored[field.name]):
            raise ValueError("This field cannot be changed")
    elif field.is_key and field.storage.kind is Kind.TEXT and field.name in write.sent:
        _check_path_segment(column_value)
    return value


def _storable(field: FieldSpec, value: Any, dialect: str) -> Any:
    if value is None:
        if not field.column.nullable:
            raise ValueError("Input should not be null")
        return None
    value = field.storage.to_column(value)
    check_storable(field.storage, value, dialect)
    return value


def _check_path_segment(key: str) -> None:
    if key in ("", ".", "..") or "/" in key:
        raise ValueError("A key must fit in one URL path segment: not empty, '.' or '..', and without '/'")


def _wire_formats(model: ModelSpec, field: FieldSpec) -> tuple[Any, ...]:
    """Conversions that run next to the type's own check, inside any of the user's."""
    storage = field.storage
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
