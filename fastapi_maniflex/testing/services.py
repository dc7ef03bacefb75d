"""Isolates what an app keeps outside its database: files, caches, queues and events."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn
from unittest import mock

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.events.bus import Bus
from fastapi_maniflex.events.memory import MemoryBus
from fastapi_maniflex.jobs.records import Queue
from fastapi_maniflex.jobs.sql import SqlQueue
from fastapi_maniflex.storage import LocalStorage, S3Storage, Storage
from fastapi_maniflex.stores.base import Store
from fastapi_maniflex.stores.memory import MemoryStore

# Each kind of service, and the one of that kind which no other process shares.
_KINDS = [(Store, MemoryStore), (Queue, SqlQueue), (Bus, MemoryBus)]
_STORAGE_METHODS = ("put", "stat", "read", "delete", "claim", "url")


def shared_service_problems(services: Iterable[object]) -> list[str]:
    """Return a problem for each store, queue or bus that is shared with the real app.

    A test's worker would otherwise take real jobs and events, and its rows would fill a real cache.
    """
    return [
        f"A {type(service).__name__} is shared with the real app, so it cannot be isolated. "
        f"Use {private.__name__} when the app is tested"
        for service in services
        for kind, private in _KINDS
        if isinstance(service, kind) and not isinstance(service, private)
    ]


def clear_memory_stores(services: Iterable[object]) -> None:
    for service in services:
        if isinstance(service, MemoryStore):
            MemoryStore.__init__(service, max_bytes=service._max_bytes)


@contextmanager
def redirect_storage(folder: Path, storage: Storage) -> Iterator[None]:
    """Make a storage keep its files in `folder` inside the block.

    The storage is changed in place, because routes hold a reference to it.
    """
    if not hasattr(storage, "__dict__"):
        raise ConfigurationError(
            f"A {type(storage).__name__} has __slots__, so it cannot be isolated. "
            "Use LocalStorage when the app is tested"
        )
    with mock.patch.dict(vars(storage)) as attributes:
        if isinstance(storage, LocalStorage):
            attributes["_root"] = folder.resolve()
            attributes.pop("_secret", None)
        else:
            local = LocalStorage(folder)
            attributes.update({name: getattr(local, name) for name in _STORAGE_METHODS})
        if isinstance(storage, S3Storage):
            attributes["upload_url"] = _no_direct_upload
        yield


def _no_direct_upload(*_: Any) -> NoReturn:
    raise ConfigurationError("A direct upload goes to the real bucket. In a test, use POST /files")
