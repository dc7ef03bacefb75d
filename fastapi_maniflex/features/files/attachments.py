"""Connects a model's `Upload` fields to the storage."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from fastapi_maniflex.errors import ConfigurationError, not_found, requires_extra, validation_failed
from fastapi_maniflex.features.files import bodies
from fastapi_maniflex.features.files.keys import (
    KEY_PATTERN,
    MIN_KEY_LENGTH,
    RequestStorage,
    file_error,
    owner_of,
)
from fastapi_maniflex.features.files.routes import serve_signed_urls
from fastapi_maniflex.features.files.serving import file_response, stat_or_404
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.model.rows import as_row
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import WITH_BODY, Operation, RoutePath
from fastapi_maniflex.pipeline.related_access import require_readable
from fastapi_maniflex.pipeline.state.extensions import FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.row_write import lock_row
from fastapi_maniflex.pipeline.writes.rules import Change, WriteRule
from fastapi_maniflex.query.query import Selection
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import ExtraRoute
from fastapi_maniflex.setup.feature import Feature
from fastapi_maniflex.storage import LocalStorage, Storage
from fastapi_maniflex.storage.protocol import is_key
from fastapi_maniflex.storage.s3 import MAX_URL_SECONDS, S3Storage

_NO_FILE = "Input should be a file, or the key of an upload"


def upload_fields(model: ModelSpec) -> dict[FieldSpec, Upload]:
    return {field: upload for field in model.fields.values() if (upload := field.marker(Upload))}


class UploadFields(Feature):
    """Adds multipart bodies, file URLs and download routes to a model that has `Upload` fields."""

    def _install(self, registration: Registration) -> None:
        model = registration.model
        storage = registration.host.storage
        extensions = registration.extensions
        if model is None:
            return
        registration.problems += _problems(model, storage)
        if storage is None:
            return
        extensions.write_rules.append(_AttachmentRule(storage, upload_fields(model)))
        extensions.stages.append(
            FeatureStage(StagePosition.DESERIALIZED, replace_urls_with_keys, for_operations(*WITH_BODY))
        )
        extensions.forms[None] = bodies.file_rules
        extensions.form_body = partial(bodies.form_body, storage)
        extensions.form_schemas[None] = lambda operation: bodies.form_schema(
            registration.host.catalog().resources[model.resource_id], operation
        )
        for field, upload in upload_fields(model).items():
            if upload.url != "private":
                expires = upload.expires if upload.url == "signed" else None
                model.url_builders[field.name] = partial(_file_url, storage, expires)
                if isinstance(storage, LocalStorage):
                    serve_signed_urls(registration.host, storage)
            if field.readable:
                registration.add_route(_download_route(storage, field), "Upload")


def _problems(model: ModelSpec, storage: Storage | None) -> Iterator[str]:
    try:
        with requires_extra("files"):
            import filetype  # noqa: F401
            import python_multipart  # noqa: F401
    except ConfigurationError as error:
        yield from error.problems
    if storage is None:
        yield f'{model.name}: Upload needs a storage. Pass storage=LocalStorage("uploads") to Maniflex'
    for field, upload in upload_fields(model).items():
        label = f"{model.name}.{field.name}"
        if field.codec.kind is not Kind.TEXT or field.codec.python_type is not str or field.is_key:
            yield f"{label}: Upload needs a str field that is not the key. Change its type"
        elif (field.codec.sql_type.length or MIN_KEY_LENGTH) < MIN_KEY_LENGTH:
            yield f"{label}: a file's key needs {MIN_KEY_LENGTH} characters. Raise max_length"
        if isinstance(storage, S3Storage) and upload.url == "signed" and upload.expires > MAX_URL_SECONDS:
            yield f"{label}: S3 signs for {MAX_URL_SECONDS} seconds at most. Lower expires="


def _file_url(storage: Storage, expires: int | None, key: Any) -> Any:
    return storage.url(key, expires) if isinstance(key, str) and is_key(key) else key


async def replace_urls_with_keys(ctx: OperationContext) -> None:
    """Replace file URLs in the body with their keys, so that a client can send a response back unchanged."""
    model = ctx.resource.model
    for field_name in model.url_builders:
        for name in model.fields[field_name].input_names:
            if isinstance(value := ctx.body.get(name), str) and not is_key(value):
                ctx.body[name] = await _key_from_url(ctx, value, model, name)


async def _key_from_url(ctx: OperationContext, url: str, model: ModelSpec, name: str) -> str:
    """Return the key that a file URL ends in, or the URL itself if it has none."""
    path = url.partition("?")[0]
    if (match := KEY_PATTERN.search(path)) and match.end() == len(path):
        return match[0]
    if ctx.has_key:
        # A key that the app stored itself may have any form.
        await lock_row(ctx)
        field = next(field for field in model.fields.values() if name in field.input_names)
        if ctx.stored and (stored := ctx.stored[field.name]) and path.endswith(f"/{stored}"):
            return str(stored)
    return url


class _AttachmentRule(WriteRule):
    """Claims the files that a write puts in a row, and removes those that the row no longer holds."""

    _always_applies = True

    def __init__(self, storage: Storage, fields: dict[FieldSpec, Upload]) -> None:
        self._storage = storage
        self._fields = fields

    async def _check(self, change: Change) -> None:
        files = RequestStorage(change.ctx, self._storage)
        for field, upload in self._fields.items():
            key = change.values.get(field.name) if field.name in change.sent else None
            is_unchanged = change.stored is not None and change.stored[field.name] == key
            if key == "" and change.from_client and not is_unchanged and field.info.default != "":
                raise validation_failed([(error_name(field), _NO_FILE)])
            if not key or is_unchanged or files.pop_is_new(key):
                continue
            # The app's own code may store a key in any other format, which is not checked.
            if change.from_client or KEY_PATTERN.fullmatch(key):
                await self._claim_upload(change, files, field, upload, key)

    async def _claim_upload(
        self, change: Change, files: RequestStorage, field: FieldSpec, upload: Upload, key: str
    ) -> None:
        """Claim an upload for a row. Raise unless it is the caller's, fits the field and is unused."""
        name = error_name(field)
        if not KEY_PATTERN.fullmatch(key) or (info := await files.run(self._storage.stat, key)) is None:
            raise validation_failed([(name, _NO_FILE)])
        if change.from_client and info.owner != owner_of(change.ctx):
            raise file_error(403, "FILE_FORBIDDEN", "this file was uploaded by someone else", name)
        bodies.file_rule_for(change.ctx.resource, upload).check(
            name, size=info.size, content_type=info.content_type
        )
        if info.attached or not await files.claim(key):
            raise file_error(409, "FILE_IN_USE", "this file belongs to a row already; upload it again", name)
        # The previous owner may have removed the file just before its claim became free.
        if await files.run(self._storage.stat, key) is None:
            raise validation_failed([(name, _NO_FILE)])

    async def _after_write(self, change: Change) -> None:
        model = change.ctx.resource.model
        files = RequestStorage(change.ctx, self._storage)
        if change.operation is Operation.DELETE and model.deletion_mark is not None and not change.is_erased:
            return
        written = None if change.written is None else as_row(model, change.written)
        keys = {written.get(field.name) for field in self._fields} if written else set()
        for field, upload in self._fields.items():
            old, new = (row and row.get(field.name) for row in (change.stored, written))
            is_added = new != old and KEY_PATTERN.fullmatch(new or "")
            if new and is_added and (files.is_tracked(new) or await files.claim(new)):
                files.keep(new)
            is_released = change.operation is Operation.DELETE or (written is not None and old not in keys)
            if old and is_released and upload.auto_delete and KEY_PATTERN.fullmatch(old):
                change.ctx.after_commit(files.remove, old)


