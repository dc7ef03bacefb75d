"""A storage backend that keeps files in a local folder."""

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

_MIN_SECRET_LENGTH = 16


class LocalStorage:
    """Stores each file under `directory` at its key, with its metadata in `.<name>.json` next to it.

    `secret` signs the URLs. If it is omitted, one is generated and kept in the folder. `base_url` is where
    clients reach `/files`.
    """

    def __init__(
        self, directory: str | os.PathLike[str], *, secret: str | None = None, base_url: str | None = None
    ) -> None:
        if secret is not None and len(secret) < _MIN_SECRET_LENGTH:
            raise ConfigurationError(
                f"LocalStorage: the secret is too short. Give it {_MIN_SECRET_LENGTH} characters or more"
            )
        self._root = Path(directory).resolve()
        self._configured_secret = secret
        self._base_url = base_url and base_url.rstrip("/")

    def put(self, key: str, content: IO[bytes], info: FileInfo) -> None:
        path = self._path(key)
        metadata = json.dumps(info.to_metadata() | {"content_type": info.content_type}).encode()
        with (
            self._temp_copy(content) as draft,
            self._temp_copy(io.BytesIO(metadata)) as sidecar,
        ):
            path.parent.mkdir(parents=True, exist_ok=True)
            # Rename the content last, because `stat` takes its presence to mean that the file exists.
            sidecar.replace(_metadata_path(path))
            draft.replace(path)
        _fsync_folders(path.parent, path.parent.parent)

    def stat(self, key: str) -> FileInfo | None:
        path = self._path(key)
        if not path.is_file():
            return None
        metadata = {"filename": path.name}
        try:
            with suppress(FileNotFoundError):
                metadata = json.loads(_metadata_path(path).read_bytes())
            size = path.stat().st_size
        except FileNotFoundError:
            return None
        content_type = metadata.get("content_type", "application/octet-stream")
        return FileInfo.from_metadata(metadata, content_type, size)

    def read(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        with self._path(key).open("rb") as file:
            file.seek(start)
            while (left := stop - file.tell()) > 0 and (chunk := file.read(min(left, CHUNK_BYTES))):
                yield chunk

    def delete(self, key: str) -> None:
        path = self._path(key)
        path.unlink(missing_ok=True)
        _metadata_path(path).unlink(missing_ok=True)
        # Remove only the file's own folder. Another writer may be about to use a shared one.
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
        _fsync_folders(path.parent)
        return True

    def url(self, key: str, expires: int | None) -> str:
        until = 0 if expires is None else math.ceil(time.time()) + expires
        query = f"expires={until}&" * bool(until) + f"signature={self._signature(key, str(until))}"
        return f"{'/files' if self._base_url is None else self._base_url}/{checked_key(key)}?{query}"

    def _verify_signature(self, key: str, until: str, signature: str) -> bool:
        """Return whether a signed URL is authentic and has not expired."""
        is_signed = hmac.compare_digest(signature.encode(), self._signature(key, until).encode())
        return is_signed and (until == "0" or time.time() <= int(until))

    def _signature(self, key: str, until: str) -> str:
        return hmac.new(self._secret, json.dumps([1, key, until]).encode(), hashlib.sha256).hexdigest()[:40]

    @cached_property
    def _secret(self) -> bytes:
        """Return the configured secret, or the one in the folder, which is created on first use."""
        if self._configured_secret is not None:
            return self._configured_secret.encode()
        path = self._root / ".secret"
        if not path.exists():
            secret = io.BytesIO(secrets.token_hex(32).encode())
            # If several workers get here at once, the first one's secret is kept.
            with self._temp_copy(secret) as draft, suppress(FileExistsError):
                os.link(draft, path)
        return path.read_bytes()

    def _path(self, key: str) -> Path:
        path = self._root / checked_key(key)
        if not path.resolve().is_relative_to(self._root):
            raise PermissionError(f"{key} leads out of the storage's folder")
        return path

    @contextmanager
    def _temp_copy(self, content: IO[bytes]) -> Iterator[Path]:
        """Yield a complete temporary copy of `content` on the same disk, ready to be renamed into place."""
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


def _metadata_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.json")


def _fsync_folders(*folders: Path) -> None:
    """Sync the folders, so that a new file name survives a power cut like the row that refers to it."""
    if os.name != "posix":
        return
    for folder in folders:
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
