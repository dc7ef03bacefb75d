"""Files in a folder."""

import hashlib
import hmac
import io
import json
import math
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.storage.protocol import CHUNK_BYTES, FileInfo, checked_key

_SHORTEST_SECRET = 16


class LocalStorage:
    """Keeps each file at its key, with `.<name>.json` beside it.

    `secret` signs its URLs, and is made in the folder if absent. `base_url` is where clients reach `/files`.
    """

    def __init__(
        self, directory: str | os.PathLike[str], *, secret: str | None = None, base_url: str | None = None
    ) -> None:
        if secret is not None and len(secret) < _SHORTEST_SECRET:
            raise ConfigurationError(
                f"LocalStorage: the secret is too short. Give it {_SHORTEST_SECRET} characters or more"
            )
        self._root = Path(directory).resolve()
        self._given_secret = secret
        self._base_url = base_url and base_url.rstrip("/")

    def put(self, key: str, content: IO[bytes], info: FileInfo) -> None:
        path = self._path(key)
        described = json.dumps(info.to_metadata() | {"content_type": info.content_type}).encode()
        with self._drafted(content) as draft, self._drafted(io.BytesIO(described)) as description:
            path.parent.mkdir(parents=True, exist_ok=True)
            # The file's own name comes last, since it is what says that the file is there.
            description.replace(_description_of(path))
            draft.replace(path)
        _flush_folders(path.parent, path.parent.parent)

    def stat(self, key: str) -> FileInfo | None:
        path = self._path(key)
        if not path.is_file():
            return None
        metadata = {"filename": path.name}
        try:
            with suppress(FileNotFoundError):
                metadata = json.loads(_description_of(path).read_bytes())
            size = path.stat().st_size
        except FileNotFoundError:
            return None
        return FileInfo.from_metadata(
            metadata, metadata.get("content_type", "application/octet-stream"), size
        )

    def read(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        with self._path(key).open("rb") as file:
            file.seek(start)
            while (left := stop - file.tell()) > 0 and (chunk := file.read(min(left, CHUNK_BYTES))):
                yield chunk

    def delete(self, key: str) -> None:
        path = self._path(key)
        path.unlink(missing_ok=True)
        _description_of(path).unlink(missing_ok=True)
        # Only a file's own folder. Another writer may be about to use a shared one.
        if key.count("/") > 1:
            with suppress(OSError):
                path.parent.rmdir()

    def claim(self, key: str) -> bool:
        path = self._path(key)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            return False
        _flush_folders(path.parent)
        return True

    def url(self, key: str, expires: int | None) -> str:
        until = 0 if expires is None else math.ceil(time.time()) + expires
        query = f"expires={until}&" * bool(until) + f"signature={self._signature(key, str(until))}"
        return f"{'/files' if self._base_url is None else self._base_url}/{checked_key(key)}?{query}"

    def _honours(self, key: str, until: str, signature: str) -> bool:
        is_signed = hmac.compare_digest(signature.encode(), self._signature(key, until).encode())
        return is_signed and (until == "0" or time.time() <= int(until))

    def _signature(self, key: str, until: str) -> str:
        return hmac.new(self._secret, json.dumps([1, key, until]).encode(), hashlib.sha256).hexdigest()[:40]

    @cached_property
    def _secret(self) -> bytes:
        if self._given_secret is not None:
            return self._given_secret.encode()
        path = self._root / ".secret"
        if not path.exists():
            # Of several workers, the first one's stays.
            with (
                self._drafted(io.BytesIO(secrets.token_hex(32).encode())) as draft,
                suppress(FileExistsError),
            ):
                os.link(draft, path)
        return path.read_bytes()

    def _path(self, key: str) -> Path:
        path = self._root / checked_key(key)
        if not path.resolve().is_relative_to(self._root):
            raise PermissionError(f"{key} leads out of the storage's folder")
        return path

    @contextmanager
    def _drafted(self, content: IO[bytes]) -> Iterator[Path]:
        """A complete copy on the same disk, which a rename can put in place."""
        self._root.mkdir(parents=True, exist_ok=True)
        handle, name = tempfile.mkstemp(prefix=".draft-", dir=self._root)
        try:
            with open(handle, "wb") as file:
                shutil.copyfileobj(content, file, CHUNK_BYTES)
                file.flush()
                os.fsync(handle)
            yield Path(name)
        finally:
            Path(name).unlink(missing_ok=True)


def _description_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.json")


def _flush_folders(*folders: Path) -> None:
    """So that a name outlasts a power cut, like the row that will hold it."""
    for folder in folders if os.name == "posix" else ():
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
