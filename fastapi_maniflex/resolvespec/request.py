"""The shape of a request's body."""

from typing import Annotated, Any, Literal

from pydantic import (
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from fastapi_maniflex.errors import ApiError, hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.query.parse import MAX_PAGE

_Count = Annotated[int, Field(ge=0, le=MAX_PAGE)]
_Folded = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, given: Any) -> Any:
        """Typed clients send null or "" for what they have not set."""
        if not isinstance(given, dict):
            return given
        known = {name for field in cls.model_fields for name in _aliases(cls, field) or [field]}
        if unknown := next((key for key in given if key not in known), None):
            raise ValueError(f"there is no {quoted(unknown)}; {hint(unknown, known)}")
        return {key: value for key, value in given.items() if key == "value" or value not in (None, "")}


def _aliases(cls: type[BaseModel], name: str) -> list[Any]:
    alias = cls.model_fields[name].validation_alias
    return list(getattr(alias, "choices", ()))


class Condition(_Part):
    column: str
    operator: Annotated[str, _Folded]
    value: Any = None
    logic_operator: Annotated[Literal["and", "or"], _Folded] = "and"


class Order(_Part):
    column: str
    direction: Annotated[Literal["asc", "desc"], _Folded] = "asc"


class Rows(_Part):
    columns: list[str] = []
    filters: list[Condition] = []
    sort: list[Order] = []
    limit: _Count = 0
    offset: _Count = 0


class Preload(Rows):
    relation: str


class Computed(_Part):
    name: str
    expression: str | None = None


class Custom(_Part):
    name: str | None = None
    condition: str | None = Field(default=None, validation_alias=AliasChoices("condition", "sql"))
    values: list[Any] = []


class Options(Rows):
    preload: list[Preload] = []
    cursor_forward: Any = None
    cursor_backward: Any = None
    computed: list[Computed] = Field(default=[], validation_alias=AliasChoices("computedColumns"))
    custom: list[Custom] = Field(default=[], validation_alias=AliasChoices("customOperators"))

    @property
    def chooses_rows(self) -> bool:
        has_cursor = self.cursor_forward is not None or self.cursor_backward is not None
        return bool(self.filters or self.custom or has_cursor)

    @property
    def shapes_rows(self) -> bool:
        return bool(self.columns or self.preload or self.computed or self.sort)


class Body(_Part):
    operation: Literal["read", "create", "update", "delete", "meta"]
    id: Any = None
    data: Any = None
    options: Options = Options()


def bad_request(message: str) -> ApiError:
    return ApiError(400, "INVALID_REQUEST", message)


def read_body(given: Any, limits: Limits) -> Body:
    _check_lengths(given.get("options") if isinstance(given, dict) else None, limits)
    try:
        return Body.model_validate(given)
    except ValidationError as error:
        problem = error.errors()[0]
        message = "Input should be an object" if problem["type"] == "model_type" else problem["msg"]
        place = ".".join(map(str, problem["loc"]))
        at = f" at {quoted(place)}" if place else ""
        raise bad_request(f"the body is wrong{at}: {message.removeprefix('Value error, ')}") from None


def _check_lengths(options: Any, limits: Limits, *, is_preload: bool = False) -> None:
    """Before any of their items is read."""
    most = {
        "columns": limits.list_values,
        "filters": limits.filters,
        "sort": limits.sort_terms,
        "preload": limits.includes,
        "computedColumns": limits.computed_columns,
        "customOperators": limits.filters,
    }
    for key, items in options.items() if isinstance(options, dict) else ():
        if key in most and isinstance(items, list):
            if len(items) > most[key]:
                raise invalid_query(f"{key} may have at most {most[key]} items")
            for item in items if key == "preload" and not is_preload else ():
                _check_lengths(item, limits, is_preload=True)
