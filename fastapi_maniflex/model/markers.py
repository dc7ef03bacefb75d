"""Markers, the field options that go inside `Annotated`, and the checks on their arguments.

They declare what SQLModel has no option for, such as whether clients may filter by a field.
"""

import re
from collections.abc import Collection, Iterable
from typing import Any, Literal, get_args

from fastapi_maniflex.errors import ConfigurationError, hint

UrlKind = Literal["private", "signed", "public"]
_SIZE = re.compile(r"(\d+(?:\.\d+)?) ?(?:([KMG])I?)?B?", re.IGNORECASE)
_MEDIA_TYPE = re.compile(r"([\w.+-]+|\*)/([\w.+-]+\*?|\*)", re.ASCII)


class Marker:
    """The base class of all markers. A marker without options may be written as `Hidden` or `Hidden()`."""

    _applies_to_computed_fields = False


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

    _applies_to_computed_fields = True


class WriteOnly(Marker):
    """Accepted from clients, never sent to them."""


class Hidden(Marker):
    """Neither sent to clients nor accepted from them."""


class Immutable(Marker):
    """Set on create. An update may repeat the value but not change it."""


class DeletionMark(Marker):
    """DELETE sets this nullable datetime or this boolean instead of removing the row."""


class Encrypted(Marker):
    """The column stores the value encrypted. `key` names one of the key provider's keys."""

    def __init__(self, *, key: str = "default") -> None:
        self.key = key


class RenamedFrom(Marker):
    """The field had another name. Migrations rename its column, and history shows its old values.

    Give several names if it was renamed more than once, or if its attribute and its column differed.
    """

    def __init__(self, name: str, /, *others: str) -> None:
        self.names = (name, *others)
        for each in self.names:
            if not isinstance(each, str) or not each:
                raise ConfigurationError(f"RenamedFrom: {each!r} is not a name. Give the old name as text")


class Scheduled(Marker):
    """Changes or deletes the row when the time in this field passes.

    It sets `field` to the value `to` if that field is at `from_`. With `delete`, it deletes the row.
    """

    def __init__(
        self,
        *,
        field: str | None = None,
        to: Any = ...,
        from_: Any = ...,
        delete: Literal["soft", "hard"] | None = None,
    ) -> None:
        self.field = field
        self.to = to
        self.from_ = from_
        self.delete = delete


class Upload(Marker):
    """The text field holds a stored file's key. `url` chooses whether responses show the key or a URL."""

    def __init__(
        self,
        *,
        max_size: int | str | None = None,
        accept: str | Collection[str] = (),
        url: UrlKind = "private",
        expires: int = 3_600,
        auto_delete: bool = True,
    ) -> None:
        if url not in get_args(UrlKind):
            raise ConfigurationError(f"Upload: url= cannot be {url!r}; {hint(str(url), get_args(UrlKind))}")
        if isinstance(expires, bool) or not isinstance(expires, int) or expires < 1:
            raise ConfigurationError(f"Upload: expires is {expires!r}. Give a whole number of seconds")
        self.max_size = parse_size("Upload", max_size)
        self.accept = parse_media_types("Upload", accept)
        self.url = url
        self.expires = expires
        self.auto_delete = auto_delete


def as_marker(candidate: object) -> Marker | None:
    """Return the marker, instantiating a bare marker class. Return None for anything else."""
    if isinstance(candidate, type) and issubclass(candidate, Marker):
        return candidate()
    return candidate if isinstance(candidate, Marker) else None


def former_names_in(metadata: Iterable[object]) -> tuple[str, ...]:
    """Return the names of every `RenamedFrom` among a field's markers."""
    markers = (item for item in metadata if isinstance(item, RenamedFrom))
    return tuple(dict.fromkeys(name for marker in markers for name in marker.names))


def parse_size(owner: str, size: int | str | None) -> int | None:
    """Parse a size such as "2MB" into bytes. `owner` names the setting in the error message."""
    if size is None:
        return None
    if match := _SIZE.fullmatch(str(size)):
        exponent = " KMG".index((match[2] or " ").upper())
        if (count := int(float(match[1]) * 1024**exponent)) >= 1:
            return count
    raise ConfigurationError(f'{owner}: {size!r} is not a size. Give a number of bytes, or text like "2MB"')


def parse_media_types(owner: str, accept: str | Collection[str]) -> tuple[str, ...]:
    """Check and normalize media type patterns, from a collection or from text like "image/*,text/csv"."""
    items = re.split(r"[,|]", accept) if isinstance(accept, str) else accept
    patterns = tuple(item.strip().lower() for item in items)
    for pattern in patterns:
        if not _MEDIA_TYPE.fullmatch(pattern):
            raise ConfigurationError(
                f'{owner}: {pattern!r} is not a media type. Write one like "image/png" or "image/*"'
            )
    return patterns
