"""Describes a route's error responses for OpenAPI, in the library's envelope or in FastAPI's shapes."""

from collections.abc import Iterable
from typing import Any

from fastapi.openapi.utils import validation_error_definition
from pydantic import BaseModel, Field

from fastapi_maniflex.routing.openapi.schemas import ManiflexErrorEnvelope

_ENVELOPE_SCHEMA = {"$ref": f"#/components/schemas/{ManiflexErrorEnvelope.__name__}"}
_DETAIL_SCHEMA = {"type": "object", "properties": {"detail": {"type": "string"}}, "required": ["detail"]}
_ERRORS = {
    400: "The query string or the body is malformed.",
    404: "There is no such row.",
    409: "The change conflicts with other rows.",
    413: "The body is too large.",
    415: "The body is not JSON.",
    422: "A value is not valid. `details` names each one.",
}


def _as_fastapi_has_it(schema: dict[str, Any]) -> None:
    schema.update(validation_error_definition)


# FastAPI adds these two schemas only for parameters that it parses itself.
class ValidationError(BaseModel, json_schema_extra=_as_fastapi_has_it):
    pass


class HTTPValidationError(BaseModel):
    detail: list[ValidationError] = Field(default_factory=list)


def error_response(description: str, *, as_detail: bool = False) -> dict[str, Any]:
    """Return the OpenAPI response for one error status."""
    schema = _DETAIL_SCHEMA if as_detail else _ENVELOPE_SCHEMA
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def error_responses(statuses: Iterable[int]) -> dict[int | str, Any]:
    """Return a route's `responses` argument for the given error statuses and for any other error."""
    return {
        **{status: error_response(_ERRORS[status]) for status in statuses},
        # Using the model here adds it to the document's components, which the other entries refer to.
        "default": {"description": "Any other error.", "model": ManiflexErrorEnvelope},
    }


def fastapi_error_responses() -> dict[int | str, Any]:
    """Return the `responses` that FastAPI documents by itself for a hand-written route."""
    return {422: {"description": "Validation Error", "model": HTTPValidationError}}
