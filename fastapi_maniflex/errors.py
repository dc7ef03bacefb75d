"""The two public exceptions, and functions that build the errors which several layers raise."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

from starlette.exceptions import HTTPException

_MAX_DETAILS = 100
_MAX_QUOTED_LENGTH = 60


class ApiError(HTTPException):
    """An error that aborts the request, rolls back its transaction and responds with the error envelope.

    It is an `HTTPException`, so it keeps its status when raised in one of the app's own routes.
    """

    def __init__(
        self,
        status_code: int,
        code: str,
        message: str,
        *,
        details: Any = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(status_code, message, headers)
        self.code = code
        self.message = message
        self.details = details


class InvalidBody(ApiError):
    """The 422 for a body that pydantic rejected. `errors` holds pydantic's errors, without any secret."""

    def __init__(self, errors: Sequence[Mapping[str, Any]]) -> None:
        plain = validation_failed(
            (".".join(map(str, error["loc"])), error["msg"].removeprefix("Value error, ")) for error in errors
        )
        super().__init__(plain.status_code, plain.code, plain.message, details=plain.details)
        self.errors = errors[:_MAX_DETAILS]


class InvalidParameter(ApiError):
    """The 400 for a bad value of one query parameter. `kind` is pydantic's name for such an error."""

    def __init__(self, name: str, value: str, kind: str, message: str) -> None:
        super().__init__(400, "INVALID_QUERY", message)
        self.error = {"type": kind, "loc": ("query", name), "msg": message, "input": value}


class InvalidPath(ApiError):
    """The 422 for a path parameter of the wrong type. `error` is pydantic's error for it."""

    def __init__(self, name: str, error: Mapping[str, Any]) -> None:
        super().__init__(
            422, "VALIDATION_FAILED", error["msg"], details=field_details([(name, error["msg"])])
        )
        self.error = {**error, "loc": ("path", name)}


class RowNotFound(ApiError):
    """The 404 for a row that does not exist, or that the caller cannot see."""

    def __init__(self, model_name: str) -> None:
        super().__init__(404, "NOT_FOUND", f"{model_name} not found")
        self.model_name = model_name


class ConfigurationError(Exception):
    """Raised when the app's configuration is invalid. `problems` lists each problem with its fix."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return f"{len(self.problems)} problems:" + "".join(f"\n- {problem}" for problem in self.problems)


def not_found(model_name: str) -> ApiError:
    return RowNotFound(model_name)


def invalid_query(message: str) -> ApiError:
    return ApiError(400, "INVALID_QUERY", message)


def response_too_large(limit: int) -> ApiError:
    message = (
        f"the response would have more than {limit} bytes; "
        "ask for fewer rows, include fewer relations, or select fewer fields"
    )
    return ApiError(400, "RESPONSE_TOO_LARGE", message)


def client_closed_request() -> ApiError:
    """Return the error for a request whose client has gone. Only logs and metrics see it."""
    return ApiError(499, "CLIENT_CLOSED_REQUEST", "the client closed the connection")


def field_details(problems: Iterable[tuple[str, str]]) -> list[dict[str, str]]:
    """Convert `(field, message)` pairs to an error's `details`, keeping at most `_MAX_DETAILS`."""
    return [{"field": field, "message": message} for field, message in problems][:_MAX_DETAILS]


def validation_failed(problems: Iterable[tuple[str, str]]) -> ApiError:
    """Return a 422 from `(field, message)` pairs. The field is empty for a problem with the whole row."""
    details = field_details(problems)
    return ApiError(422, "VALIDATION_FAILED", "one or more fields failed validation", details=details)


def quoted(text: object) -> str:
    """Shorten and quote a client's text for use in an error message."""
    text = str(text)
    return repr(text if len(text) <= _MAX_QUOTED_LENGTH else text[:_MAX_QUOTED_LENGTH] + "...")


def hint(name: str, choices: Iterable[str]) -> str:
    """Return a suggestion for an unknown name: the nearest valid name, or else the list of choices."""
    names = sorted(choices)
    if nearest := get_close_matches(name[:_MAX_QUOTED_LENGTH], names, n=1):
        return f"did you mean {nearest[0]!r}?"
    return f"choose from: {', '.join(names)}" if names else "there are none"


@contextmanager
def requires_extra(extra: str) -> Iterator[None]:
    """Wrap the import of an optional dependency, to report which extra to install if it is missing."""
    try:
        yield
    except ImportError as error:
        message = f'{error.name} is missing. Run: pip install "fastapi-maniflex[{extra}]"'
        raise ConfigurationError(message) from error
