"""Tells FastAPI's OpenAPI generator about a generated route."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from fastapi.responses import JSONResponse
from starlette.responses import Response

from fastapi_maniflex.access.permissions import Authenticated
from fastapi_maniflex.model.naming import snake_case
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.pipeline.state.extensions import Action
from fastapi_maniflex.routing.endpoint import Endpoint
from fastapi_maniflex.routing.included_route import IncludedRoute
from fastapi_maniflex.routing.openapi import parameters
from fastapi_maniflex.routing.openapi.schemas import ManiflexErrorEnvelope, ResourceSchemas
from fastapi_maniflex.routing.route_keys import ExtraRoute, RouteKey

_ERROR_CONTENT = {
    "application/json": {"schema": {"$ref": f"#/components/schemas/{ManiflexErrorEnvelope.__name__}"}}
}
_ERRORS = {
    400: "The query string or the body is malformed.",
    404: "There is no such row.",
    409: "The change conflicts with other rows.",
    413: "The body is too large.",
    415: "The body is not JSON.",
    422: "A value is not valid. `details` names each one.",
}
_ERRORS_OF = {
    Operation.LIST: (400,),
    Operation.READ: (400, 404),
    Operation.CREATE: (400, 409, 413, 415, 422),
    Operation.UPDATE: (400, 404, 409, 413, 415, 422),
    Operation.DELETE: (404, 409),
    Operation.RESTORE: (400, 404, 409),
    Operation.ACTION: (400, 404, 409, 422),
}
_SUCCESS_STATUS = {Operation.CREATE: 201, Operation.DELETE: 204}


@dataclass(frozen=True, slots=True)
class RouteDocs:
    """The OpenAPI description of one generated route."""

    model: ModelSpec
    endpoint: Endpoint
    collection_name: str
    schemas: ResourceSchemas
    catalog: Callable[[], Catalog]

    @property
    def key(self) -> RouteKey:
        return self.endpoint.key

    @property
    def operation(self) -> Operation:
        return self.key.operation

    def route_options(self) -> dict[str, Any]:
        """Return the documentation arguments for the route's `APIRoute` constructor."""
        operation, extra_route = self.key
        subject = self.collection_name if operation is Operation.LIST else snake_case(self.model.name)
        response_models = {Operation.LIST: self.schemas.page, Operation.DELETE: None}
        options: dict[str, Any] = {
            "name": f"{self.key.name}_{subject}",
            "summary": f"{self.key.name.capitalize()} {subject.replace('_', ' ')}",
            "description": _own_docstring(self.model.cls),
            "status_code": _SUCCESS_STATUS.get(operation, 200),
            "response_class": JSONResponse,
            "response_model": response_models.get(operation, self.schemas.one),
            "responses": error_responses(_ERRORS_OF[operation]),
        }
        if isinstance(extra_route, ExtraRoute):
            options |= {"description": extra_route.description, "response_model": extra_route.response_model}
            if extra_route.media_types:
                options["response_class"] = Response
        elif extra_route is not None:
            options |= {"status_code": extra_route.status_code, "response_model": extra_route.response_model}
        if (envelope := self.endpoint.extensions.envelope) and options["response_model"]:
            options["response_model"] = _return_annotation(envelope)
        if extra_route is not None and (schema := options["response_model"]):
            options["responses"] |= {status: {"model": schema} for status in _other_successes(extra_route)}
        return options

    def apply(self, route: IncludedRoute) -> None:
        """Document the request body, parameters and security of one inclusion of the route."""
        bodies = {Operation.CREATE: self.schemas.create, Operation.UPDATE: self.schemas.update}
        body = self.key.action.body if self.key.action else bodies.get(self.operation)
        route.document(body=body, extra=partial(self._openapi_extra, route), default_tag=self.model.name)

    def _openapi_extra(self, route: IncludedRoute) -> dict[str, Any]:
        """Return what FastAPI should merge into the route's OpenAPI operation."""
        extra = {"parameters": self._parameters(route), **self._security(route)}
        extra_route = self.key.extra
        statuses: dict[int, str] = {}
        for stage in self.endpoint.feature_stages:
            statuses.update(stage.statuses)
        if extra_route is not None:
            statuses.update(extra_route.statuses)
        for status, text in statuses.items():
            content = {"content": _ERROR_CONTENT} if status >= 400 else {}
            extra.setdefault("responses", {})[str(status)] = {"description": text, **content}
        if extra_route is not None and extra_route.media_types:
            files = {media: {"schema": _schema_of_type(media)} for media in extra_route.media_types}
            for status in (200, *_other_successes(extra_route)):
                extra.setdefault("responses", {}).setdefault(str(status), {})["content"] = files
        action = self.key.action
        form_schema = self.endpoint.extensions.form_schemas.get(action.name if action else None)
        if form_schema is not None and (action or self.operation in WITH_BODY):
            form = {"multipart/form-data": {"schema": form_schema(self.operation)}}
            extra["requestBody"] = {"required": True, "content": form}
        return extra

    def _security(self, route: IncludedRoute) -> dict[str, Any]:
        """Return the 401 and 403 responses, unless the route is public and unscoped and has no scheme."""
        access = self.catalog().resources[self.model.cls].access
        rule = self.endpoint.rule
        is_public = rule.allows(None)
        if is_public and not access.is_scoped and not route.has_security_scheme:
            return {}
        forbidden = "The caller may not do this."
        if not is_public and rule is not Authenticated:
            forbidden = f"The caller needs {rule}."
        responses = {
            "401": {"description": "The credentials are missing or bad.", "content": _ERROR_CONTENT},
            "403": {"description": forbidden, "content": _ERROR_CONTENT},
        }
        if is_public and route.has_security_scheme:
            # An empty requirement is OpenAPI's way to say that credentials are optional.
            return {"responses": responses, "security": [{}]}
        return {"responses": responses}

    def _parameters(self, route: IncludedRoute) -> list[parameters.Parameter]:
        """Return the parameters that the pipeline reads, except those that a dependency already declares."""
        limits = self.catalog().resources[self.model.cls].limits
        params = []
        if self.key.address.has_key and not self.endpoint.extensions.is_singleton:
            params += parameters.key_parameters(self.model)
        if self.key.extra is not None:
            if self.key.extra.parameters:
                params += self.key.extra.parameters(self.model, limits)
        elif self.operation is not Operation.DELETE:
            if self.operation is Operation.LIST:
                params += parameters.list_parameters(self.model, limits)
            params += parameters.row_parameters(self.model, limits)
        if self.key.governing_operation is not Operation.DELETE or self.operation is Operation.RESTORE:
            params += parameters.locale_parameters(self.model)
        params += [
            {"name": name, "in": "header", "description": text, "schema": {"type": "string"}}
            for stage in self.endpoint.feature_stages
            for name, text in stage.headers.items()
        ]
        declared = {location: route.declared_parameters(location) for location in ("path", "query", "header")}
        return [param for param in params if param["name"] not in declared[param["in"]]]


