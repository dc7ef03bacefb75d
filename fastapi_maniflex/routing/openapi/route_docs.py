"""What FastAPI's own generator is told about a generated route."""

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
from fastapi_maniflex.routing.internals.routes import IncludedRoute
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
        (operation, variant), name, schemas = self.key, self.key.name, self.schemas
        subject = self.collection_name if operation is Operation.LIST else snake_case(self.model.name)
        options: dict[str, Any] = {
            "name": f"{name}_{subject}",
            "summary": f"{name.capitalize()} {subject.replace('_', ' ')}",
            "description": _own_docstring(self.model.cls),
            "status_code": _SUCCESS_STATUS.get(operation, 200),
            "response_class": JSONResponse,
            "response_model": {Operation.LIST: schemas.page, Operation.DELETE: None}.get(
                operation, schemas.one
            ),
            "responses": error_responses(_ERRORS_OF[operation]),
        }
        if isinstance(variant, ExtraRoute):
            options |= {"description": variant.description, "response_model": variant.response_model}
            if variant.media_types:
                options["response_class"] = Response
        elif variant is not None:
            options |= {"status_code": variant.status_code, "response_model": variant.response_model}
        if (envelope := self.endpoint.extensions.envelope) and options["response_model"]:
            options["response_model"] = _returned_by(envelope)
        if variant is not None and (reply := options["response_model"]):
            options["responses"] |= {status: {"model": reply} for status in _other_successes(variant)}
        return options

    def apply(self, inclusion: IncludedRoute) -> None:
        action = self.key.action
        body = {Operation.CREATE: self.schemas.create, Operation.UPDATE: self.schemas.update}.get(
            self.operation
        )
        inclusion.document(
            body=action.body if action else body,
            extra=partial(self._extra, inclusion),
            default_tag=self.model.name,
        )

    def _extra(self, inclusion: IncludedRoute) -> dict[str, Any]:
        extra = self._parameters(inclusion) | self._security(inclusion)
        variant, action = self.key.extra, self.key.action
        statuses = {
            status: text
            for insert in self.endpoint.feature_stages
            for status, text in insert.statuses.items()
        }
        for status, text in (statuses | dict(variant.statuses if variant else {})).items():
            content = {"content": _ERROR_CONTENT} if status >= 400 else {}
            extra.setdefault("responses", {})[str(status)] = {"description": text, **content}
        if variant is not None and variant.media_types:
            files = {each: {"schema": _schema_of_type(each)} for each in variant.media_types}
            for status in (200, *_other_successes(variant)):
                extra.setdefault("responses", {}).setdefault(str(status), {})["content"] = files
        schema_of = self.endpoint.extensions.form_schemas.get(action.name if action else None)
        if schema_of is not None and (action or self.operation in WITH_BODY):
            extra["requestBody"] = {
                "required": True,
                "content": {"multipart/form-data": {"schema": schema_of(self.operation)}},
            }
        return extra

    def _security(self, inclusion: IncludedRoute) -> dict[str, Any]:
        access = self.catalog().resources[self.model.cls].access
        rule = self.endpoint.rule
        if rule.allows(None) and not access.is_scoped and not inclusion.has_login:
            return {}
        refusals = {401: "The credentials are missing or bad.", 403: "The caller may not do this."}
        if not rule.allows(None) and rule is not Authenticated:
            refusals[403] = f"The caller needs {rule}."
        responses = {
            str(status): {"description": text, "content": _ERROR_CONTENT} for status, text in refusals.items()
        }
        # An empty requirement is OpenAPI's way to say that credentials are optional.
        return {"responses": responses} | (
            {"security": [{}]} if rule.allows(None) and inclusion.has_login else {}
        )

    def _parameters(self, inclusion: IncludedRoute) -> dict[str, Any]:
        limits, ours, variant = self.catalog().resources[self.model.cls].limits, [], self.key.extra
        if self.key.address.has_key and not self.endpoint.extensions.is_singleton:
            ours += parameters.key_parameters(self.model)
        if variant is not None:
            ours += variant.parameters(self.model, limits) if variant.parameters else []
        elif self.operation is not Operation.DELETE:
            ours += parameters.list_parameters(self.model, limits) if self.operation is Operation.LIST else []
            ours += parameters.row_parameters(self.model, limits)
        if self.key.governing_operation is not Operation.DELETE or self.operation is Operation.RESTORE:
            ours += parameters.locale_parameters(self.model)
        ours += [
            {"name": name, "in": "header", "description": text, "schema": {"type": "string"}}
            for insert in self.endpoint.feature_stages
            for name, text in insert.headers.items()
        ]
        declared = {
            location: inclusion.declared_parameters(location) for location in ("path", "query", "header")
        }
        return {
            "parameters": [
                parameter for parameter in ours if parameter["name"] not in declared[parameter["in"]]
            ]
        }


def error_responses(statuses: Iterable[int]) -> dict[int | str, Any]:
    return {
        **{status: {"description": _ERRORS[status], "content": _ERROR_CONTENT} for status in statuses},
        # The one use of the model puts it among the components, for the others to refer to.
        "default": {"description": "Any other error.", "model": ManiflexErrorEnvelope},
    }


def _other_successes(variant: ExtraRoute | Action) -> list[int]:
    """They have the same content as the usual status."""
    return [status for status in variant.statuses if status < 300 and status != 204]


def _schema_of_type(media_type: str) -> dict[str, str]:
    # Client generators decode a text type, and then fail on a string that the schema calls binary.
    return {"type": "string"} if media_type.startswith("text/") else parameters.FILE_SCHEMA


def _returned_by(function: Callable[..., Any]) -> Any:
    declared = inspect.signature(function, eval_str=True).return_annotation
    return Any if declared is inspect.Signature.empty else declared


def _own_docstring(cls: type[Any]) -> str | None:
    return inspect.cleandoc(cls.__doc__) if cls.__doc__ else None
