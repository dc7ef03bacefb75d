"""File keys, and the storing, claiming and removing of files during a request.

The form of a key is a stored format.
"""

import re
import secrets
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from fastapi_maniflex.db.connection.commits import TransactionOutcome
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.feature_support.callers import caller_identity, digest
from fastapi_maniflex.pipeline.hooks import in_thread
from fastapi_maniflex.pipeline.http.form_data import UploadedFile
from fastapi_maniflex.pipeline.http.forms import UNKNOWN_TYPE
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.storage.protocol import FileInfo, Storage

T = TypeVar("T")

KEY_PATTERN = re.compile(r"uploads/([0-9a-f]{32})/[A-Za-z0-9_-][A-Za-z0-9._-]{0,119}")
MIN_KEY_LENGTH = 50
MAX_KEY_LENGTH = 161


def new_key(filename: str, max_length: int = MAX_KEY_LENGTH) -> str:
    """Return a new, unguessable key that ends in a sanitized form of the filename."""
    ascii_name = unicodedata.normalize("NFKD", filename).encode("ascii", "ignore").decode()
    folder = f"uploads/{secrets.token_hex(16)}/"
    # A long name is cut at the start, to keep its extension.
    name = re.sub(r"[^A-Za-z0-9._-]", "_", ascii_name)[len(folder) - min(max_length, MAX_KEY_LENGTH) :]
    return folder + (re.sub(r"^\.", "_", name).rstrip(".") or "file")


def owner_of(ctx: OperationContext) -> str:
    """Return the owner id to store with the caller's uploads.

    Anonymous callers all share one id, so only the unguessable key protects their files.
    """
    return "" if ctx.principal is None else digest(caller_identity(ctx))


def file_error(status: int, code: str, message: str, field: str | None = None) -> ApiError:
    details = None if field is None else [{"field": field, "message": message}]
    return ApiError(status, code, message, details=details)


@dataclass(frozen=True, slots=True)
class RequestStorage:
    """A `Storage` that is tied to one request, and undoes its uploads and claims if the request fails."""

    ctx: OperationContext
    storage: Storage

    async def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a storage function in a thread. An `OSError` becomes a 503."""
        try:
            result: T = await in_thread(self.ctx, function, *arguments)
        except OSError as error:
            self.ctx.logger.error("The storage failed: %r", error)
            raise ApiError(
                503, "STORAGE_UNAVAILABLE", "the file storage is unavailable", headers={"Retry-After": "1"}
            ) from error
        return result

    async def put(
        self, upload: UploadedFile, *, attached: bool, max_length: int = MAX_KEY_LENGTH
    ) -> tuple[str, FileInfo]:
        """Store an upload. It is removed when the request ends, unless it is kept and the request commits."""
        key = new_key(upload.filename, max_length)
        info = FileInfo(
            filename=upload.filename,
            content_type=upload.content_type or UNKNOWN_TYPE,
            size=upload.size,
            owner=owner_of(self.ctx),
            attached=attached,
        )
        self._track(key, key)
        await self.run(self.storage.put, key, upload.content, info)
        self.ctx.shared.notes[RequestStorage, key, "is new"] = True
        return key, info

    def pop_is_new(self, key: str) -> bool:
        """Return whether this request stored the file. Only the first call for a key returns True."""
        return bool(self.ctx.shared.notes.pop((RequestStorage, key, "is new"), False))

    async def claim(self, key: str) -> bool:
        """Reserve a file for this request. Return False if it is claimed already.

        A file belongs to at most one row, so that removing it with that row harms no other.
        """
        if not await self.run(self.storage.claim, _claim_key(key)):
            return False
        self._track(key, _claim_key(key))
        return True

    def is_tracked(self, key: str) -> bool:
        """Return whether this request has stored or claimed the file."""
        return (RequestStorage, key) in self.ctx.shared.notes

    def keep(self, key: str) -> None:
        """Keep the file, or the claim on it, provided that the request commits."""
        self.ctx.shared.notes[RequestStorage, key] = True

    async def remove(self, key: str) -> None:
        await self.run(self.storage.delete, key)
        await self.run(self.storage.delete, _claim_key(key))

    def _track(self, key: str, storage_key: str) -> None:
        """Delete `storage_key` when the request ends, if it rolls back or `keep(key)` was not called."""
        shared = self.ctx.shared
        shared.notes[RequestStorage, key] = False

        async def clean_up(outcome: TransactionOutcome) -> None:
            # Keep the file if the commit's outcome is unknown: a stray file is better than a missing one.
            if outcome is TransactionOutcome.ROLLED_BACK or not shared.notes[RequestStorage, key]:
                await self.run(self.storage.delete, storage_key)

        shared.on_end.append(clean_up)


def _claim_key(key: str) -> str:
    return f"claims/{key.split('/')[1]}"
