"""The interface of a storage backend, and the rules for keys and metadata."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Protocol, Self, runtime_checkable
from urllib.parse import quote, unquote

CHUNK_BYTES = 1024 * 1024

_FORMAT = "1"
# No segment begins with a dot, so none leaves its folder or names one of the storage's own files.
_KEY = re.compile(r"[\w-][\w.-]{0,199}(/[\w-][\w.-]{0,199}){0,9}", re.ASCII)
# Content types that a browser displays without running anything in them.
_INLINE = re.compile(r"image/(png|jpeg|gif|webp|avif|bmp)|application/pdf|text/plain")


@dataclass(frozen=True, kw_only=True, slots=True)
class FileInfo:
    """The metadata that is stored with a file."""

    filename: str
    content_type: str
    size: int
    # A digest of who uploaded it, and whether it was uploaded straight into a row.
    owner: str = ""
    attached: bool = False

    @property
    def disposition(self) -> str:
        """The value of the file's `Content-Disposition` header."""
        return disposition(self.filename, inline=bool(_INLINE.fullmatch(self.content_type)))

    def to_metadata(self) -> dict[str, str]:
        """Return the file name, owner and attached flag as ASCII strings. This is a stored format."""
        attached = "1" if self.attached else "0"
        return {
            "format": _FORMAT,
            "filename": quote(self.filename),
            "owner": self.owner or "-",
            "attached": attached,
        }

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str], content_type: str, size: int) -> Self:
        """Build a `FileInfo` from stored metadata.

        A file that another program stored counts as attached, so that no client can claim it.
        """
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
    """The interface of a storage backend.

    Methods may block, and all but `url` are called in a thread. They raise `OSError` on failure.
    """

    def put(self, key: str, content: IO[bytes], info: FileInfo) -> None:
        """Store a file atomically, so that it exists whole or not at all."""

    def stat(self, key: str) -> FileInfo | None:
        """Return the file's metadata, or None if there is no such file."""

    def read(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        """Yield the bytes from `start` up to `stop`, in chunks. May raise `FileNotFoundError`."""

    def delete(self, key: str) -> None:
        """Delete a file. A key that does not exist is not an error."""

    def claim(self, key: str) -> bool:
        """Atomically create an empty entry, and return False if the key exists. `delete` removes it."""

    def url(self, key: str, expires: int | None) -> str:
        """Return a URL that needs no authentication and works for `expires` seconds.

        With None, the URL works for as long as the backend allows.
        """


def is_key(key: str) -> bool:
    return bool(_KEY.fullmatch(key))


def checked_key(key: str) -> str:
    """Return the key, or raise `ValueError` if it is not a valid storage key."""
    if not is_key(key):
        raise ValueError(f"{key[:60]!r} is not a storage key")
    return key


def disposition(filename: str, *, inline: bool = False) -> str:
    """Return a `Content-Disposition` value, adding `filename*` if the name is not plain ASCII."""
    plain = re.sub(r"[^\w. ()-]", "_", filename, flags=re.ASCII)
    exact = "" if plain == filename else f"; filename*=UTF-8''{quote(filename, safe='')}"
    return f'{"inline" if inline else "attachment"}; filename="{plain}"{exact}'
