"""Records how each request ended, failures too."""

import logging
from typing import Any
from urllib.parse import quote
from weakref import WeakKeyDictionary

from starlette.requests import HTTPConnection

from fastapi_maniflex.errors import requires_extra
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY, trace_id
from fastapi_maniflex.pipeline.state.extensions import RequestReport
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature

# A registry refuses a second metric of one name, so those who share one share its metrics.
_METRICS: WeakKeyDictionary[Any, tuple[Any, Any]] = WeakKeyDictionary()


class _Observer(Feature):
    _applies_to_actions = True
    _applies_once = True

    def _install(self, registration: Registration) -> None:
        registration.extensions.observers.append(self._record)

    def _record(self, outcome: RequestReport) -> None:
        raise NotImplementedError


class AccessLog(_Observer):
    """Logs a line for each request, without its query string, which may hold personal data."""

    def __init__(self, logger: logging.Logger | None = None) -> None:
        self._logger = logger or logging.getLogger("fastapi_maniflex.access")

    @property
    def _kind(self) -> object:
        return self._logger

    def _record(self, outcome: RequestReport) -> None:
        scope, principal = dict(outcome.scope), outcome.principal
        fields = {
            "request_id": scope[REQUEST_ID_KEY],
            "trace_id": trace_id(HTTPConnection(scope)),
            "method": scope["method"],
            "path": quote(scope["path"], errors="backslashreplace"),
            "status": outcome.status,
            "ms": round(outcome.seconds * 1000, 1),
            "model": outcome.model,
            "operation": outcome.operation,
            "user_id": None if principal is None or principal.user_id is None else str(principal.user_id),
            "tenant_id": None
            if principal is None or principal.tenant_id is None
            else str(principal.tenant_id),
        }
        shown = (fields[name] for name in ("method", "path", "status", "ms", "user_id", "request_id"))
        self._logger.info("%s %s %s %s ms user=%r request=%s", *shown, extra=fields)


class Metrics(_Observer):
    """Counts and times requests for Prometheus, in its default registry or the one given."""

    def __init__(self, registry: Any = None) -> None:
        with requires_extra("metrics"):
            from prometheus_client import REGISTRY, Counter, Histogram
        registry, labels = REGISTRY if registry is None else registry, ["model", "operation"]
        if registry not in _METRICS:
            _METRICS[registry] = (
                Counter(
                    "maniflex_requests",
                    "Requests to generated routes.",
                    [*labels, "status"],
                    registry=registry,
                ),
                Histogram(
                    "maniflex_request_duration_seconds", "How long they took.", labels, registry=registry
                ),
            )
        self._requests, self._durations = _METRICS[registry]

    @property
    def _kind(self) -> object:
        return Metrics, self._requests

    def _record(self, outcome: RequestReport) -> None:
        self._requests.labels(outcome.model, outcome.operation, outcome.status).inc()
        self._durations.labels(outcome.model, outcome.operation).observe(outcome.seconds)
