"""The conventions that a model's routes follow on the wire. `Style` sets them."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class WireFormat:
    """How a model's requests and responses look. The defaults are the library's own format."""

    has_envelope: bool = True
    has_fastapi_errors: bool = False
    update_methods: tuple[str, ...] = ("PATCH",)
    # The query parameter that skips rows, in place of `page`.
    offset_param: str | None = None
    has_trailing_slash: bool = False
    is_typed: bool = False


STANDARD_FORMAT = WireFormat()