def error_responses(statuses: Iterable[int]) -> dict[int | str, Any]:
    """Return a route's `responses` argument for the given error statuses and for any other error."""
    return {
        **{status: {"description": _ERRORS[status], "content": _ERROR_CONTENT} for status in statuses},
        # Using the model here adds it to the document's components, which the other entries refer to.
        "default": {"description": "Any other error.", "model": ManiflexErrorEnvelope},
    }


def _other_successes(extra_route: ExtraRoute | Action) -> list[int]:
    """Return a route's additional success statuses, which have the same content as its usual one."""
    return [status for status in extra_route.statuses if status < 300 and status != 204]


def _schema_of_type(media_type: str) -> dict[str, str]:
    # Client generators decode a text type, and then fail on a string that the schema calls binary.
    return {"type": "string"} if media_type.startswith("text/") else parameters.FILE_SCHEMA


def _return_annotation(function: Callable[..., Any]) -> Any:
    declared = inspect.signature(function, eval_str=True).return_annotation
    return Any if declared is inspect.Signature.empty else declared


def _own_docstring(cls: type[Any]) -> str | None:
    """Return a class's docstring. Unlike `inspect.getdoc`, never return an inherited one."""
    return inspect.cleandoc(cls.__doc__) if cls.__doc__ else None
