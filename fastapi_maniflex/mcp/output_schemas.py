"""The JSON schema of each tool's result.

A client rejects a result that does not match, so a schema must hold for every possible result.
"""

from collections.abc import Collection
from typing import Any

from fastapi_maniflex._compat.pydantic import decorators_of
from fastapi_maniflex.mcp.permissions import ToolPermission
from fastapi_maniflex.mcp.schemas import (
    Schema,
    generate_schemas,
    map_schema,
    object_schema,
    resolve_ref,
    with_definitions,
)
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.routing.registration import RegistrationHost

OK_RESULT = {"ok": True}

# Constraints that are dropped from output schemas. They apply to writes, and a stored row may predate them.
_BOUNDS = (
    *("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf"),
    *("minLength", "maxLength", "pattern", "minItems", "maxItems", "minProperties", "maxProperties"),
)
_ETAG = {"type": "string", "description": "Pass it to a write, to have that refused if the row has changed."}


class OutputSchemas:
    """Builds the output schemas of an app's tools."""

    def __init__(self, host: RegistrationHost, tools: Collection[Tool]) -> None:
        resources = host.catalog().resources
        records = {resource.model: host.schemas_of(cls).record for cls, resource in resources.items()}
        response_models = [cls for tool in tools if (cls := _response_model(tool)) is not None]
        self._schemas, definitions = generate_schemas([*response_models, *records.values()], "serialization")
        self._definitions = {
            name: map_schema(schema, _without_bounds) for name, schema in definitions.items()
        }
        if host.catalog().has_fixed_responses:
            # Unlike a route, a tool takes `select`, and shows a nested class's relations only on request.
            self._definitions = {name: _without_required(each) for name, each in self._definitions.items()}
        self._records: dict[ModelSpec, Schema] = {}
        for model, record in records.items():
            reference = self._schemas[record]["$ref"]
            record_schema = self._records[model] = _loosen_record(model, self._definitions[reference])
            # Drop nested relations, or each tool would carry the schema of every model that they lead to.
            self._definitions[reference] = _without_properties(record_schema, model.public_relations)

    def schema(self, tool: Tool, permission: ToolPermission) -> Schema | None:
        """Return a tool's output schema for a caller, or None for an action that builds its own response."""
        if is_bodiless(tool):
            return object_schema({"ok": {"type": "boolean", "const": True}}, OK_RESULT)
        if (response_model := _response_model(tool)) is None:
            return None
        properties = dict(resolve_ref(self._schemas[response_model], self._definitions)["properties"])
        if tool.route_key.action is None:
            includable = permission.relations if tool.operation in READING else ()
            omitted = {*permission.concealed, *(tool.model.public_relations.keys() - includable)}
            record = _without_properties(self._records[tool.model], omitted)
            is_list = tool.operation is Operation.LIST
            properties["data"] = {"type": "array", "items": record} if is_list else record
        if tool.model.has_etag and tool.operation is not Operation.LIST:
            properties["etag"] = _ETAG
        envelope = {"type": "object", "properties": {"meta": {"type": "object"}} | properties}
        return with_definitions(envelope | {"required": ["data"]}, self._definitions)


def is_bodiless(tool: Tool) -> bool:
    """Return whether the tool's route responds with no body."""
    action = tool.route_key.action
    return action.status_code == 204 if action else tool.operation is Operation.DELETE


def _response_model(tool: Tool) -> Any:
    if action := tool.route_key.action:
        return action.response_model
    schemas = tool.registration.schemas
    return schemas.page if tool.operation is Operation.LIST else schemas.one


def _without_bounds(schema: Schema) -> Schema:
    return {keyword: value for keyword, value in schema.items() if keyword not in _BOUNDS}


def _without_required(schema: Schema) -> Schema:
    return {keyword: value for keyword, value in schema.items() if keyword != "required"}


def _loosen_record(model: ModelSpec, record: Schema) -> Schema:
    """Loosen a record's schema to match what a response can contain.

    No field is required, because `select` and the field rules leave some out.
    """
    properties = record.get("properties", {})
    if decorators_of(model.pydantic_class).model_serializers:
        retyped = properties.keys() - model.public_relations.keys()
    else:
        retyped = {model.fields[name].public_name for name in model.transforms}
    # A serializer or a transform decides the type of these fields, so they accept any value.
    return {
        "type": "object",
        "properties": {name: {} if name in retyped else schema for name, schema in properties.items()},
    }


def _without_properties(record: Schema, names: Collection[str]) -> Schema:
    return record | {
        "properties": {key: schema for key, schema in record["properties"].items() if key not in names}
    }
