"""Describes the events that clients can receive, as AsyncAPI 2.6."""

from typing import Any

from pydantic import TypeAdapter
from starlette.requests import Request

from fastapi_maniflex.events.emit import Emit, event_type
from fastapi_maniflex.events.outbox import Outbox
from fastapi_maniflex.operations import READING, Operation
from fastapi_maniflex.realtime.viewer import Options


def document(options: Options, request: Request) -> dict[str, Any]:
    payloads = dict(options.events) | _of_models(options)
    payloads = {
        name: each
        for name, each in payloads.items()
        if options.patterns is None or options.patterns.match(name)
    }
    adapters: Any = [(name, "serialization", TypeAdapter(each or Any)) for name, each in payloads.items()]
    schemas, shared = TypeAdapter.json_schemas(adapters, ref_template="#/components/schemas/{model}")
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
        "components": {"schemas": shared.get("$defs", {})},
    }


def _of_models(options: Options) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for each in options.hub.host.registrations.values():
        if each.model is None or not each.is_included or each.operations.isdisjoint(READING):
            continue
        for emit in (rule for rule in each.extensions.write_rules if isinstance(rule, Emit)):
            target = emit._publisher._destination if isinstance(emit._publisher, Outbox) else emit._publisher
            operations = emit._operations - (set() if each.model.is_restorable else {Operation.RESTORE})
            if target is options.hub._bus:
                found |= {
                    event_type(each.model, operation): each.schemas.record for operation in sorted(operations)
                }
    return found


def _envelope(name: str, data: Any) -> dict[str, Any]:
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
