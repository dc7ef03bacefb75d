"""Describes the events that clients can receive, as AsyncAPI 2.6."""

from typing import Any

from pydantic import TypeAdapter
from starlette.requests import Request

from fastapi_maniflex.events.emit import Emit, event_type
from fastapi_maniflex.events.outbox import Outbox
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.realtime.viewer import RealtimeOptions


def asyncapi_document(options: RealtimeOptions, request: Request) -> dict[str, Any]:
    """Build the AsyncAPI document, with one channel for each event type that clients may subscribe to."""
    payloads = dict(options.events) | _model_payloads(options)
    if options.patterns is not None:
        payloads = {name: cls for name, cls in payloads.items() if options.patterns.match(name)}
    adapters: Any = [(name, "serialization", TypeAdapter(cls or Any)) for name, cls in payloads.items()]
    schemas, definitions = TypeAdapter.json_schemas(adapters, ref_template="#/components/schemas/{model}")
    for name in _model_payloads(options).keys() & payloads.keys():
        # An event leaves out encrypted fields, related rows and what the caller may not read.
        record = schemas[name, "serialization"]["$ref"].rpartition("/")[2]
        definitions["$defs"][record].pop("required", None)
    base = str(request.url.replace(query="")).rpartition("/")[0]
    protocol = request.url.scheme.replace("http", "ws")
    return {
        "asyncapi": "2.6.0",
        "info": {"title": f"{request.app.title} events", "version": request.app.version},
        "servers": {
            "ws": {"url": f"{protocol}:{base.partition(':')[2]}/ws", "protocol": protocol},
            "sse": {"url": f"{base}/sse", "protocol": request.url.scheme},
        },
        "defaultContentType": "application/json",
        "channels": {
            name: {
                "subscribe": {
                    "operationId": name,
                    "message": {"name": name, "payload": _envelope(name, schema)},
                }
            }
            for (name, _), schema in schemas.items()
        },
        "components": {"schemas": definitions.get("$defs", {})},
    }


def _model_payloads(options: RealtimeOptions) -> dict[str, Any]:
    """Return the payload type, by event type, of each event that a readable model emits to this bus."""
    payloads: dict[str, Any] = {}
    for registration in options.hub.host.registrations.values():
        model = registration.model
        if model is None or not registration.is_included or registration.operations.isdisjoint(READING):
            continue
        for emit in (rule for rule in registration.extensions.write_rules if isinstance(rule, Emit)):
            target = emit._publisher._destination if isinstance(emit._publisher, Outbox) else emit._publisher
            if target is not options.hub._bus:
                continue
            for operation in sorted(emit._operations):
                if operation is not Operation.RESTORE or model.is_restorable:
                    payloads[event_type(model, operation)] = registration.schemas.record
    return payloads


def _envelope(name: str, data: Any) -> dict[str, Any]:
    """Return the JSON schema of an event of type `name`, given the schema of its data."""
    text = {"type": "string"}
    return {
        "type": "object",
        "required": ["specversion", "id", "source", "type"],
        "properties": {
            "specversion": text | {"const": "1.0"},
            "id": text,
            "source": text,
            "type": text | {"const": name},
            "subject": text,
            "time": text | {"format": "date-time"},
            "data": data,
        },
    }
