"""What each tool gives back. A client refuses a result that does not fit, so a schema must always hold."""

from collections.abc import Collection
from typing import Any

from fastapi_maniflex.mcp.permissions import Right
from fastapi_maniflex.mcp.schemas import Schema, generated, object_of, resolved, rewritten, standing_alone
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.routing.registration import RegistrationHost

DONE = {"ok": True}

# They hold for what a client writes. A stored row may be older than they are.
_BOUNDS = (
    *("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf"),
    *("minLength", "maxLength", "pattern", "minItems", "maxItems", "minProperties", "maxProperties"),
)
_ETAG = {"type": "string", "description": "Pass it to a write, to have that refused if the row has changed."}


class Outputs:
    def __init__(self, host: RegistrationHost, tools: Collection[Tool]) -> None:
        records = {each.model: host.schemas_of(cls).record for cls, each in host.catalog().resources.items()}
        replies = [reply for tool in tools if (reply := _reply_of(tool)) is not None]
        self._schemas, definitions = generated([*replies, *records.values()], "serialization")
        self._definitions = {name: rewritten(each, _unbounded) for name, each in definitions.items()}
        self._records: dict[ModelSpec, Schema] = {}
        for model, record in records.items():
            reference = self._schemas[record]["$ref"]
            whole = self._records[model] = _as_shown(model, self._definitions[reference])
            # Or each tool would carry the schema of every model that a chain of relations leads to.
            self._definitions[reference] = _without(whole, model.public_relations)

    def schema(self, tool: Tool, right: Right) -> Schema | None:
        """None for an action that makes its own response."""
        if is_bodiless(tool):
            return object_of({"ok": {"type": "boolean", "const": True}}, DONE)
        if (reply := _reply_of(tool)) is None:
            return None
        properties = dict(resolved(self._schemas[reply], self._definitions)["properties"])
        if tool.served.action is None:
            offered = right.relations if tool.operation in READING else ()
            left_out = {*right.concealed, *(tool.model.public_relations.keys() - offered)}
            record = _without(self._records[tool.model], left_out)
            is_list = tool.operation is Operation.LIST
            properties["data"] = {"type": "array", "items": record} if is_list else record
        if tool.model.has_etag and tool.operation is not Operation.LIST:
            properties["etag"] = _ETAG
        whole = {"type": "object", "properties": {"meta": {"type": "object"}} | properties}
        return standing_alone(whole | {"required": ["data"]}, self._definitions)


def is_bodiless(tool: Tool) -> bool:
    action = tool.served.action
    return action.status_code == 204 if action else tool.operation is Operation.DELETE


def _reply_of(tool: Tool) -> Any:
    if action := tool.served.action:
        return action.response_model
    schemas = tool.registration.schemas
    return schemas.page if tool.operation is Operation.LIST else schemas.one


def _unbounded(schema: Schema) -> Schema:
    return {keyword: value for keyword, value in schema.items() if keyword not in _BOUNDS}


def _as_shown(model: ModelSpec, record: Schema) -> Schema:
    """No field is required, since `select` and the field rules leave some out."""
    properties = record.get("properties", {})
    if model.cls.__pydantic_decorators__.model_serializers:
        retyped = properties.keys() - model.public_relations.keys()
    else:
        retyped = {model.fields[name].public_name for name in model.transforms}
    # The app's function decides their type.
    return {
        "type": "object",
        "properties": {name: {} if name in retyped else schema for name, schema in properties.items()},
    }


def _without(record: Schema, names: Collection[str]) -> Schema:
    return record | {
        "properties": {key: each for key, each in record["properties"].items() if key not in names}
    }
