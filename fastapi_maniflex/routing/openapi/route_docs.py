"""Tells FastAPI's OpenAPI generator about a generated route."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.responses import Response

from fastapi_maniflex.access.permissions import Authenticated
from fastapi_maniflex.model.naming import snake_case
from fastapi_maniflex.model.spec import ModelSpec, Reference
from fastapi_maniflex.operations import READING, WITH_BODY, Operation
from fastapi_maniflex.pipeline.http.responses import success_status
from fastapi_maniflex.pipeline.http.shapes import META_HEADERS
from fastapi_maniflex.pipeline.path_parents import parameter_for, references_named
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource
from fastapi_maniflex.pipeline.state.extensions import Action
from fastapi_maniflex.routing.endpoint import Endpoint
from fastapi_maniflex.routing.included_route import IncludedRoute
from fastapi_maniflex.routing.openapi import parameters
from fastapi_maniflex.routing.openapi.error_responses import (
    error_response,
    error_responses,
    fastapi_error_responses,
)
from fastapi_maniflex.routing.openapi.schemas import ResourceSchemas, without_envelope
from fastapi_maniflex.routing.openapi.styled_parameters import with_paging, with_types
from fastapi_maniflex.routing.route_keys import ExtraRoute, RouteKey

_ERRORS_OF = {
    Operation.LIST: (400,),
    Operation.READ: (400, 404),
    Operation.CREATE: (400, 409, 413, 415, 422),
    Operation.UPDATE: (400, 404, 409, 413, 415, 422),
    Operation.DELETE: (404, 409),
    Operation.RESTORE: (400, 404, 409),
    Operation.ACTION: (400, 404, 409, 422),
}
# The keys of `RouteOptions` that FastAPI's route takes as they are.
_PASSED_ON = (
    "name",
    "summary",
    "description",
    "response_description",
    "tags",
    "operation_id",
    "deprecated",
    "include_in_schema",
)


@dataclass(frozen=True, slots=True)
class RouteDocs:
    """The OpenAPI description of one generated route."""

    model: ModelSpec
    endpoint: Endpoint
    collection_name: str
    schemas: ResourceSchemas
    catalog: Callable[[], Catalog]
    # The app's class for the route's rows.
    row_class: type[BaseModel] | None = None

    @property
    def key(self) -> RouteKey:
        return self.endpoint.key

    @property
    def operation(self) -> Operation:
        return self.key.operation

    @property
    def _has_fastapi_errors(self) -> bool:
        return self.endpoint.extensions.wire.has_fastapi_errors

    @property
    def _app_options(self) -> dict[str, Any]:
        return self.endpoint.extensions.route_options.get(self.key.name, {})

    def route_options(self) -> dict[str, Any]:
        """Return the documentation arguments for the route's `APIRoute` constructor."""
        operation, extra_route = self.key
        subject = self.collection_name if operation is Operation.LIST else snake_case(self.model.name)
        options: dict[str, Any] = {
            "name": f"{self.key.name}_{subject}",
            "summary": f"{self.key.name.capitalize()} {subject.replace('_', ' ')}",
            "description": _own_docstring(self.model.cls),
            "status_code": success_status(operation, self._app_options),
            "response_class": JSONResponse,
            "responses": error_responses(_ERRORS_OF[operation]),
        }
        if self._has_fastapi_errors:
            options["responses"] = fastapi_error_responses()
        if isinstance(extra_route, ExtraRoute):
            options["description"] = extra_route.description
            if extra_route.media_types:
                options["response_class"] = Response
        elif extra_route is not None:
            options |= {"status_code": extra_route.status_code, **extra_route.options}
        schema = options["response_model"] = (
            None if options["status_code"] in (204, 205) else self._response_model()
        )
        if extra_route is not None and schema:
            options["responses"] |= {status: {"model": schema} for status in _other_successes(extra_route)}
        options["responses"] |= self._app_options.get("responses", {})
        if "name" in self._app_options:
            # FastAPI then makes the summary from the name.
            del options["summary"]
        return options | {name: value for name, value in self._app_options.items() if name in _PASSED_ON}

    def _response_model(self) -> Any:
        """Return the type that documents the body of a successful response, or None if it has no schema."""
        operation, extra_route = self.key
        extensions = self.endpoint.extensions
        if extra_route is None and operation is Operation.DELETE:
            body = self._app_options.get("response_body")
            if callable(body):
                return _return_annotation(body)
            return type(body) if isinstance(body, BaseModel) else Any
        if extra_route is not None and extra_route.response_model is None:
            return None
        has_page_class = extra_route is None and operation is Operation.LIST and extensions.page is not None
        if extensions.envelope and extensions.wire.has_envelope and not has_page_class:
            return _return_annotation(extensions.envelope)
        if extra_route is None:
            return self.schemas.response(operation, self.row_class, extensions)
        envelope = extra_route.response_model
        return envelope if extensions.wire.has_envelope else without_envelope(envelope)

    def apply(self, route: IncludedRoute) -> None:
        """Document the request body, parameters and security of one inclusion of the route."""
        body = self.key.action.body if self.key.action else None
        if self.operation is Operation.UPDATE:
            body = self.schemas.update
        elif self.operation is Operation.CREATE:
            # The foreign keys are not connected yet, so this goes by the columns.
            keys = [field for field in self.model.fields.values() if field.column.foreign_keys]
            in_path = [field.name for field in keys if parameter_for(field, route.prefix_parameters)]
            body = self.schemas.create_without(frozenset(in_path))
        route.document(body=body, extra=partial(self._openapi_extra, route))

    def _openapi_extra(self, route: IncludedRoute) -> dict[str, Any]:
        """Return what FastAPI should merge into the route's OpenAPI operation."""
        extra = {"parameters": self._parameters(route), **self._security(route)}
        extra_route = self.key.extra
        statuses: dict[int, str] = {}
        if self._path_parents(route) and not self._has_fastapi_errors:
            statuses[404] = "There is no such row, or no such parent."
        for stage in self.endpoint.feature_stages:
            statuses.update(stage.statuses)
        if extra_route is not None:
            statuses.update(extra_route.statuses)
        for status, text in statuses.items():
            response = {"description": text}
            if status >= 400:
                response = error_response(text, as_detail=self._has_fastapi_errors)
            if not (status == 422 and self._has_fastapi_errors):
                extra.setdefault("responses", {})[str(status)] = response
        if extra_route is not None and extra_route.media_types:
            files = {media: {"schema": _schema_of_type(media)} for media in extra_route.media_types}
            for status in (200, *_other_successes(extra_route)):
                extra.setdefault("responses", {}).setdefault(str(status), {})["content"] = files
        if headers := self._list_headers():
            status_key = str(success_status(self.operation, self._app_options))
            extra.setdefault("responses", {}).setdefault(status_key, {})["headers"] = headers
        action = self.key.action
        form_schema = self.endpoint.extensions.form_schemas.get(action.name if action else None)
        if form_schema is not None and (action or self.operation in WITH_BODY):
            form = {"multipart/form-data": {"schema": form_schema(self.operation)}}
            extra["requestBody"] = {"required": True, "content": form}
        return extra

    def _list_headers(self) -> dict[str, Any]:
        """Return the headers that take the place of `meta` in a list that has no envelope."""
        extensions = self.endpoint.extensions
        if self.key != RouteKey(Operation.LIST) or extensions.wire.has_envelope or extensions.page:
            return {}
        types = {"total": "integer", "has_more": "boolean"}
        if self.model.cursor_order:
            types |= {"next_cursor": "string", "prev_cursor": "string"}
        return {META_HEADERS[key]: {"schema": {"type": name}} for key, name in types.items()}

    def _path_parents(self, route: IncludedRoute) -> list[Reference]:
        return references_named(self.model, route.prefix_parameters)

    def _security(self, route: IncludedRoute) -> dict[str, Any]:
        """Return the 401 and 403 responses, unless the route is public and unscoped and has no scheme."""
        access = self.catalog().resources[self.model.resource_id].access
        rule = self.endpoint.rule
        is_public = rule.allows(None)
        if is_public and not access.is_scoped and not route.has_security_scheme:
            return {}
        forbidden = "The caller may not do this."
        if not is_public and rule is not Authenticated:
            forbidden = f"The caller needs {rule}."
        responses = {
            "401": error_response("The credentials are missing or bad."),
            "403": error_response(forbidden),
        }
        if self._has_fastapi_errors:
            # FastAPI does not document these for a hand-written route.
            responses = {}
        if is_public and route.has_security_scheme:
            # An empty requirement is OpenAPI's way to say that credentials are optional.
            return {"responses": responses, "security": [{}]}
        return {"responses": responses}

    def _parameters(self, route: IncludedRoute) -> list[parameters.Parameter]:
        """Return the parameters that the pipeline reads, except those that a dependency already declares."""
        resource = self.catalog().resources[self.model.resource_id]
        limits = resource.limits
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
            if self.operation in READING:
                params += parameters.include_option_parameters(self.model, limits)
        params = self._styled(params, resource)
        in_path = {field for reference in self._path_parents(route) for field in reference.fields}
        params[:0] = [
            {"name": name, "in": "path", "required": True, "schema": parameters.text_schema(field)}
            for field in self.model.fields.values()
            if field in in_path and (name := parameter_for(field, route.prefix_parameters))
        ]
        if self.key.governing_operation is not Operation.DELETE or self.operation is Operation.RESTORE:
            params += parameters.locale_parameters(self.model)
        params += [
            {"name": name, "in": "header", "description": text, "schema": {"type": "string"}}
            for stage in self.endpoint.feature_stages
            for name, text in stage.headers.items()
        ]
        declared = {location: route.declared_parameters(location) for location in ("path", "query", "header")}
        return [param for param in params if param["name"] not in declared[param["in"]]]

    def _styled(
        self, params: list[parameters.Parameter], resource: CompiledResource
    ) -> list[parameters.Parameter]:
        """Return the query parameters as the model's `Style` and `Schemas` have them."""
        extra_route = self.key.extra
        is_typed = resource.extensions.wire.is_typed
        if isinstance(extra_route, ExtraRoute):
            return with_types(params, resource) if is_typed and extra_route.parses_query else params
        if extra_route is None and self.operation is Operation.LIST:
            params = with_paging(params, resource.paging)
        fixed = {"select"} if is_typed else set()
        if self.model.read_schema or self.operation in resource.extensions.response_schemas:
            fixed = {"select", "include", "counts"}
        params = [param for param in params if param["in"] != "query" or param["name"] not in fixed]
        return with_types(params, resource) if is_typed else params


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
