"""Adds pydantic models to an OpenAPI document, without building them until the document is generated."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel
from pydantic_core import CoreSchema, core_schema


def stand_in_schema(model: Callable[[], type[BaseModel]]) -> CoreSchema:
    """Return a core schema that accepts any value, and is documented as a reference to a model.

    `model` is called only when a JSON schema is generated.
    """
    functions = [lambda _, handler: _json_schema_of(model(), handler)]
    return core_schema.any_schema(metadata={"pydantic_js_annotation_functions": functions})


def _json_schema_of(model: type[BaseModel], handler: Any) -> Any:
    """Add a model to the document that pydantic is generating, and return a reference to it."""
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
