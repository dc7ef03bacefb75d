"""Adds pydantic models to an OpenAPI document, without building them until the document is generated."""

from collections.abc import Callable
from types import GenericAlias
from typing import Annotated, Any

from pydantic import BaseModel, GetCoreSchemaHandler, GetPydanticSchema, TypeAdapter
from pydantic_core import CoreSchema

from fastapi_maniflex._compat.checks import startup_check


def stand_in_type(name: str, model: Callable[[], type[BaseModel]]) -> Any:
    """Return a type that accepts any value, and is documented as a reference to a model.

    `model` is called only when a JSON schema is generated.
    """
    return _documented_by(name, lambda handler: _json_schema_of(model(), handler))


def stand_in_annotation(name: str, annotation: Callable[[], Any]) -> Any:
    """Return a type that accepts any value, and is documented as the annotation that a function returns."""

    def json_schema(handler: Any) -> Any:
        return handler.generate_json_schema.generate_inner(TypeAdapter(annotation()).core_schema)

    return _documented_by(name, json_schema)


def _documented_by(name: str, json_schema: Callable[[Any], Any]) -> Any:
    # As an annotation, the hook may return a reference. Pydantic inlines what a class's own hook returns.
    documented = GetPydanticSchema(get_pydantic_json_schema=lambda _, handler: json_schema(handler))

    def core_schema(cls: type, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return handler.generate_schema(Annotated[Any, documented])

    return type(name, (), {"__get_pydantic_core_schema__": classmethod(core_schema)})


def _json_schema_of(model: type[BaseModel], handler: Any) -> Any:
    """Add a model to the document that pydantic is generating, and return a reference to it.

    The public handler can only generate a model at once, and does not expose the document's definitions.
    """
    generator = handler.generate_json_schema
    schema: Any = model.__pydantic_core_schema__
    core = schema["schema"] if schema["type"] == "definitions" else schema
    reference = core.get("ref") or core["schema_ref"]
    # Generating each model at its first mention would recurse as deep as the chain of relations is long.
    queue = vars(generator).setdefault("_maniflex_queue", [])
    seen = vars(generator).setdefault("_maniflex_seen", set())
    name, pointer = generator.get_cache_defs_ref_schema(reference)
    if name not in seen:
        seen.add(name)
        queue.append((name, schema))
        is_outermost = len(queue) == 1
        while is_outermost and queue:
            generator.definitions.pop(queue[0][0], None)
            generator.generate_inner(queue[0][1])
            del queue[0]
    # Pydantic follows every reference that it is given, so a model that is still queued needs a placeholder.
    generator.definitions.setdefault(name, {})
    return pointer


@startup_check("pydantic", "generate the OpenAPI schemas of models")
def check_stand_ins() -> bool:
    inner = stand_in_type("Inner", lambda: Inner)

    class Inner(BaseModel):
        number: int

    class Outer(BaseModel):
        part: inner  # type: ignore[valid-type]

    outers: Any = GenericAlias(list, stand_in_type("Outer", lambda: Outer))
    schema = TypeAdapter(outers).json_schema()
    definitions = schema["$defs"]
    return bool(
        schema["items"] == {"$ref": "#/$defs/Outer"}
        and definitions["Outer"]["properties"]["part"]["$ref"] == "#/$defs/Inner"
        and definitions["Inner"]["required"] == ["number"]
    )
