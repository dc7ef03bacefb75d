"""The query parameters with which a client pages through a list."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class Paging:
    """What one model's list takes for paging. A `Style` or a page class changes the defaults."""

    size_param: str = "limit"
    # The parameter that skips rows, in place of `page`.
    offset_param: str | None = None
    # Whether the rows are always counted or never, or None if the client chooses with `count`.
    count: bool | None = None
    # Whether a response has a place for a cursor, and whether a client that says nothing gets one.
    allows_cursor: bool = True
    prefers_cursor: bool = False

    def parameters(self) -> dict[str, str]:
        """Return the standard name of each parameter, by the name that clients use."""
        names = {self.size_param: "limit"}
        names |= {self.offset_param: "offset"} if self.offset_param else {"page": "page"}
        if self.count is None:
            names["count"] = "count"
        if self.allows_cursor:
            names["cursor"] = "cursor"
        return names


STANDARD_PAGING = Paging()
