"""Defines the OpenAPI schemas for errors and metadata, and builds each resource's schemas on demand."""

import re
from collections.abc import Callable, Collection, Mapping
from functools import cache, partial, reduce
from operator import or_
from types import GenericAlias
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, Field, create_model
from sqlalchemy.orm import MANYTOONE

from fastapi_maniflex._compat.pydantic import is_excluded_conditionally
from fastapi_maniflex._compat.pydantic_json_schema import check_stand_ins, stand_in_annotation, stand_in_type
from fastapi_maniflex.model.output.openapi_models import (
    body_schema,
    key_definitions,
    optional_definition,
    record_schema,
)
from fastapi_maniflex.model.output.page_schema import PageSchema
from fastapi_maniflex.model.spec import LINK_KEY, ResourceId, Sources
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource
from fastapi_maniflex.pipeline.state.extensions import ResourceExtensions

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
    estimated: bool = Field(default_factory=bool, description="Present if `total` is an estimate.")
    page: int = Field(default_factory=int, description="Absent with `cursor`.")
    limit: int
    pages: int = Field(default_factory=int, description="Absent with `count=false` or `cursor`.")
    has_more: bool = Field(default_factory=bool, description="Present with `count=false` or `cursor`.")
    next_cursor: str = Field(default_factory=str, description="With `cursor`, except on the last page.")
    prev_cursor: str = Field(default_factory=str, description="With `cursor`, except on the first page.")
    truncated: list[str] = _TRUNCATED
    direction: Literal["rtl"] = _DIRECTION


@cache
def _page_meta(offset_param: str | None, is_counted: bool) -> type[BaseModel]:
    """Return the schema of a list's `meta`, for a style that pages by offset or always has the total."""
    if not (offset_param or is_counted):
        return ManiflexPageMeta
    fields: dict[str, Any] = {
        name: (info.annotation, info) for name, info in ManiflexPageMeta.model_fields.items()
    }
    name = "PageMeta"
    if offset_param:
        del fields["page"], fields["pages"]
        fields["offset"] = (
            int,
            Field(default_factory=int, alias=offset_param, description="Absent with `cursor`."),
        )
        name = re.sub(r"[\W_]", "", offset_param.title()) + name
    if is_counted:
        fields["total"] = (int, ...)
        name = "Counted" + name
    return create_model(f"Maniflex{name}", **fields)


def lazy_schema(name: str, build: Callable[[], type[BaseModel]]) -> Any:
    """Return a type that stands in for a pydantic model, which is built only if its schema is needed."""
    check_stand_ins()
    built = cache(build)
    stand_in = stand_in_type(name, built)
    stand_in.build = built
    return stand_in


def without_envelope(envelope: Any) -> Any:
    """Return a type that is documented as the `data` of an envelope, given as a model or its stand-in."""

    def data() -> Any:
        model = envelope if issubclass(envelope, BaseModel) else envelope.build()
        return model.model_fields["data"].annotation

    return stand_in_annotation(envelope.__name__, data)


