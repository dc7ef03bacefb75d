"""Storage backends for uploaded files."""

from fastapi_maniflex.storage.local import LocalStorage
from fastapi_maniflex.storage.protocol import FileInfo, Storage
from fastapi_maniflex.storage.s3 import S3Storage

__all__ = ["FileInfo", "LocalStorage", "S3Storage", "Storage"]
