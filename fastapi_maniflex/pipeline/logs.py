"""Adds a request's ids to its log records."""

import logging
import re
import sys
from collections.abc import MutableMapping
from typing import Any

from starlette.requests import HTTPConnection

logger = logging.getLogger("fastapi_maniflex")

REQUEST_ID_KEY = "maniflex.request_id"
PRINCIPAL_KEY = "maniflex.principal"

_TRACEPARENT = re.compile(r"(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-[0-9a-f]{16}-[0-9a-f]{2}(-.*)?")


class RequestLogger(logging.LoggerAdapter[logging.Logger]):
    """Adds `request_id`, `trace_id` and `service` to each record."""

    def __init__(self, request: HTTPConnection, service: str | None) -> None:
        request_id = request.scope.get(REQUEST_ID_KEY)
        super().__init__(
            logger, {"request_id": request_id, "trace_id": trace_id(request), "service": service}
        )

    def process(self, msg: Any, kwargs: MutableMapping[str, Any]) -> tuple[Any, MutableMapping[str, Any]]:
        # The base class would drop the caller's own `extra`.
        return msg, {**kwargs, "extra": {**(self.extra or {}), **(kwargs.get("extra") or {})}}


def trace_id(request: HTTPConnection) -> str | None:
    """Return the trace id of the current OpenTelemetry span, or else of the W3C `traceparent` header."""
    tracing = sys.modules.get("opentelemetry.trace")
    if tracing and (span := tracing.get_current_span().get_span_context()).is_valid:
        return f"{span.trace_id:032x}"
    found = _TRACEPARENT.fullmatch(request.headers.get("traceparent", ""))
    return found[1] if found else None
