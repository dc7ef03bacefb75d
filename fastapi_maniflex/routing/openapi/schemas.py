"""Defines the OpenAPI schemas for errors and metadata, and builds each resource's schemas on demand."""

from collections.abc import Callable
from functools import cache
from typing import Any, Literal

from pydantic import BaseModel, Field, create_model
from sqlalchemy.orm import MANYTOONE

from fastapi_maniflex._compat.pydantic_json_schema import check_stand_ins, stand_in_type
from fastapi_maniflex.model.output.openapi_models import (
    body_schema,
    key_definitions,
    optional_definition,
    record_schema,
)
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.pipeline.state.catalog import Catalog

_TRUNCATED: Any = Field(default_factory=list, description="The includes that have more rows than are shown.")

_DIRECTION: Any = Field(default_factory=str, alias="_dir", description="Present for a right-to-left locale.")

# The values of `_request`, which says what to do with a nested row.
_REQUEST = Literal["insert", "update", "upsert", "delete"]
# A primary key in a request body. A composite key is a list.
KEY_TYPE: Any = int | str | list[int | str]


# These models have no docstrings, because a docstring would appear in every app's OpenAPI document.
class ManiflexFieldError(BaseModel):
    field: str = Field(description="Empty when the fault is not one field's.")
    message: str
    index: int = Field(default_factory=int, description="In a batch, the position of the row at fault.")
    row: int = Field(default_factory=int, description="In an import, the number of the row at fault.")
    column: str | None = Field(default_factory=str, description="In an import, the header of its column.")


class ManiflexError(BaseModel):
    code: str = Field(examples=["NOT_FOUND"])
    message: str
    details: list[ManiflexFieldError] | Any = Field(default_factory=list)


class ManiflexErrorEnvelope(BaseModel):
    error: ManiflexError


class ManiflexRecordMeta(BaseModel):
    truncated: list[str] = _TRUNCATED
    direction: Literal["rtl"] = _DIRECTION


class ManiflexPageMeta(BaseModel):
    total: int = Field(default_factory=int, description="Absent with `count=false` or `cursor`.")
    page: int = Field(default_factory=int, description="Absent with `cursor`.")
    limit: int
    pages: int = Field(default_factory=int, description="Absent with `count=false` or `cursor`.")
    has_more: bool = Field(default_factory=bool, description="Present with `count=false` or `cursor`.")
    next_cursor: str = Field(default_factory=str, description="With `cursor`, except on the last page.")
    prev_cursor: str = Field(default_factory=str, description="With `cursor`, except on the first page.")
    truncated: list[str] = _TRUNCATED
    direction: Literal["rtl"] = _DIRECTION


def lazy_schema(name: str, build: Callable[[], type[BaseModel]]) -> Any:
    """Return a type that stands in for a pydantic model, which is built only if its schema is needed."""
    check_stand_ins()
    return stand_in_type(name, cache(build))


class ResourceSchemas:
    """The request and response schemas of one resource.

    Their names avoid common ones such as `HeroCreate`, because a clash would rename the app's own schemas.
    """

    def __init__(
        self,
        name: str,
        cls: type[Any],
        catalog: Callable[[], Catalog],
        schemas_of: Callable[[type[Any]], "ResourceSchemas"],
    ) -> None:
        def record_of(model: ModelSpec) -> Any:
            return schemas_of(model.cls).record

        def record() -> type[BaseModel]:
            return record_schema(catalog().resources[cls].gate, record_of)

        def one() -> type[BaseModel]:
            meta = (ManiflexRecordMeta, Field(default_factory=ManiflexRecordMeta))
            return create_model(f"{name}Envelope", data=(self.record, ...), meta=meta)

        def page() -> type[BaseModel]:
            rows = list[self.record]  # type: ignore[name-defined]
            return create_model(f"{name}PageEnvelope", data=(rows, ...), meta=(ManiflexPageMeta, ...))

        def body(suffix: str, *, creating: bool, key: Literal["needed", "optional"] | None = None) -> Any:
            def build() -> type[BaseModel]:
                resource = catalog().resources[cls]
                fields = {} if key is None else key_definitions(resource.model, required=key == "needed")
                if key == "optional":
                    fields["request"] = optional_definition(_REQUEST, alias="_request")
                for relation_name in resource.extensions.nested():
                    relation = resource.model.relations[relation_name]
                    item = schemas_of(relation.target.cls).nested
                    item = item if relation.property.direction is MANYTOONE else item | KEY_TYPE
                    rows = list[item] if relation.to_many else item  # type: ignore[valid-type]
                    fields[relation.name] = optional_definition(rows, alias=relation.public_name)
                return body_schema(resource.gate, suffix, creating=creating, more=fields)

            return lazy_schema(name, build)

        self.record = lazy_schema(name, record)
        self.create = body("CreateBody", creating=True)
        self.update = body("UpdateBody", creating=False)
        self.keyed_update = body("KeyedUpdateBody", creating=False, key="needed")
        self.nested = body("NestedBody", creating=False, key="optional")
        self.one = lazy_schema(name, one)
        self.page = lazy_schema(name, page)
