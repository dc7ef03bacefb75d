"""Validates a row with the model's own pydantic rules, and then against the limits of its columns."""

from collections.abc import Collection, Mapping
from copy import deepcopy
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Any

from pydantic import (
    AwareDatetime,
    BeforeValidator,
    NaiveDatetime,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
)
from sqlalchemy.dialects.postgresql import HSTORE

from fastapi_maniflex.errors import InvalidBody
from fastapi_maniflex.model import binary
from fastapi_maniflex.model.input.schemas import build_schema, default_options, field_definition
from fastapi_maniflex.model.input.validators import SkippedValidators, copied_validators, cross_checked_fields
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.codec import in_utc
from fastapi_maniflex.model.types.column_limits import check_storable
from fastapi_maniflex.model.types.kinds import Kind

_DATETIME = TypeAdapter(datetime)


class LongNumber(float):
    """A JSON number with more digits than a float keeps. Decimal fields read its `text`."""

    text: str


class _WriteContext(dict[str, Any]):
    """The state of the write that is being validated.

    It is a dict because the app's validators receive it as `info.context`, and expect one.
    """

    __slots__ = ("dialect", "from_client", "kept", "rechecked", "sent", "stored")
    sent: Collection[str]
    stored: Mapping[str, Any] | None
    # Copies of the stored values of the fields that were not sent.
    kept: dict[str, Any]
    # The kept fields whose validators must run again.
    rechecked: Collection[str]
    dialect: str
    from_client: bool


class RowValidator:
    """Validates one model's rows with a generated pydantic schema.

    `client_fields` names the fields that clients may send. Only those can be reported as missing.
    `skipped` holds the validators that have run already, as part of the app's request class.
    """

    def __init__(
        self, model: ModelSpec, client_fields: Collection[str], skipped: SkippedValidators | None = None
    ) -> None:
        skipped = skipped or {}
        self._fields = model.fields
        self._aliases = {name: field.input_names[0] for name, field in model.fields.items()}
        self.cross_checked = cross_checked_fields(model)
        definitions = {}
        for name, field in model.fields.items():
            options = {} if field.required and name in client_fields else default_options(field)
            first = _input_decoders(model, field)
            definitions[name] = field_definition(
                field, alias=self._aliases[name], first=first, skipped=skipped.get(name, ()), **options
            )
        # Declared last, so that it wraps the class's own validators.
        guard = field_validator("*", mode="wrap")(staticmethod(partial(_validate_field, model.fields)))
        members = {**copied_validators(model, skipped), "guard": guard}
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
        """Validate `values`, laid over the `stored` row if there is one, and return the whole typed row."""
        write = _WriteContext()
        write.sent = values.keys()
        write.stored = stored
        write.rechecked = rechecked
        write.dialect = dialect
        write.from_client = from_client
        write.kept = {}
        for name, field in self._fields.items():
            if stored is not None and name not in values:
                write.kept[name] = deepcopy(stored[name]) if field.codec.is_mutable else stored[name]
        by_alias = {self._aliases.get(name, name): value for name, value in {**write.kept, **values}.items()}
        try:
            row = self._schema.model_validate(by_alias, context=write)
        except ValidationError as error:
            # An input may be a whole stored row, or a secret.
            raise InvalidBody([{**each, "input": None} for each in error.errors(include_url=False)]) from None
        return row.__dict__


def _validate_field(
    fields: Mapping[str, FieldSpec], value: Any, handler: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> Any:
    """Run one field's validators, then check the column's limits and that no immutable value changes."""
    write: _WriteContext = info.context  # type: ignore[assignment]
    field = fields[info.field_name or ""]
    stored = write.stored
    if field.name in write.kept and value is write.kept[field.name]:
        # A validator may transform its input, so its result for a stored value is discarded.
        if field.name in write.rechecked and value is not None:
            handler(value)
        return value
    # `name: str = Field(default=None, nullable=True)` reads as null, so null must be accepted.
    is_own_default = value is None and field.info.default is None and field.column.nullable
    try:
        value = handler(value)
    except ValidationError as error:
        if not (is_own_default and error.errors()[0]["type"].endswith("_type")):
            raise
    if value is None and field.name not in write.sent:
        return None
    column_value = to_storable(field, value, write.dialect)
    if stored is not None and (field.is_key or (field.immutable and write.from_client)):
        # Accepting a right guess at a write-only value would confirm the guess.
        if not field.readable or column_value != field.codec.to_column(stored[field.name]):
            raise ValueError("This field cannot be changed")
    elif field.is_key and field.codec.kind is Kind.TEXT and field.name in write.sent:
        check_path_segment(column_value)
    return value


def to_storable(field: FieldSpec, value: Any, dialect: str) -> Any:
    """Convert a value to what its column binds. Raise `ValueError` if the column cannot hold it."""
    if value is None:
        if not field.column.nullable:
            raise ValueError("Input should not be null")
        return None
    value = field.codec.to_column(value)
    check_storable(field.codec, value, dialect)
    return value


def check_path_segment(key: str) -> None:
    """Raise `ValueError` for a text key that no URL could name."""
    if key in ("", ".", "..") or "/" in key:
        raise ValueError("A key must fit in one URL path segment: not empty, '.' or '..', and without '/'")


def _reject_boolean(value: Any) -> Any:
    # `ipaddress` accepts integers, so it would read true as the address 1.
    if isinstance(value, bool):
        raise ValueError("Input should be an IP address or network")
    return value


def _input_decoders(model: ModelSpec, field: FieldSpec) -> tuple[Any, ...]:
    """Return the validators that decode a field's JSON form.

    They run just before the type's own check, inside any of the app's validators.
    """
    codec = field.codec
    if getattr(codec.python_type, "__module__", None) == "ipaddress":
        return (BeforeValidator(_reject_boolean),)
    if codec.kind is Kind.DATETIME:
        if codec.python_type in (AwareDatetime, NaiveDatetime):
            return (BeforeValidator(partial(_parse_in_utc, aware=codec.python_type is AwareDatetime)),)
        if codec.python_type is datetime:
            return (BeforeValidator(partial(_parse_in_utc, aware=codec.aware)),)
    if not codec.has_custom_type and (codec.bound is not None or isinstance(codec.sql_type, HSTORE)):
        return (BeforeValidator(codec.to_column),)
    if codec.python_type is Decimal:
        return (BeforeValidator(lambda value: value.text if isinstance(value, LongNumber) else value),)
    if binary.uses_base64(model, field):
        return (BeforeValidator(binary.decode),)
    return ()


def _parse_in_utc(value: Any, *, aware: bool) -> Any:
    """Parse a datetime and convert it to UTC. Return a value that cannot be parsed as it is."""
    try:
        return in_utc(_DATETIME.validate_python(value), aware=aware)
    except ValidationError:
        # The field's own check will say what is wrong.
        return value
