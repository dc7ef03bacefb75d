"""Applies the classes of `Schemas` and `RouteOptions` to their models at start-up, and checks them."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from pydantic import BaseModel

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.input.body_schema import BodySchema
from fastapi_maniflex.model.output.response_schemas import limit_output, match_schema, offer_relations
from fastapi_maniflex.model.spec import ModelSpec, ResponseSchema
from fastapi_maniflex.model.types.annotations import is_subclass
from fastapi_maniflex.model.types.app_classes import with_optional_fields
from fastapi_maniflex.model.types.forward_references import complete_class
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.extensions import ResourceExtensions
from fastapi_maniflex.query.paging import STANDARD_PAGING, Paging
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import ROUTES


@contextmanager
def _collecting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except ConfigurationError as error:
        problems += error.problems


def apply_response_classes(registrations: Collection[Registration], problems: list[str]) -> None:
    """Limit each model to its `read` class, and match the classes of its routes. Add to `problems`."""
    described = [(each, each.model) for each in registrations if each.model is not None]
    for _, model in described:
        model.response_schemas = []
    for registration, model in described:
        with _collecting(problems):
            if (read_class := registration.app_classes.get("read", model.cls)) is not model.cls:
                read = match_schema(model, read_class)
                limit_output(model, read)
                offer_relations(model, read)
    for registration, model in described:
        schemas = registration.extensions.response_schemas = {}
        for operation in ROUTES:
            cls = registration.response_class(operation)
            if cls is not None and cls not in (model.cls, registration.app_classes.get("read")):
                with _collecting(problems):
                    schemas[operation] = match_schema(model, cls)
                    offer_relations(model, schemas[operation])
    for registration, _ in described:
        problems += _page_problems(registration)
    for _, model in described:
        problems += [
            problem for schema in model.response_schemas for problem in _wider_than_read(model, schema)
        ]


def _page_problems(registration: Registration) -> Iterator[str]:
    page = registration.extensions.page
    rows = registration.response_class(Operation.LIST)
    if (
        page is not None
        and rows is not None
        and is_subclass(page.row_type, BaseModel)
        and page.row_type is not rows
    ):
        yield (
            f"{registration.name}: {page.cls.__name__} holds {page.row_type.__name__}, "
            f"and the list has {rows.__name__}. Use one class"
        )


def _wider_than_read(model: ModelSpec, schema: ResponseSchema) -> Iterator[str]:
    if (read := model.read_schema) is None:
        return
    derived = {*model.fields, *model.expressions, *model.computed_functions}
    for name in sorted(derived.intersection(schema.keys) - read.keys.keys()):
        yield (
            f"{schema.cls.__name__} shows {model.name}.{name}, which its read class {read.cls.__name__} "
            "does not. Add it there, or leave it out"
        )


def body_schemas(registration: Registration, model: ModelSpec, problems: list[str]) -> dict[str, Any]:
    """Return the `create` and `update` arguments for a model's write gate. Add to `problems`."""
    schemas = {}
    classes = {role: registration.app_classes.get(role) for role in ("create", "update")}
    with _collecting(problems):
        if classes["update"] is None and classes["create"] not in (None, model.cls):
            create = registration.app_classes["create"]
            complete_class(create)
            classes["update"] = with_optional_fields(create, f"{model.name}UpdateBody")
        for role, cls in classes.items():
            if cls is not None and cls is not model.cls:
                schemas[role] = BodySchema(
                    model,
                    cls,
                    registration.extensions.nested(),
                    is_derived=role not in registration.app_classes,
                )
    return schemas


def paging_of(model: ModelSpec, extensions: ResourceExtensions) -> Paging:
    """Return the paging parameters that suit a model's style and the fields of its page class."""
    wire = extensions.wire
    if extensions.page is None and not (wire.offset_param or wire.is_typed):
        return STANDARD_PAGING
    if extensions.page is None:
        return Paging(offset_param=wire.offset_param, count=True if wire.is_typed else None)
    fields = extensions.page.filled
    offset_param = wire.offset_param
    if offset_param is None and "page" not in fields:
        offset_param = next((name for name in ("skip", "offset") if name in fields), None)
    has_cursor = "next_cursor" in fields and bool(model.cursor_order)
    return Paging(
        size_param="size" if "size" in fields and "limit" not in fields else "limit",
        offset_param=offset_param,
        count=any(name in fields for name in ("count", "total", "pages")),
        allows_cursor=has_cursor,
        prefers_cursor=has_cursor,
    )
