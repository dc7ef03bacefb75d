"""What an `Upload` marker installs on its model."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from fastapi_maniflex.errors import ConfigurationError, not_found, requires_extra, validation_failed
from fastapi_maniflex.features.files import bodies
from fastapi_maniflex.features.files.keys import KEY, SHORTEST_KEY, Shelf, file_error, owner_of
from fastapi_maniflex.features.files.routes import serve_signed_urls
from fastapi_maniflex.features.files.serving import described, file_response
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


class Attachments(Feature):
    def _install(self, registration: Registration) -> None:
        model, storage, extensions = registration.model, registration.host.storage, registration.extensions
        if model is None:
            return
        registration.problems += _problems(model, storage)
        if storage is None:
            return
        extensions.write_rules.append(_FileRule(storage, upload_fields(model)))
        extensions.stages.append(
            FeatureStage(StagePosition.DESERIALIZED, read_addresses, for_operations(*WITH_BODY))
        )
        extensions.forms[None], extensions.form_body = bodies.file_rules, partial(bodies.form_body, storage)
        extensions.form_schemas[None] = lambda operation: bodies.form_schema(
            registration.host.catalog().resources[model.cls], operation
        )
        for field, upload in upload_fields(model).items():
            if upload.url != "private":
                model.url_builders[field.name] = partial(
                    _address, storage, upload.expires if upload.url == "signed" else None
                )
                if isinstance(storage, LocalStorage):
                    serve_signed_urls(registration.host, storage)
            if field.readable:
                registration.add_route(_download(storage, field), "Upload")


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
        if field.codec.kind is not Kind.TEXT or field.codec.python_type is not str or field.is_key:
            yield f"{model.name}.{field.name}: Upload needs a str field that is not the key. Change its type"
        elif (field.codec.sql_type.length or SHORTEST_KEY) < SHORTEST_KEY:
            yield f"{model.name}.{field.name}: a file's key needs {SHORTEST_KEY} characters. Raise max_length"
        if isinstance(storage, S3Storage) and upload.url == "signed" and upload.expires > MAX_URL_SECONDS:
            yield f"{model.name}.{field.name}: S3 signs for {MAX_URL_SECONDS} seconds at most. Lower expires="


def _address(storage: Storage, expires: int | None, key: Any) -> Any:
    return storage.url(key, expires) if isinstance(key, str) and is_key(key) else key


async def read_addresses(ctx: OperationContext) -> None:
    """A reply can be sent back, with an address where the key was."""
    model = ctx.resource.model
    for name in (each for field in model.url_builders for each in model.fields[field].input_names):
        if isinstance(value := ctx.body.get(name), str) and not is_key(value):
            ctx.body[name] = await _key_behind(ctx, value, model, name)


async def _key_behind(ctx: OperationContext, address: str, model: ModelSpec, name: str) -> str:
    path = address.partition("?")[0]
    if (found := KEY.search(path)) and found.end() == len(path):
        return found[0]
    if ctx.has_key:
        # A key that the app stored itself may have any form.
        await lock_row(ctx)
        field = next(field for field in model.fields.values() if name in field.input_names)
        if ctx.stored and (stored := ctx.stored[field.name]) and path.endswith(f"/{stored}"):
            return str(stored)
    return address


class _FileRule(WriteRule):
    _always_applies = True

    def __init__(self, storage: Storage, fields: dict[FieldSpec, Upload]) -> None:
        self._storage, self._fields = storage, fields

    async def _check(self, change: Change) -> None:
        shelf = Shelf(change.ctx, self._storage)
        for field, upload in self._fields.items():
            key = change.values.get(field.name) if field.name in change.sent else None
            is_same = change.stored is not None and change.stored[field.name] == key
            if key == "" and change.from_client and not is_same and field.info.default != "":
                raise validation_failed([(error_name(field), _NO_FILE)])
            # The app's own code may store a key of its own making.
            if key and not is_same and not shelf.is_new(key) and (change.from_client or KEY.fullmatch(key)):
                await self._take(change, shelf, field, upload, key)

    async def _take(self, change: Change, shelf: Shelf, field: FieldSpec, upload: Upload, key: str) -> None:
        name = error_name(field)
        if not KEY.fullmatch(key) or (info := await shelf.run(self._storage.stat, key)) is None:
            raise validation_failed([(name, _NO_FILE)])
        if change.from_client and info.owner != owner_of(change.ctx):
            raise file_error(403, "FILE_FORBIDDEN", "this file was uploaded by someone else", name)
        bodies.rule_for(change.ctx.resource, upload).check(
            name, size=info.size, content_type=info.content_type
        )
        if info.attached or not await shelf.claim(key):
            raise file_error(409, "FILE_IN_USE", "this file belongs to a row already; upload it again", name)
        # Its last owner may have removed it just before the claim became free.
        if await shelf.run(self._storage.stat, key) is None:
            raise validation_failed([(name, _NO_FILE)])

    async def _after_write(self, change: Change) -> None:
        model, shelf = change.ctx.resource.model, Shelf(change.ctx, self._storage)
        if change.operation is Operation.DELETE and model.deletion_mark is not None and not change.is_erased:
            return
        written = None if change.written is None else as_row(model, change.written)
        keys = {written.get(field.name) for field in self._fields} if written else set()
        for field, upload in self._fields.items():
            old, new = (row and row.get(field.name) for row in (change.stored, written))
            if new and new != old and KEY.fullmatch(new) and (shelf.is_held(new) or await shelf.claim(new)):
                shelf.keep(new)
            is_let_go = change.operation is Operation.DELETE or (written is not None and old not in keys)
            if old and is_let_go and upload.auto_delete and KEY.fullmatch(old):
                change.ctx.after_commit(shelf.remove, old)


def _download(storage: Storage, field: FieldSpec) -> ExtraRoute:
    async def ask_for_the_field(ctx: OperationContext) -> None:
        require_readable(ctx, ctx.resource.model, [field])
        ctx.query.selection = Selection(ctx.resource.model)

    async def send_file(ctx: OperationContext) -> None:
        if ctx.result is None:
            raise not_found(ctx.resource.model.name)
        if not (key := as_row(ctx.resource.model, ctx.result).get(field.name)):
            raise file_error(
                404, "FILE_NOT_SET", f"this {ctx.resource.model.name} has no {field.public_name}"
            )
        ctx.unit.release_at_commit()
        shelf = Shelf(ctx, storage)
        ctx.response = await file_response(shelf, key, await described(shelf, key))

    return ExtraRoute(
        name=f"download_{field.name}",
        operation=Operation.READ,
        address=RoutePath("GET", has_key=True, suffix=f"/{field.public_name}"),
        parse=ask_for_the_field,
        respond=send_file,
        uses_db=True,
        description=f"The file in `{field.public_name}`. It takes `Range`.",
        # The file is sent with its own type. Client generators know only the first of these.
        media_types=("application/octet-stream", "*/*"),
        statuses={206: "The range that was asked for.", 416: "The range is outside the file."},
    )
