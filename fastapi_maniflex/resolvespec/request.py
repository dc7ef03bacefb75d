"""The pydantic models of a ResolveSpec request body."""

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
_Lowercase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)


def _refuse(value: Any) -> None:
    if value:
        raise ValueError("this server does not support that option")


_Unsupported = Annotated[None, BeforeValidator(_refuse)]


class _BodyModel(BaseModel):
    """The base of the body's models, which rejects unknown keys."""

    model_config = ConfigDict(extra="forbid", strict=True)

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, data: Any) -> Any:
        """Reject unknown keys, and drop the null or "" that typed clients send for what they have not set."""
        if not isinstance(data, dict):
            return data
        known = {name for field in cls.model_fields for name in _aliases(cls, field) or [field]}
        if unknown := next((key for key in data if key not in known), None):
            raise ValueError(f"there is no {quoted(unknown)}; {hint(unknown, known)}")
        return {key: value for key, value in data.items() if key == "value" or value not in (None, "")}


def _aliases(cls: type[BaseModel], name: str) -> list[Any]:
    alias = cls.model_fields[name].validation_alias
    return list(getattr(alias, "choices", ()))


class FilterOption(_BodyModel):
    """One item of `filters`."""

    column: str
    operator: Annotated[str, _Lowercase]
    value: Any = None
    logic_operator: Annotated[Literal["and", "or"], _Lowercase] = "and"


class SortOption(_BodyModel):
    """One item of `sort`."""

    column: str
    direction: Annotated[Literal["asc", "desc"], _Lowercase] = "asc"


class RowOptions(_BodyModel):
    """The options that apply both to the main query and to a preloaded relation."""

    columns: list[str] = []
    omit_columns: list[str] = []
    filters: list[FilterOption] = []
    sort: list[SortOption] = []
    limit: _Count = 0
    offset: _Count = 0


class PreloadOption(RowOptions):
    """One item of `preload`: a relation to include."""

    relation: str
    # An SQL condition, and SQL expressions by name.
    where: str | None = None
    computed_ql: dict[str, str] = {}
    preload: "list[PreloadOption]" = []
    recursive: bool = False
    # These tell ResolveSpec's own server how the tables join. Here the relationship says that.
    table_name: str | None = None
    primary_key: str | None = None
    related_key: str | None = None
    foreign_key: str | None = None
    recursive_child_key: str | None = None
    updatable: bool | None = None
    sql_joins: _Unsupported = None
    join_aliases: _Unsupported = None


class ParameterOption(_BodyModel):
    """One item of `parameters`: a value for the app's hooks."""

    name: str
    value: str
    sequence: int = 0


class ComputedColumnOption(_BodyModel):
    """One item of `computedColumns`: the name of a declared field, or a name with an SQL expression."""

    name: str
    expression: str | None = None


class CustomOperatorOption(_BodyModel):
    """One item of `customOperators`: the name of a declared condition, or SQL with its values."""

    name: str | None = None
    condition: str | None = Field(default=None, validation_alias=AliasChoices("condition", "sql"))
    values: list[Any] = []


class ResolveSpecOptions(RowOptions):
    """The `options` of a request."""

    preload: list[PreloadOption] = []
    cursor_forward: Any = None
    cursor_backward: Any = None
    fetch_row_number: Any = None
    parameters: list[ParameterOption] = []
    vector_search: _Unsupported = None
    computed: list[ComputedColumnOption] = Field(default=[], validation_alias=AliasChoices("computedColumns"))
    custom: list[CustomOperatorOption] = Field(default=[], validation_alias=AliasChoices("customOperators"))

    @property
    def chooses_rows(self) -> bool:
        has_cursor = self.cursor_forward is not None or self.cursor_backward is not None
        return bool(self.filters or self.custom or has_cursor or self.fetch_row_number is not None)

    @property
    def shapes_rows(self) -> bool:
        return bool(self.columns or self.omit_columns or self.preload or self.computed or self.sort)


class ResolveSpecBody(_BodyModel):
    """The whole request body."""

    operation: Literal["read", "create", "update", "delete", "meta"]
    id: Any = None
    data: Any = None
    options: ResolveSpecOptions = ResolveSpecOptions()


def bad_request(message: str) -> ApiError:
    return ApiError(400, "INVALID_REQUEST", message)


def read_body(data: Any, limits: Limits) -> ResolveSpecBody:
    """Validate parsed JSON as a request body. Raise 400 with the first problem."""
    _check_lengths(data.get("options") if isinstance(data, dict) else None, limits)
    try:
        return ResolveSpecBody.model_validate(data)
    except ValidationError as error:
        problem = error.errors()[0]
        message = "Input should be an object" if problem["type"] == "model_type" else problem["msg"]
        location = ".".join(map(str, problem["loc"]))
        at = f" at {quoted(location)}" if location else ""
        raise bad_request(f"the body is wrong{at}: {message.removeprefix('Value error, ')}") from None


def _check_lengths(options: Any, limits: Limits, *, depth: int = 0) -> None:
    """Raise 400 if a list in the options is too long. This runs before any item is validated."""
    if not isinstance(options, dict):
        return
    max_items = {
        "columns": limits.list_values,
        "omit_columns": limits.list_values,
        "parameters": limits.list_values,
        "computed_ql": limits.computed_columns,
        "filters": limits.filters,
        "sort": limits.sort_terms,
        "preload": limits.includes,
        "computedColumns": limits.computed_columns,
        "customOperators": limits.filters,
    }
    for key, items in options.items():
        if key in max_items and isinstance(items, list | dict):
            if len(items) > max_items[key]:
                raise invalid_query(f"{key} may have at most {max_items[key]} items")
            if key == "preload" and items:
                if depth >= limits.relation_depth:
                    raise invalid_query(f"preload may be nested at most {limits.relation_depth} deep")
                for item in items:
                    _check_lengths(item, limits, depth=depth + 1)
