"""The `/files` routes, for files that are not in a row yet."""

from collections.abc import Collection
from functools import partial
from typing import Annotated, Any

from fastapi import Response
from pydantic import BaseModel, Field
from starlette.routing import NoMatchFound

from fastapi_maniflex.access.permissions import Blocked, Predicate, Public, Rule, as_rule
from fastapi_maniflex.errors import ConfigurationError, requires_extra, validation_failed
from fastapi_maniflex.features.files.bodies import file_schema
from fastapi_maniflex.features.files.keys import KEY_PATTERN, RequestStorage, file_error, new_key, owner_of
from fastapi_maniflex.features.files.serving import file_not_found, file_response, stat_or_404
from fastapi_maniflex.model.markers import parse_media_types, parse_size
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.http.forms import UNKNOWN_TYPE, FileRule, media_type, read_form, safe_filename
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.setup.actions import action_decorator
from fastapi_maniflex.setup.feature import AppFeature
from fastapi_maniflex.storage import FileInfo, LocalStorage, S3Storage, Storage
from fastapi_maniflex.storage.s3 import MAX_DIRECT_BYTES

_DOWNLOAD = "download_file"
_DIRECT_SECONDS = 900


class ManiflexFile(BaseModel):
    key: str = Field(description="Send this as the value of an upload field.")
    filename: str
    content_type: str
    size: int


class ManiflexPlannedFile(BaseModel):
    filename: Annotated[str, Field(min_length=1, max_length=1_000)]
    content_type: str = UNKNOWN_TYPE
    size: Annotated[int, Field(ge=0, le=MAX_DIRECT_BYTES)]


class ManiflexDirectUpload(BaseModel):
    key: str
    url: str = Field(description="PUT the file here, with `headers`.")
    headers: dict[str, str]


class Files(AppFeature):
    """Adds `/files` to `mfx.router`, to upload a file ahead of the row that will hold it."""

    _applies_once = True

    def __init__(
        self,
        *,
        max_size: int | str | None = None,
        accept: str | Collection[str] = (),
        access: Rule | Predicate | None = None,
    ) -> None:
        with requires_extra("files"):
            import filetype  # noqa: F401
            import python_multipart  # noqa: F401
        self._max_size = parse_size("Files", max_size)
        self._accept = parse_media_types("Files", accept)
        self._access = None if access is None else as_rule(access)

    def _install_shared(self, registration: Registration) -> None:
        host = registration.host
        storage = host.storage
        if storage is None:
            registration.problems.append(
                'Files needs a place for files. Pass storage=LocalStorage("uploads") to Maniflex'
            )
            return
        access = registration.rules[Operation.CREATE] if self._access is None else self._access
        rule = FileRule(self._max_size or host.limits.upload_bytes, self._accept)

        async def upload_file(ctx: OperationContext) -> ManiflexFile:
            """Stores a file for its uploader, who can then put its key in a row."""
            form = await read_form(ctx, {"file": rule})
            files = RequestStorage(ctx, storage)
            if "file" not in form.files:
                raise validation_failed([("file", "A file is required")])
            key, info = await files.put(form.files["file"], attached=False)
            files.keep(key)
            return ManiflexFile(
                key=key, filename=info.filename, content_type=info.content_type, size=info.size
            )

        async def delete_file(ctx: OperationContext, key: str) -> None:
            """Removes one of the caller's own uploads that no row holds."""
            files = RequestStorage(ctx, storage)
            if (await _stat_own_file(files, key)).attached or not await files.claim(key):
                raise file_error(409, "FILE_IN_USE", "this file belongs to a row; clear it there")
            await files.run(storage.delete, key)

        _add_route(host, "/files", upload_file, access=access, status_code=201)
        _add_route(host, "/files/{key:path}", delete_file, access=access, method="DELETE")
        _add_download(host, storage, access)
        registration.extensions.forms["upload_file"] = lambda ctx: {"file": rule}
        schema = {"type": "object", "properties": {"file": file_schema(rule)}, "required": ["file"]}
        registration.extensions.form_schemas["upload_file"] = lambda operation: schema
        if isinstance(storage, S3Storage):
            _add_direct_upload(host, storage, rule, access)


def _add_route(host: RegistrationHost, path: str, handler: Any, **options: Any) -> None:
    route_options: Any = {"tags": ["Files"], **options}
    action_decorator(host.app_registration, path, route_options, "Files")(handler)


def _add_direct_upload(host: RegistrationHost, storage: S3Storage, rule: FileRule, access: Rule) -> None:
    async def plan_upload(ctx: OperationContext, file: ManiflexPlannedFile) -> ManiflexDirectUpload:
        """Gives an address at which to upload one file straight to the bucket."""
        name = safe_filename(file.filename)
        content_type = media_type(file.content_type) or UNKNOWN_TYPE
        rule.check("file", size=file.size, content_type=content_type)
        key = new_key(name)
        info = FileInfo(filename=name, content_type=content_type, size=file.size, owner=owner_of(ctx))
        url, headers = await RequestStorage(ctx, storage).run(storage.upload_url, key, info, _DIRECT_SECONDS)
        return ManiflexDirectUpload(key=key, url=url, headers=headers)

    _add_route(host, "/files/direct", plan_upload, access=access, status_code=201)


def _add_download(host: RegistrationHost, storage: Storage, access: Rule) -> None:
    async def download_file(
        ctx: OperationContext, key: str, expires: str = "0", signature: str | None = None
    ) -> Response:
        """One of the caller's own uploads, or the file that a signed address names."""
        files = RequestStorage(ctx, storage)
        if signature is None:
            if not access.allows(ctx.principal):
                if access is Blocked:
                    raise file_not_found()
                raise ctx.resource.access.refusal(ctx.principal, f"files need {access}")
            return await file_response(files, key, await _stat_own_file(files, key))
        if not (isinstance(storage, LocalStorage) and storage._verify_signature(key, expires, signature)):
            raise file_error(403, "FILE_FORBIDDEN", "this address has expired, or its signature is wrong")
        return await file_response(files, key, await stat_or_404(files, key))

    _add_route(host, "/files/{key:path}", download_file, access=Public, method="GET")


async def _stat_own_file(files: RequestStorage, key: str) -> FileInfo:
    """Return the details of one of the caller's uploads. Someone else's is a 404, like a missing one."""
    if not KEY_PATTERN.fullmatch(key) or (info := await stat_or_404(files, key)).owner != owner_of(files.ctx):
        raise file_not_found()
    return info


def serve_signed_urls(host: RegistrationHost, storage: LocalStorage) -> None:
    """Add the route that serves a `LocalStorage`'s signed URLs, since a folder has no server of its own.

    Without `Files`, the route accepts signed requests only.
    """
    if host.app_registration.added_by.get(_DOWNLOAD) is None:
        _add_download(host, storage, Blocked)
    host.on_start.append(partial(_set_base_url, storage))


def _set_base_url(storage: LocalStorage, app: Any) -> None:
    """Point the storage's URLs at the download route, unless it was given a `base_url`."""
    if storage._base_url is None:
        try:
            storage._base_url = app.root_path + app.url_path_for(_DOWNLOAD, key="key").removesuffix("/key")
        except NoMatchFound:
            raise ConfigurationError(
                "Signed files are served by mfx.router. Include it, or give LocalStorage a base_url="
            ) from None
