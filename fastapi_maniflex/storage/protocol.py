"""What the library needs of a place for files."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Protocol, Self, runtime_checkable
from urllib.parse import quote, unquote

CHUNK_BYTES = 1024 * 1024

_FORMAT = "1"
# No segment begins with a dot, so none leaves its folder or names one of the storage's own files.
_KEY = re.compile(r"[\w-][\w.-]{0,199}(/[\w-][\w.-]{0,199}){0,9}", re.ASCII)
# What a browser shows without running anything in it.
_INLINE = re.compile(r"image/(png|jpeg|gif|webp|avif|bmp)|application/pdf|text/plain")


@dataclass(frozen=True, kw_only=True, slots=True)
class FileInfo:
    """What is kept beside a file's bytes."""

    filename: str
    content_type: str
    size: int
    # A digest of who uploaded it, and whether it was uploaded straight into a row.
    owner: str = ""
    attached: bool = False

    @property
    def disposition(self) -> str:
        """For `Content-Disposition`."""
        return disposition(self.filename, inline=bool(_INLINE.fullmatch(self.content_type)))

    def to_metadata(self) -> dict[str, str]:
        """The name and the owner, as ASCII. This is a stored format."""
        attached = "1" if self.attached else "0"
        return {
            "format": _FORMAT,
            "filename": quote(self.filename),
            "owner": self.owner or "-",
            "attached": attached,
        }

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str], content_type: str, size: int) -> Self:
        """A file that something else stored counts as attached, so that no client can take it."""
        if metadata.get("format", _FORMAT) != _FORMAT:
            raise ValueError("The file was stored by a later release. Upgrade fastapi-maniflex")
        return cls(
            filename=unquote(metadata.get("filename", "file")),
            content_type=content_type,
            size=size,
            owner="" if metadata.get("owner") == "-" else metadata.get("owner", "unknown"),
            attached=metadata.get("attached") != "0",
        )


@runtime_checkable
class Storage(Protocol):
    """Its methods may block, and all but `url` are called in a thread. A failure is an `OSError`."""

    def put(self, key: str, content: IO[bytes], info: FileInfo) -> None:
        """Store a file, so that it is there whole or not at all."""

    def stat(self, key: str) -> FileInfo | None:
        """None if there is no such file."""

    def read(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        """The bytes from `start` up to `stop`, in pieces. It may raise `FileNotFoundError`."""

    def delete(self, key: str) -> None:
        """A key that names nothing is no error."""

    def claim(self, key: str) -> bool:
        """Make an empty entry unless there is one, in one step. `delete` removes it."""

    def url(self, key: str, expires: int | None) -> str:
        """An address that needs no login, and works for that many seconds, or with None as long as it can."""


def is_key(key: str) -> bool:
    return bool(_KEY.fullmatch(key))


def checked_key(key: str) -> str:
    if not is_key(key):
        raise ValueError(f"{key[:60]!r} is not a storage key")
    return key


def disposition(filename: str, *, inline: bool = False) -> str:
    plain = re.sub(r"[^\w. ()-]", "_", filename, flags=re.ASCII)
    exact = "" if plain == filename else f"; filename*=UTF-8''{quote(filename, safe='')}"
    return f'{"inline" if inline else "attachment"}; filename="{plain}"{exact}'
