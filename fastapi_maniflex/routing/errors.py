"""Converts any exception on a generated route to a response with the error envelope."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

from fastapi.encoders import jsonable_encoder
from fastapi.exception_handlers import http_exception_handler, request_validation_exception_handler
from fastapi.exceptions import RequestValidationError
from sqlalchemy.exc import SQLAlchemyError
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from fastapi_maniflex._compat.pydantic_json import to_json
from fastapi_maniflex.db.errors import failed_to_connect, outage_error, translate_error
from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.pipeline.http.form_data import subrequest_options
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY, RequestLogger
from fastapi_maniflex.routing.fastapi_errors import as_fastapi_error

_FASTAPI_DEFAULTS = (http_exception_handler, request_validation_exception_handler)
# Python renames some statuses between versions, and a code must not change.
_CODES = {413: "BODY_TOO_LARGE", 422: "VALIDATION_FAILED", 429: "RATE_LIMITED", 500: "INTERNAL_ERROR"}


async def error_response(
    error: Exception,
    request: Request,
    service: str | None,
    handlers: tuple[Mapping[Any, Any], Mapping[int, Any]],
) -> Response | None:
    """Return the response for an exception, using the app's own handler if it has one.

    Return None for an unexpected error if the app has a handler for 500 or `Exception`, which should get
    it.
    """
    is_subrequest_error = subrequest_options(request) is not None and as_api_error(error) is not None
    # The library reads a subrequest's response itself, so that must keep the standard error envelope.
    if not is_subrequest_error and (handler := _app_handler(error, *handlers)):
        return await _call_handler(handler, request, error)
    if api_error := as_api_error(error):
        return render_error(api_error)
    if getattr(request.scope.get("app"), "exception_handlers", {}).keys() & {500, Exception}:
        return None
    RequestLogger(request, service).error("Request %s failed", request.scope[REQUEST_ID_KEY], exc_info=error)
    code = "DATABASE_ERROR" if isinstance(error, SQLAlchemyError) else "INTERNAL_ERROR"
    return render_error(ApiError(500, code, "the server could not complete the request"))


async def fastapi_error_response(
    error: Exception, request: Request, handlers: tuple[Mapping[Any, Any], Mapping[int, Any]]
) -> Response | None:
    """Return the response that the app would give if a hand-written route had failed in this way.

    Return None for an unexpected error, which the app's own handling of those should get.
    """
    by_class, by_status = handlers
    # An app may handle the database's own errors, such as an IntegrityError, which ours stand for.
    candidates = [error.__cause__] if isinstance(error.__cause__, SQLAlchemyError) else []
    for candidate in (*candidates, error):
        if handler := _app_handler(candidate, by_class, by_status):
            return await _call_handler(handler, request, candidate)
    if isinstance(error, ApiError) or not isinstance(error, HTTPException | RequestValidationError):
        if (api_error := as_api_error(error)) is None:
            return None
        error = as_fastapi_error(api_error)
    default = (
        http_exception_handler if isinstance(error, HTTPException) else request_validation_exception_handler
    )
    return await _call_handler(_app_handler(error, by_class, by_status) or default, request, error)


async def _call_handler(handler: Any, request: Request, error: Exception) -> Response:
    is_async = inspect.iscoroutinefunction(handler) or inspect.iscoroutinefunction(type(handler).__call__)
    response: Response = await (
        handler(request, error) if is_async else run_in_threadpool(handler, request, error)
    )
    return response


@contextmanager
def error_location(path: str, index: int | None = None) -> Iterator[None]:
    """Add a location in the request body to any client error that is raised inside the block.

    Use this around the work on one row of a larger body. Each field name in the error is prefixed with
    `path`.
    """
    try:
        yield
    except (HTTPException, RequestValidationError) as error:
        cause = as_api_error(error)
        if cause is None or cause.status_code >= 500:
            raise
        details = cause.details
        if not (details and isinstance(details, list) and all(map(_is_field_error, details))):
            details = [{"field": "", "message": cause.message} | ({"details": details} if details else {})]
        position = {} if index is None else {"index": index}
        details = [item | {"field": f"{path}.{item['field']}".rstrip(".")} | position for item in details]
        raise ApiError(
            cause.status_code, cause.code, cause.message, details=details, headers=cause.headers
        ) from error


def _is_field_error(detail: Any) -> bool:
    return isinstance(detail, dict) and "field" in detail


def is_outage(error: Exception) -> bool:
    """Return whether an exception means that the database is unavailable or timed out."""
    return isinstance(error, SQLAlchemyError) and as_api_error(error) is not None


def render_error(error: ApiError) -> Response:
    """Return the response for an API error. It has no body if its status does not allow one."""
    if error.status_code < 200 or error.status_code in (204, 205, 304):
        return Response(status_code=error.status_code, headers=error.headers)
    body = {"code": error.code, "message": error.message}
    if error.details is not None:
        body["details"] = jsonable_encoder(error.details)
    return Response(to_json({"error": body}), error.status_code, error.headers, "application/json")


def _app_handler(error: Exception, by_class: Mapping[Any, Any], by_status: Mapping[int, Any]) -> Any:
    """Return the app's handler for an exception, or None if there is none but FastAPI's default."""
    classes = type(error).__mro__
    if isinstance(error, ApiError):
        # A handler for HTTPException or for a status was not written with the API's clients in mind.
        classes = classes[: classes.index(ApiError) + 1]
    elif isinstance(error, HTTPException) and error.status_code in by_status:
        return by_status[error.status_code]
    handler = next((by_class[cls] for cls in classes if cls in by_class), None)
    return None if handler in _FASTAPI_DEFAULTS else handler


def as_api_error(error: Exception) -> ApiError | None:
    """Convert an exception to an `ApiError`, or return None if it is an internal error."""
    if isinstance(error, ApiError):
        return error
    if isinstance(error, RequestValidationError):
        return validation_failed(
            (".".join(map(str, problem["loc"][1:] or problem["loc"])), problem["msg"])
            for problem in error.errors()
        )
    if isinstance(error, HTTPException):
        status = next((status for status in HTTPStatus if status == error.status_code), None)
        code = _CODES.get(error.status_code) or (status.name if status else "ERROR")
        if isinstance(error.detail, str):
            return ApiError(error.status_code, code, error.detail, headers=error.headers)
        message = status.phrase if status else "Error"
        return ApiError(error.status_code, code, message, details=error.detail, headers=error.headers)
    if isinstance(error, SQLAlchemyError):
        # This came from one of the app's dependencies, so the client is told only about an outage.
        translated = translate_error(error, "read", {})
        return translated if translated and translated.status_code >= 500 else None
    return outage_error(error) if failed_to_connect(error) else None
