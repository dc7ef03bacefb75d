"""Markers say, inside `Annotated`, what SQLModel has no way to say."""

import re
from collections.abc import Collection
from typing import Any, Literal, get_args

from fastapi_maniflex.errors import ConfigurationError, hint

UrlKind = Literal["private", "signed", "public"]
_SIZE = re.compile(r"(\d+(?:\.\d+)?) ?(?:([KMG])I?)?B?", re.IGNORECASE)
_PATTERN = re.compile(r"([\w.+-]+|\*)/([\w.+-]+\*?|\*)", re.ASCII)


class Marker:
    """The base of all markers. One without options may be written bare or called."""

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


class Upload(Marker):
    """The text field holds a stored file's key. `url` says what replies show: that, or an address."""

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
        self.max_size, self.accept = byte_count("Upload", max_size), type_patterns("Upload", accept)
        self.url, self.expires, self.auto_delete = url, expires, auto_delete


def byte_count(owner: str, size: int | str | None) -> int | None:
    if size is None:
        return None
    found = _SIZE.fullmatch(str(size))
    if found is None or (count := int(float(found[1]) * 1024 ** " KMG".index((found[2] or " ").upper()))) < 1:
        raise ConfigurationError(
            f'{owner}: {size!r} is not a size. Give a number of bytes, or text like "2MB"'
        )
    return count


def type_patterns(owner: str, accept: str | Collection[str]) -> tuple[str, ...]:
    given = re.split(r"[,|]", accept) if isinstance(accept, str) else accept
    patterns = tuple(each.strip().lower() for each in given)
    for pattern in patterns:
        if not _PATTERN.fullmatch(pattern):
            raise ConfigurationError(
                f'{owner}: {pattern!r} is not a media type. Write one like "image/png" or "image/*"'
            )
    return patterns
