"""Access logs and metrics, which record how each request ended, including those that failed."""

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

# A registry rejects a duplicate metric name, so `Metrics` instances with one registry share its metrics.
_METRICS: WeakKeyDictionary[Any, tuple[Any, Any]] = WeakKeyDictionary()


class _Observer(Feature):
    """The base class of features that receive a report at the end of each request."""

    _applies_to_actions = True
    _applies_once = True

    def _install(self, registration: Registration) -> None:
        registration.extensions.observers.append(self._record)

    def _record(self, report: RequestReport) -> None:
        raise NotImplementedError


class AccessLog(_Observer):
    """Logs a line for each request, without its query string, which may hold personal data."""

    def __init__(self, logger: logging.Logger | None = None) -> None:
        self._logger = logger or logging.getLogger("fastapi_maniflex.access")

    @property
    def _kind(self) -> object:
        return self._logger

    def _record(self, report: RequestReport) -> None:
        scope = dict(report.scope)
        user_id = report.principal.user_id if report.principal is not None else None
        tenant_id = report.principal.tenant_id if report.principal is not None else None
        fields = {
            "request_id": scope[REQUEST_ID_KEY],
            "trace_id": trace_id(HTTPConnection(scope)),
            "method": scope["method"],
            "path": quote(scope["path"], errors="backslashreplace"),
            "status": report.status,
            "ms": round(report.seconds * 1000, 1),
            "model": report.model,
            "operation": report.operation,
            "user_id": None if user_id is None else str(user_id),
            "tenant_id": None if tenant_id is None else str(tenant_id),
        }
        arguments = (fields[name] for name in ("method", "path", "status", "ms", "user_id", "request_id"))
        self._logger.info("%s %s %s %s ms user=%r request=%s", *arguments, extra=fields)


class Metrics(_Observer):
    """Counts and times requests for Prometheus, in its default registry or the one given."""

    def __init__(self, registry: Any = None) -> None:
        with requires_extra("metrics"):
            from prometheus_client import REGISTRY, Counter, Histogram
        if registry is None:
            registry = REGISTRY
        if registry not in _METRICS:
            labels = ["model", "operation"]
            requests = Counter(
                "maniflex_requests", "Requests to generated routes.", [*labels, "status"], registry=registry
            )
            durations = Histogram(
                "maniflex_request_duration_seconds", "How long they took.", labels, registry=registry
            )
            _METRICS[registry] = (requests, durations)
        self._requests, self._durations = _METRICS[registry]

    @property
    def _kind(self) -> object:
        return Metrics, self._requests

    def _record(self, report: RequestReport) -> None:
        self._requests.labels(report.model, report.operation, report.status).inc()
        self._durations.labels(report.model, report.operation).observe(report.seconds)
