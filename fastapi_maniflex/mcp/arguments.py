"""A tool's arguments, and where in a request each one goes."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

from fastapi.openapi.utils import get_openapi
from fastapi.routing import APIRoute

from fastapi_maniflex.mcp.schemas import (
    Schema,
    generate_schemas,
    object_schema,
    resolve_ref,
    with_definitions,
)
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.routing.openapi.parameters import text_schema

PATH_PARAMETER = re.compile(r"\{(\w+)(?::\w+)?\}")

_HEADERS = {"If-Match": "etag", "Idempotency-Key": "idempotency_key"}


@dataclass(frozen=True, slots=True)
class Argument:
    """One argument of a tool, and the part of the request that it goes into."""

    location: Literal["key", "path", "query", "header", "field", "body"]
    # The name in the request, which may differ from the name in the tool's signature.
    name: str
    schema: Schema
    required: bool = False
    # Converts the value of a structured argument, such as `filter`, to query parameters.
    to_query: Callable[[Any], list[tuple[str, str]]] | None = None


@dataclass(frozen=True, slots=True)
class Signature:
    """A tool's arguments by name, and the definitions that their schemas refer to."""

    arguments: dict[str, Argument]
    definitions: dict[str, Schema]
    # Whether an empty object is sent when no field is given.
    needs_body: bool

    def schema(self, barred: Collection[str]) -> Schema:
        """Return the tool's input schema, without the fields that the caller may not write."""
        shown = {
            name: argument
            for name, argument in self.arguments.items()
            if argument.location != "field" or argument.name not in barred
        }
        required = (name for name, argument in shown.items() if argument.required)
        schema = object_schema({name: argument.schema for name, argument in shown.items()}, required)
        return with_definitions(schema, self.definitions)

    def with_arguments(self, additions: Collection[Argument]) -> "Signature":
        """Return a copy with more arguments.

        An argument whose name is taken, as by a field called `locale`, gets a leading underscore.
        """
        arguments = dict(self.arguments)
        for argument in additions:
            name = _HEADERS[argument.name] if argument.location == "header" else argument.name
            while name in arguments:
                name = f"_{name}"
            arguments[name] = argument
        return replace(self, arguments=arguments)


def signatures_of(tools: Collection[Tool]) -> dict[Tool, Signature]:
    """Return each tool's signature, without the query arguments that depend on the caller."""
    bodies = {
        tool: getattr(tool.registration.schemas, tool.operation.value)
        for tool in tools
        if tool.operation in WITH_BODY
    }
    schemas, definitions = generate_schemas(bodies.values(), "validation")
    return {tool: _signature(tool, schemas.get(bodies.get(tool)), definitions) for tool in tools}


def _signature(tool: Tool, row_schema: Schema | None, shared_definitions: dict[str, Schema]) -> Signature:
    """Build one tool's signature. `row_schema` is the body of a create or an update."""
    declared, route_definitions = _openapi_operation(tool)
    definitions = shared_definitions | route_definitions
    parameters = declared.get("parameters", ())
    key = [Argument("key", field.public_name, text_schema(field), required=True) for field in tool.key]
    body = []
    needs_body = row_schema is not None
    if row_schema is not None:
        body = _field_arguments(resolve_ref(row_schema, definitions))
        unlisted = tool.resource.extensions.extra_keys - {argument.name for argument in body}
        body += [Argument("field", name, {}) for name in sorted(unlisted)]
    elif tool.operation is Operation.ACTION and "requestBody" in declared:
        (content, *_) = declared["requestBody"]["content"].values()
        is_required = declared["requestBody"].get("required", False)
        body_schema = resolve_ref(content["schema"], definitions)
        # Each property of the body becomes an argument, unless the body is not an object or allows others.
        if body_schema.get("properties") and not body_schema.get("additionalProperties"):
            body = _field_arguments(body_schema)
            needs_body = is_required
        else:
            body = [Argument("body", "body", content["schema"], is_required)]
    path_schemas = {
        parameter["name"]: parameter_schema(parameter)
        for parameter in parameters
        if parameter["in"] == "path"
    }
    path = [
        Argument("path", name, path_schemas.get(name, {"type": "string"}), required=True)
        for name in PATH_PARAMETER.findall(tool.route_key.address.suffix)
    ]
    query = [
        Argument("query", parameter["name"], parameter_schema(parameter), parameter.get("required", False))
        for parameter in parameters
        if parameter["in"] == "query"
    ]
    arguments = [*key, *path, *body, *query, *_header_arguments(tool)]
    return Signature({}, definitions, needs_body).with_arguments(arguments)


def _openapi_operation(tool: Tool) -> tuple[dict[str, Any], dict[str, Schema]]:
    """Return the OpenAPI operation for the route's handler, hooks and dependencies, and its definitions."""
    # Use a temporary POST route: the real one may be hidden from OpenAPI, which also omits a GET's body.
    route = APIRoute(
        tool.route.path, tool.endpoint.function, methods=["POST"], dependencies=tool.route.dependencies
    )
    document = get_openapi(title="-", version="-", routes=[route])
    schemas = document.get("components", {}).get("schemas", {})
    definitions = {f"#/components/schemas/{name}": schema for name, schema in schemas.items()}
    return document["paths"][route.path_format]["post"], definitions


def parameter_schema(parameter: dict[str, Any]) -> Schema:
    """Return an OpenAPI parameter's schema, with the parameter's description added."""
    return {**parameter["schema"], **{key: parameter[key] for key in parameter.keys() & {"description"}}}


def _field_arguments(body: Schema) -> list[Argument]:
    required = body.get("required", ())
    return [Argument("field", name, schema, name in required) for name, schema in body["properties"].items()]


def _header_arguments(tool: Tool) -> Iterator[Argument]:
    """Yield an argument for each supported header that a feature of the route reads."""
    stages = tool.endpoint.feature_stages
    descriptions = {name: text for stage in stages for name, text in stage.headers.items()}
    for name in _HEADERS:
        if name in descriptions:
            yield Argument("header", name, {"type": "string", "description": descriptions[name]})
