"""The `Style` feature: follow the app's own conventions for responses, errors, updates and paging."""

import re
from collections.abc import Sequence
from typing import Literal

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature
from fastapi_maniflex.wire_format import WireFormat

_TAKEN_PARAMETERS = ("count", "cursor", "filter", "include", "limit", "locale", "q", "select", "size", "sort")


class Style(Feature):
    """Changes how requests and responses look. A model's own `Style` replaces the app's.

    Args:
        envelope: False sends a bare object, or a bare array with the header `X-Total-Count`.
        errors: "detail" raises FastAPI's own exceptions, for the app's handlers to render.
        update_method: "PATCH", "PUT", or a list of both. Either changes only the fields that are sent.
        offset_param: The query parameter that skips rows, such as "skip". It replaces `page`.
        trailing_slash: Whether the collection is at `/items/` rather than `/items`.
        typed: Whether each filter is a query parameter of its own, and every record is whole.
        int64_as_string: Whether 64-bit integer columns are sent as strings, which JavaScript does not round.
    """

    _applies_once = True
    _applies_to_actions = True

    def __init__(
        self,
        *,
        envelope: bool = True,
        errors: Literal["envelope", "detail"] = "envelope",
        update_method: Literal["PATCH", "PUT"] | Sequence[Literal["PATCH", "PUT"]] = "PATCH",
        offset_param: str | None = None,
        trailing_slash: bool = False,
        typed: bool = False,
        int64_as_string: bool = False,
    ) -> None:
        if errors not in ("envelope", "detail"):
            raise ConfigurationError(f'Style: errors= is {errors!r}. Choose "envelope" or "detail"')
        methods = [update_method] if isinstance(update_method, str) else list(update_method)
        if not methods or not set(methods) <= {"PATCH", "PUT"}:
            raise ConfigurationError(
                f'Style: update_method= is {update_method!r}. Choose "PATCH", "PUT" or a list of both'
            )
        if offset_param is not None and (
            not re.fullmatch(r"[\w$.-]+", str(offset_param)) or offset_param in _TAKEN_PARAMETERS
        ):
            raise ConfigurationError(f'Style: offset_param={offset_param!r} is not usable. Try "skip"')
        self._int64_as_string = int64_as_string
        self._format = WireFormat(
            has_envelope=envelope,
            has_fastapi_errors=errors == "detail",
            update_methods=tuple(dict.fromkeys(methods)),
            offset_param=offset_param,
            has_trailing_slash=trailing_slash,
            is_typed=typed,
        )

    def _install(self, registration: Registration) -> None:
        registration.extensions.wire = self._format
        for field in registration.model.fields.values() if registration.model else ():
            field.is_shown_as_text = self._int64_as_string and field.codec.is_int64