class ResourceSchemas:
    """The request and response schemas of one resource: the app's own classes, or else generated ones.

    The generated names avoid common ones such as `HeroCreate`, because a clash would rename the app's own.
    """

    def __init__(
        self,
        name: str,
        resource_id: ResourceId,
        app_classes: Mapping[str, type[BaseModel]],
        catalog: Callable[[], Catalog],
        schemas_of: Callable[[ResourceId], "ResourceSchemas"],
    ) -> None:
        self._name = name
        self._resource_id = resource_id
        self._catalog = catalog
        self._app_classes = app_classes
        self._schemas_of = schemas_of
        self._variants: dict[Any, Any] = {}
        self.record = lazy_schema(name, self._record)
        self.create = self._lazy(self._body, "CreateBody", "create")
        self.update = self._lazy(self._body, "UpdateBody", "update")
        self.keyed_update = self._lazy(self._body, "KeyedUpdateBody", "update", "needed")
        self.nested = self._lazy(self._body, "NestedBody", "nested", "optional")
        # The standard envelopes.
        self.one = self.envelope_of(None)
        self.page = self.page_envelope_of(None, ManiflexPageMeta)

    def create_without(self, fields: frozenset[str]) -> Any:
        """Return the body of a create whose path gives some of the fields."""
        if not fields or "create" in self._app_classes:
            return self.create
        suffix = "".join(name.title().replace("_", "") for name in sorted(fields))
        return self._lazy(self._body, f"CreateBodyWithout{suffix}", "create", None, fields)

    def response(
        self, operation: Operation, row_class: type[BaseModel] | None, extensions: ResourceExtensions
    ) -> Any:
        """Return the type of an operation's response. `row_class` is the app's class for its rows, if any."""
        if row_class is self._app_classes.get("read"):
            row_class = None
        wire = extensions.wire
        if operation is not Operation.LIST:
            return self.envelope_of(row_class) if wire.has_envelope else self._row(row_class)
        if extensions.page is not None:
            return self._lazy(self._app_page, extensions.page, row_class)
        if wire.has_envelope:
            return self.page_envelope_of(row_class, _page_meta(wire.offset_param, wire.is_typed))
        return GenericAlias(list, self._row(row_class))

    def envelope_of(self, row_class: type[BaseModel] | None) -> Any:
        return self._lazy(self._envelope, row_class)

    def page_envelope_of(self, row_class: type[BaseModel] | None, meta: type[BaseModel]) -> Any:
        return self._lazy(self._page_envelope, row_class, meta)

    def _resource(self) -> CompiledResource:
        return self._catalog().resources[self._resource_id]

    def _lazy(self, build: Callable[..., type[BaseModel]], *arguments: Any) -> Any:
        """Return the one stand-in for what a function builds from these arguments."""
        key = (build, *arguments)
        if key not in self._variants:
            self._variants[key] = lazy_schema(self._name, partial(build, *arguments))
        return self._variants[key]

    def _row(self, row_class: type[BaseModel] | None) -> Any:
        return self.record if row_class is None else self._lazy(self._completed, row_class)

    def _completed(self, cls: type[BaseModel]) -> type[BaseModel]:
        # Compiling the catalog resolves the forward references of the app's classes.
        self._resource()
        return cls

    def _record(self) -> type[BaseModel]:
        resource = self._resource()
        if "read" in self._app_classes:
            return self._app_classes["read"]
        optional = _withheld_keys(resource) if resource.extensions.wire.is_typed else None
        return record_schema(
            resource.gate, lambda model: self._schemas_of(model.resource_id).record, optional
        )

    def _envelope(self, row_class: type[BaseModel] | None) -> type[BaseModel]:
        meta = (ManiflexRecordMeta, Field(default_factory=ManiflexRecordMeta))
        name = self._name if row_class is None else row_class.__name__
        return create_model(f"{name}Envelope", data=(self._row(row_class), ...), meta=meta)

    def _page_envelope(self, row_class: type[BaseModel] | None, meta: type[BaseModel]) -> type[BaseModel]:
        rows: Any = GenericAlias(list, self._row(row_class))
        return create_model(f"{self._name}PageEnvelope", data=(rows, ...), meta=(meta, ...))

    def _app_page(self, page: PageSchema, row_class: type[BaseModel] | None) -> type[BaseModel]:
        row = self._row(row_class).build()
        generic: Any = page.cls
        return generic[row] if isinstance(page.row_type, TypeVar) else page.cls

    def _body(
        self,
        suffix: str,
        role: str,
        key: Literal["needed", "optional"] | None = None,
        left_out: Collection[str] = (),
    ) -> type[BaseModel]:
        """Build a request body. A nested row's `role` is "nested", since it may be a create or an update."""
        resource = self._resource()
        gate = resource.gate
        more = {} if key is None else key_definitions(resource.model, required=key == "needed")
        if key == "optional":
            more["request"] = optional_definition(_REQUEST, alias="_request")
            if links := [self._schemas_of(link.resource_id).update for link in resource.model.link_models]:
                more["maniflex_link"] = optional_definition(reduce(or_, links), alias=LINK_KEY)
        for relation_name in resource.extensions.nested():
            relation = resource.model.relations[relation_name]
            item = self._schemas_of(relation.target.resource_id).nested
            item = item if relation.property.direction is MANYTOONE else item | KEY_TYPE
            rows = GenericAlias(list, item) if relation.to_many else item
            more[relation.name] = optional_definition(rows, alias=relation.public_name)
        operation = Operation.CREATE if role == "create" else Operation.UPDATE
        schema = None if role == "nested" else gate.schema(operation)
        if (cls := schema.cls if schema else self._app_classes.get(role)) is not None:
            more = {name: each for name, each in more.items() if name not in cls.model_fields}
            if not more:
                return cls
            if cls is not resource.model.cls:
                return create_model(self._name + suffix, __base__=cls, **more)
        creating = role == "create"
        fields = gate.writable | gate.inputs if role == "nested" else gate.body_fields(operation)
        fields = {name: field for name, field in fields.items() if name not in left_out}
        is_typed = resource.extensions.wire.is_typed
        return body_schema(gate, suffix, fields, creating=creating, more=more, is_typed=is_typed)


def _withheld_keys(resource: CompiledResource) -> set[str]:
    """Return the JSON keys of the fields that not every caller gets."""
    model = resource.model
    keys = {name: field.public_name for name, field in (model.fields | model.expressions).items()}
    keys |= model.computed_names()
    names = set(resource.access.readable_by)
    for name, field in model.expressions.items():
        # An expression is left out for a caller who may not read all that it reads.
        sources = field.sources or Sources()
        if sources.models or any(read.name in names for _, read in sources.fields):
            names.add(name)
    names.update(name for name, field in model.fields.items() if is_excluded_conditionally(field.info))
    companions = {key for key, field in model.companions().items() if field.name in names}
    return {keys[name] for name in names if name in keys} | companions
