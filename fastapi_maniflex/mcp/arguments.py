"""A tool's arguments, and where in a request each one goes."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

from fastapi.openapi.utils import get_openapi
from fastapi.routing import APIRoute

from fastapi_maniflex.mcp.schemas import Schema, generated, object_of, resolved, standing_alone
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.routing.openapi.parameters import text_schema

PATH_PARAMETER = re.compile(r"\{(\w+)(?::\w+)?\}")

_HEADERS = {"If-Match": "etag", "Idempotency-Key": "idempotency_key"}


@dataclass(frozen=True, slots=True)
class Argument:
    place: Literal["key", "path", "query", "header", "field", "body"]
    # What the request calls it.
    name: str
    schema: Schema
    required: bool = False
    # For one that has a structure: gives the query's parameters for a value.
    alias_generator: Callable[[Any], list[tuple[str, str]]] | None = None


@dataclass(frozen=True, slots=True)
class Signature:
    arguments: dict[str, Argument]
    definitions: dict[str, Schema]
    # Whether an empty object is sent when no field is given.
    needs_body: bool

    def schema(self, barred: Collection[str]) -> Schema:
        shown = {
            name: each
            for name, each in self.arguments.items()
            if each.place != "field" or each.name not in barred
        }
        required = (name for name, each in shown.items() if each.required)
        whole = object_of({name: each.schema for name, each in shown.items()}, required)
        return standing_alone(whole, self.definitions)

    def adding(self, more: Collection[Argument]) -> "Signature":
        """An argument whose name is taken, as by a field called `locale`, gets an underscore before it."""
        arguments = dict(self.arguments)
        for each in more:
            name = _HEADERS[each.name] if each.place == "header" else each.name
            while name in arguments:
                name = f"_{name}"
            arguments[name] = each
        return replace(self, arguments=arguments)


def signatures_of(tools: Collection[Tool]) -> dict[Tool, Signature]:
    """Without the arguments that shape a read, which depend on the caller."""
    bodies = {
        tool: getattr(tool.registration.schemas, tool.operation.value)
        for tool in tools
        if tool.operation in WITH_BODY
    }
    schemas, definitions = generated(bodies.values(), "validation")
    return {tool: _signature(tool, schemas.get(bodies.get(tool)), definitions) for tool in tools}


def _signature(tool: Tool, row: Schema | None, shared: dict[str, Schema]) -> Signature:
    declared, own = _declared(tool)
    definitions, parameters = shared | own, declared.get("parameters", ())
    key = [Argument("key", field.public_name, text_schema(field), required=True) for field in tool.key]
    body, needs_body = [], row is not None
    if row is not None:
        body = _fields(resolved(row, definitions))
        unlisted = tool.resource.extensions.extra_keys - {each.name for each in body}
        body += [Argument("field", name, {}) for name in sorted(unlisted)]
    elif tool.operation is Operation.ACTION and "requestBody" in declared:
        (content, *_) = declared["requestBody"]["content"].values()
        is_required = declared["requestBody"].get("required", False)
        whole = resolved(content["schema"], definitions)
        # Its keys are arguments of their own, unless it may have others, or is no object.
        if whole.get("properties") and not whole.get("additionalProperties"):
            body, needs_body = _fields(whole), is_required
        else:
            body = [Argument("body", "body", content["schema"], is_required)]
    typed = {each["name"]: described(each) for each in parameters if each["in"] == "path"}
    path = [
        Argument("path", name, typed.get(name, {"type": "string"}), required=True)
        for name in PATH_PARAMETER.findall(tool.served.address.suffix)
    ]
    query = [
        Argument("query", each["name"], described(each), each.get("required", False))
        for each in parameters
        if each["in"] == "query"
    ]
    return Signature({}, definitions, needs_body).adding([*key, *path, *body, *query, *_headers(tool)])


def _declared(tool: Tool) -> tuple[dict[str, Any], dict[str, Schema]]:
    """What FastAPI says of the parameters of the app's own code: handler, hooks and dependencies."""
    # A route of its own, since the real one may be kept out of OpenAPI, which has no body for a GET.
    route = APIRoute(
        tool.route.path, tool.endpoint.function, methods=["POST"], dependencies=tool.route.dependencies
    )
    document = get_openapi(title="-", version="-", routes=[route])
    schemas = document.get("components", {}).get("schemas", {})
    definitions = {f"#/components/schemas/{name}": schema for name, schema in schemas.items()}
    return document["paths"][route.path_format]["post"], definitions


def described(parameter: dict[str, Any]) -> Schema:
    return {**parameter["schema"], **{key: parameter[key] for key in parameter.keys() & {"description"}}}


def _fields(body: Schema) -> list[Argument]:
    required = body.get("required", ())
    return [Argument("field", name, each, name in required) for name, each in body["properties"].items()]


def _headers(tool: Tool) -> Iterator[Argument]:
    read = {name: text for insert in tool.endpoint.feature_stages for name, text in insert.headers.items()}
    for name in _HEADERS:
        if name in read:
            yield Argument("header", name, {"type": "string", "description": read[name]})
