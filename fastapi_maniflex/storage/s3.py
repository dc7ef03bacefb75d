"""A storage backend for Amazon S3 and compatible services."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import IO, Any

from fastapi_maniflex.errors import requires_extra
from fastapi_maniflex.storage.protocol import CHUNK_BYTES, FileInfo, checked_key

# The longest expiry that Signature Version 4 allows.
MAX_URL_SECONDS = 7 * 86_400
# The most that one PUT can hold.
MAX_DIRECT_BYTES = 5 * 1024**3


class S3Storage:
    """Stores files in an S3 bucket.

    `options`, such as `endpoint_url` and `region_name`, are passed to `boto3.client`.
    """

    def __init__(
        self,
        bucket: str,
        *,
        prefix: str = "",
        path_style: bool = False,
        public_url: str | None = None,
        **options: Any,
    ) -> None:
        with requires_extra("s3"):
            import boto3
            from boto3.s3.transfer import TransferConfig
            from botocore.config import Config
        defaults = Config(
            signature_version="s3v4",
            s3={"addressing_style": "path" if path_style else "auto"},
            connect_timeout=5,
            retries={"mode": "standard"},
            max_pool_connections=50,
            # Other services refuse the checksums that boto3 adds unasked.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        config = defaults.merge(options.pop("config")) if "config" in options else defaults
        self._client = boto3.session.Session().client("s3", config=config, **options)
        # An upload holds this many parts of 8 MB in memory.
        self._transfer = TransferConfig(max_concurrency=3)
        self._transfer.max_in_memory_upload_chunks = 3
        self._bucket = bucket
        self._public_url = public_url and public_url.rstrip("/")
        self._prefix = f"{prefix.strip('/')}/" if prefix.strip("/") else ""

    def put(self, key: str, content: IO[bytes], info: FileInfo) -> None:
        with _as_os_errors():
            self._client.upload_fileobj(
                _KeptOpen(content), **self._location(key), ExtraArgs=_put_options(info), Config=self._transfer
            )

    def stat(self, key: str) -> FileInfo | None:
        try:
            with _as_os_errors():
                head = self._client.head_object(**self._location(key))
        except FileNotFoundError:
            return None
        metadata = {"filename": key.rpartition("/")[2]}
        metadata |= {name.lower(): value for name, value in head["Metadata"].items()}
        content_type = head.get("ContentType", "application/octet-stream")
        return FileInfo.from_metadata(metadata, content_type, head["ContentLength"])

    def read(self, key: str, start: int, stop: int) -> Iterator[bytes]:
        # A Range header cannot ask for zero bytes.
        if start < stop:
            with _as_os_errors():
                response = self._client.get_object(**self._location(key), Range=f"bytes={start}-{stop - 1}")
                with closing(response["Body"]) as body:
                    yield from body.iter_chunks(CHUNK_BYTES)

    def delete(self, key: str) -> None:
        with _as_os_errors():
            self._client.delete_object(**self._location(key))

    def claim(self, key: str) -> bool:
        try:
            with _as_os_errors():
                self._client.put_object(**self._location(key), Body=b"", IfNoneMatch="*")
        except FileExistsError:
            return False
        return True

    def url(self, key: str, expires: int | None) -> str:
        if expires is None and self._public_url is not None:
            return f"{self._public_url}/{self._location(key)['Key']}"
        return self._presign("get_object", self._location(key), expires or MAX_URL_SECONDS)

    def upload_url(self, key: str, info: FileInfo, expires: int) -> tuple[str, dict[str, str]]:
        """Return a presigned URL to PUT exactly this file, once, and the headers to send with it.

        The headers are part of the signature.
        """
        conditions = {"ContentLength": info.size, "IfNoneMatch": "*"}
        headers = {
            "Content-Type": info.content_type,
            "Content-Disposition": info.disposition,
            "If-None-Match": "*",
        }
        headers |= {f"x-amz-meta-{name}": value for name, value in info.to_metadata().items()}
        parameters = self._location(key) | _put_options(info) | conditions
        return self._presign("put_object", parameters, expires), headers

    def _presign(self, method: str, parameters: dict[str, Any], expires: int) -> str:
        return str(self._client.generate_presigned_url(method, parameters, min(expires, MAX_URL_SECONDS)))

    def _location(self, key: str) -> dict[str, Any]:
        return {"Bucket": self._bucket, "Key": self._prefix + checked_key(key)}


class _KeptOpen:
    """Wraps the caller's file so that boto3 cannot close it after an upload."""

    def __init__(self, file: IO[bytes]) -> None:
        self.read = file.read
        self.seek = file.seek
        self.tell = file.tell

    def close(self) -> None:
        """Leave the wrapped file open."""


def _put_options(info: FileInfo) -> dict[str, Any]:
    # The bucket serves these headers itself to whoever has a URL.
    return {
        "ContentType": info.content_type,
        "ContentDisposition": info.disposition,
        "Metadata": info.to_metadata(),
    }


@contextmanager
def _as_os_errors() -> Iterator[None]:
    """Convert boto3's errors to the `OSError`s that the `Storage` protocol specifies."""
    from boto3.exceptions import Boto3Error
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        yield
    except ClientError as error:
        code = error.response.get("Error", {}).get("Code")
        if code in ("404", "NoSuchKey", "NotFound"):
            raise FileNotFoundError(code) from error
        # The second code goes to the loser of two concurrent conditional writes.
        if code in ("PreconditionFailed", "ConditionalRequestConflict"):
            raise FileExistsError(str(error)) from error
        raise OSError(str(error)) from error
    except (BotoCoreError, Boto3Error) as error:
        raise OSError(str(error)) from error
