"""Converts the library's errors to the exceptions that a hand-written FastAPI route would raise."""

from typing import Any

from fastapi import HTTPException
from fastapi.exceptions import RequestValidationError

from fastapi_maniflex.errors import ApiError, InvalidBody, InvalidParameter, InvalidPath

# The errors that FastAPI reports with 422, each with pydantic's name for it and its location.
_REQUEST_ERRORS = {
    "EMPTY_BODY": ("missing", "body"),
    "INVALID_JSON": ("json_invalid", "body"),
    "UNSUPPORTED_MEDIA_TYPE": ("model_attributes_type", "body"),
    "INVALID_QUERY": ("value_error", "query"),
}


def as_fastapi_error(error: ApiError) -> Exception:
    """Return a `RequestValidationError` for a bad request, and an `HTTPException` for any other error."""
    if isinstance(error, InvalidBody):
        return RequestValidationError([{**each, "loc": ("body", *each["loc"])} for each in error.errors])
    if isinstance(error, InvalidParameter | InvalidPath):
        return RequestValidationError([error.error])
    if error.code in _REQUEST_ERRORS:
        kind, location = _REQUEST_ERRORS[error.code]
        return RequestValidationError([_problem(kind, (location,), error.message)])
    if error.status_code == 422:
        # FastAPI documents every 422 as a list of problems.
        details = error.details if isinstance(error.details, list) else []
        problems = [
            _problem("value_error", _location(detail["field"]), detail.get("message", error.message))
            for detail in details
            if isinstance(detail, dict) and "field" in detail
        ]
        return RequestValidationError(problems or [_problem("value_error", ("body",), error.message)])
    detail = None if error.status_code == 405 else error.message
    return HTTPException(error.status_code, detail, dict(error.headers) if error.headers else None)


def _problem(kind: str, location: tuple[Any, ...], message: str) -> dict[str, Any]:
    return {"type": kind, "loc": location, "msg": message, "input": None}


def _location(field: Any) -> tuple[Any, ...]:
    """Convert a dotted name, such as `items.0.title`, to a location in the body."""
    parts = filter(None, str(field).split("."))
    return ("body", *(int(part) if part.isdecimal() else part for part in parts))
