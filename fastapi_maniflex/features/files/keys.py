"""Stores, claims and removes files on a request's behalf. The form of a key is a stored format."""

import re
import secrets
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from fastapi_maniflex.db.connection.unit_of_work import TransactionOutcome
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.feature_support.callers import caller_of, digest
from fastapi_maniflex.pipeline.hooks import in_thread
from fastapi_maniflex.pipeline.http.form_data import UploadedFile
from fastapi_maniflex.pipeline.http.forms import UNKNOWN_TYPE
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.storage.protocol import FileInfo, Storage

T = TypeVar("T")

KEY = re.compile(r"uploads/([0-9a-f]{32})/[A-Za-z0-9_-][A-Za-z0-9._-]{0,119}")
SHORTEST_KEY, LONGEST_KEY = 50, 161


def new_key(filename: str, room: int = LONGEST_KEY) -> str:
    plain = unicodedata.normalize("NFKD", filename).encode("ascii", "ignore").decode()
    folder = f"uploads/{secrets.token_hex(16)}/"
    # The end is kept, for the sake of the extension.
    name = re.sub(r"[^A-Za-z0-9._-]", "_", plain)[len(folder) - min(room, LONGEST_KEY) :]
    return folder + (re.sub(r"^\.", "_", name).rstrip(".") or "file")


def owner_of(ctx: OperationContext) -> str:
    """Callers with no login all count as one, so only the key, which nobody can guess, guards their files."""
    return "" if ctx.principal is None else digest(caller_of(ctx))


def file_error(status: int, code: str, message: str, field: str | None = None) -> ApiError:
    return ApiError(
        status, code, message, details=None if field is None else [{"field": field, "message": message}]
    )


@dataclass(frozen=True, slots=True)
class Shelf:
    """A storage, as one request uses it."""

    ctx: OperationContext
    storage: Storage

    async def run(self, function: Callable[..., T], *arguments: Any) -> T:
        try:
            result: T = await in_thread(self.ctx, function, *arguments)
        except OSError as error:
            self.ctx.logger.error("The storage failed: %r", error)
            raise ApiError(
                503, "STORAGE_UNAVAILABLE", "the file storage is unavailable", headers={"Retry-After": "1"}
            ) from error
        return result

    async def put(
        self, sent: UploadedFile, *, attached: bool, room: int = LONGEST_KEY
    ) -> tuple[str, FileInfo]:
        """It is removed when the request ends, unless `keep` is called and the request commits."""
        key, shared = new_key(sent.filename, room), self.ctx.shared
        info = FileInfo(
            filename=sent.filename,
            content_type=sent.content_type or UNKNOWN_TYPE,
            size=sent.size,
            owner=owner_of(self.ctx),
            attached=attached,
        )
        self._hold(key, key)
        await self.run(self.storage.put, key, sent.content, info)
        shared.notes[Shelf, key, "is new"] = True
        return key, info

    def is_new(self, key: str) -> bool:
        return bool(self.ctx.shared.notes.pop((Shelf, key, "is new"), False))

    async def claim(self, key: str) -> bool:
        """A file belongs to one row at most, so that removing it with that row harms no other."""
        if not await self.run(self.storage.claim, _claim_on(key)):
            return False
        self._hold(key, _claim_on(key))
        return True

    def is_held(self, key: str) -> bool:
        return (Shelf, key) in self.ctx.shared.notes

    def keep(self, key: str) -> None:
        self.ctx.shared.notes[Shelf, key] = True

    async def remove(self, key: str) -> None:
        await self.run(self.storage.delete, key)
        await self.run(self.storage.delete, _claim_on(key))

    def _hold(self, key: str, entry: str) -> None:
        shared = self.ctx.shared
        shared.notes[Shelf, key] = False

        async def let_go(outcome: TransactionOutcome) -> None:
            # A stray file does less harm than a row without its file.
            if outcome is TransactionOutcome.ROLLED_BACK or not shared.notes[Shelf, key]:
                await self.run(self.storage.delete, entry)

        shared.on_end.append(let_go)


def _claim_on(key: str) -> str:
    return f"claims/{key.split('/')[1]}"
