"""Turns any exception on a generated route into the error envelope."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

from fastapi.encoders import jsonable_encoder
from fastapi.exception_handlers import http_exception_handler, request_validation_exception_handler
from fastapi.exceptions import RequestValidationError
from pydantic_core import to_json
from sqlalchemy.exc import SQLAlchemyError
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from fastapi_maniflex.db.errors import failed_to_connect, outage, translate_error
from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.pipeline.http.form_data import subrequest_options
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY, RequestLogger

_FASTAPI_DEFAULTS = (http_exception_handler, request_validation_exception_handler)
# Python renames some statuses between versions, and a code must not change.
_CODES = {413: "BODY_TOO_LARGE", 422: "VALIDATION_FAILED", 429: "RATE_LIMITED", 500: "INTERNAL_ERROR"}


async def error_response(
    error: Exception,
    request: Request,
    service: str | None,
    handlers: tuple[Mapping[Any, Any], Mapping[int, Any]],
) -> Response | None:
    """The app's own handler comes first. None means that the app's handler of last resort wants it."""
    is_for_us = subrequest_options(request) is not None and as_api_error(error) is not None
    if not is_for_us and (handler := _own_handler(error, *handlers)):
        is_async = inspect.iscoroutinefunction(handler) or inspect.iscoroutinefunction(type(handler).__call__)
        answer: Response = await (
            handler(request, error) if is_async else run_in_threadpool(handler, request, error)
        )
        return answer
    if known := as_api_error(error):
        return render_error(known)
    if getattr(request.scope.get("app"), "exception_handlers", {}).keys() & {500, Exception}:
        return None
    RequestLogger(request, service).error("Request %s failed", request.scope[REQUEST_ID_KEY], exc_info=error)
    code = "DATABASE_ERROR" if isinstance(error, SQLAlchemyError) else "INTERNAL_ERROR"
    return render_error(ApiError(500, code, "the server could not complete the request"))


@contextmanager
def error_location(path: str, index: int | None = None) -> Iterator[None]:
    """Put around one row of a larger body, so that its error says where in the body it is."""
    try:
        yield
    except (HTTPException, RequestValidationError) as error:
        known = as_api_error(error)
        if known is None or known.status_code >= 500:
            raise
        details = known.details
        if not (
            details
            and isinstance(details, list)
            and all(isinstance(each, dict) and "field" in each for each in details)
        ):
            details = [{"field": "", "message": known.message} | ({"details": details} if details else {})]
        place = {} if index is None else {"index": index}
        details = [each | {"field": f"{path}.{each['field']}".rstrip(".")} | place for each in details]
        raise ApiError(
            known.status_code, known.code, known.message, details=details, headers=known.headers
        ) from error


def is_outage(error: Exception) -> bool:
    return isinstance(error, SQLAlchemyError) and as_api_error(error) is not None


def render_error(error: ApiError) -> Response:
    if error.status_code < 200 or error.status_code in (204, 205, 304):
        return Response(status_code=error.status_code, headers=error.headers)
    body = {"code": error.code, "message": error.message}
    if error.details is not None:
        body["details"] = jsonable_encoder(error.details)
    return Response(to_json({"error": body}), error.status_code, error.headers, "application/json")


def _own_handler(error: Exception, by_class: Mapping[Any, Any], by_status: Mapping[int, Any]) -> Any:
    classes = type(error).__mro__
    if isinstance(error, ApiError):
        # A handler for HTTPException or for a status was not written with the API's clients in mind.
        classes = classes[: classes.index(ApiError) + 1]
    elif isinstance(error, HTTPException) and error.status_code in by_status:
        return by_status[error.status_code]
    handler = next((by_class[cls] for cls in classes if cls in by_class), None)
    return None if handler in _FASTAPI_DEFAULTS else handler


def as_api_error(error: Exception) -> ApiError | None:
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
        # From one of the app's dependencies. Only an outage is the client's business.
        explained = translate_error(error, "read", {})
        return explained if explained and explained.status_code >= 500 else None
    return outage(error) if failed_to_connect(error) else None
