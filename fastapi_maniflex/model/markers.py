"""Markers say, inside `Annotated`, what SQLModel has no way to say."""

from typing import Any, Literal


class Marker:
    """The base of all markers. One without options may be written bare or called."""

    _suits_computed_fields = False


class Filterable(Marker):
    """Clients may name the field in `?filter=`."""


class Sortable(Marker):
    """Clients may name the field in `?sort=`."""


class Searchable(Marker):
    """`?q=` looks in this text field. `language` names a PostgreSQL text search configuration."""

    def __init__(self, *, language: str | None = None) -> None:
        self.language = language


class ReadOnly(Marker):
    """Sent to clients, never accepted from them."""

    _suits_computed_fields = True


class WriteOnly(Marker):
    """Accepted from clients, never sent to them."""


class Hidden(Marker):
    """Neither sent to clients nor accepted from them."""


class Immutable(Marker):
    """Set on create. An update may repeat the value but not change it."""


class DeletionMark(Marker):
    """DELETE sets this nullable datetime or this boolean instead of removing the row."""


class Encrypted(Marker):
    """The column holds the value encrypted, under the key provider's key of this name."""

    def __init__(self, *, key: str = "default") -> None:
        self.key = key


class Scheduled(Marker):
    """When this time passes, `field` is set `to` a value if it is at `from_`, or the row is deleted."""

    def __init__(
        self,
        *,
        field: str | None = None,
        to: Any = ...,
        from_: Any = ...,
        delete: Literal["soft", "hard"] | None = None,
    ) -> None:
        self.field, self.to, self.from_, self.delete = field, to, from_, delete


def as_marker(candidate: object) -> Marker | None:
    if isinstance(candidate, type) and issubclass(candidate, Marker):
        return candidate()
    return candidate if isinstance(candidate, Marker) else None