def _download_route(storage: Storage, field: FieldSpec) -> ExtraRoute:
    """Return the route that serves the file in one field of a row."""

    async def authorize_field(ctx: OperationContext) -> None:
        require_readable(ctx, ctx.resource.model, [field])
        ctx.query.selection = Selection(ctx.resource.model)

    async def send_file(ctx: OperationContext) -> None:
        model = ctx.resource.model
        if ctx.result is None:
            raise not_found(model.name)
        if not (key := as_row(model, ctx.result).get(field.name)):
            raise file_error(404, "FILE_NOT_SET", f"this {model.name} has no {field.public_name}")
        ctx.unit.release_at_commit()
        files = RequestStorage(ctx, storage)
        ctx.response = await file_response(files, key, await stat_or_404(files, key))

    return ExtraRoute(
        name=f"download_{field.name}",
        operation=Operation.READ,
        address=RoutePath("GET", has_key=True, suffix=f"/{field.public_name}"),
        parse=authorize_field,
        respond=send_file,
        uses_db=True,
        description=f"The file in `{field.public_name}`. It takes `Range`.",
        # The file is sent with its own media type. Client generators understand only the first of these.
        media_types=("application/octet-stream", "*/*"),
        statuses={206: "The range that was asked for.", 416: "The range is outside the file."},
    )
