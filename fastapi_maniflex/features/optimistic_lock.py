"""ETags, If-Match and If-None-Match, for `optimistic_lock=True`.

A tag is `"state-reply"`. If-Match compares the first part, which comes from the stored row alone.
If-None-Match compares both, since a reply also depends on its includes, its locale and its hooks.
"""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, Secret, SecretBytes, SecretStr
from starlette.responses import Response

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.feature_support.stored_responses import ROW_STATE
from fastapi_maniflex.model.locales import NO_PREFERENCE
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.rows import Row, as_row
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.state.extensions import Action, FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.row_write import lock_row
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature

_TAG = re.compile(r'[^\s,"]+')
_WITH_ROW = (Operation.READ, Operation.CREATE, Operation.UPDATE, Operation.RESTORE)
_IF_MATCH: dict[str, Any] = {
    "headers": {"If-Match": "An ETag. The write is refused if the row has changed since."},
    "statuses": {412: "The row has changed since that ETag."},
    "runs_for_rows": False,
}


class OptimisticLock(Feature):
    def _install(self, registration: Registration) -> None:
        if registration.model is None:
            return
        registration.model.has_etag = True
        changing = for_operations(Operation.UPDATE, Operation.DELETE, Operation.RESTORE)
        registration.extensions.stages += [
            FeatureStage(StagePosition.PRECONDITION, require_match, changing, **_IF_MATCH),
            FeatureStage(StagePosition.ACTION_PRECONDITION, require_match, _changes_a_row, **_IF_MATCH),
            FeatureStage(StagePosition.AUTHORIZED, refuse_match, _is_batch, runs_for_rows=False),
            FeatureStage(
                StagePosition.ROW_STATE, note_state, for_operations(*_WITH_ROW), runs_for_rows=False
            ),
            FeatureStage(
                StagePosition.RESPONDED, note_state, for_operations(Operation.ACTION), runs_for_rows=False
            ),
            FeatureStage(
                StagePosition.ETAG, add_tag, for_operations(*_WITH_ROW, Operation.ACTION), runs_for_rows=False
            ),
            FeatureStage(
                StagePosition.NOT_MODIFIED,
                spare_the_body,
                for_operations(Operation.READ),
                headers={"If-None-Match": "An ETag. The reply is 304 if it would have that tag again."},
                statuses={304: "The reply would be the same."},
            ),
        ]


def _changes_a_row(_: Operation, action: Action | None) -> bool:
    return action is not None and action.writes and action.address.has_key


def _is_batch(_: Operation, action: Action | None) -> bool:
    return action is not None and action.is_batch


async def require_match(ctx: OperationContext) -> None:
    if "if-match" in ctx.request.headers:
        await lock_row(ctx)
        states = [tag.partition("-")[0] for tag in _tags(ctx, "if-match")]
        if "*" not in states and (ctx.stored is None or _state_of(ctx, ctx.stored) not in states):
            raise ApiError(
                412,
                "PRECONDITION_FAILED",
                f"the {ctx.resource.model.name} has changed since that ETag; read it again",
            )


async def refuse_match(ctx: OperationContext) -> None:
    if "if-match" in ctx.request.headers:
        raise ApiError(412, "PRECONDITION_FAILED", "If-Match names one row, so it cannot hold for a batch")


async def note_state(ctx: OperationContext) -> None:
    """Before any hook changes the result."""
    model, result = ctx.resource.model, ctx.result
    if isinstance(result, model.cls) or (
        isinstance(result, Mapping) and result.keys() >= model.fields.keys()
    ):
        ctx.notes[ROW_STATE] = _state_of(ctx, as_row(model, result))


async def add_tag(ctx: OperationContext) -> None:
    response = ctx.response
    if ROW_STATE in ctx.notes and response is not None and response.status_code < 300:
        response.headers["ETag"] = f'"{ctx.notes[ROW_STATE]}-{_digest(getattr(response, "body", b""), 6)}"'


async def spare_the_body(ctx: OperationContext) -> None:
    response, tags = ctx.response, _tags(ctx, "if-none-match")
    if (
        response is not None
        and "etag" in response.headers
        and {"*", response.headers["etag"].strip('"')} & set(tags)
    ):
        ctx.response = Response(status_code=304)
        ctx.response.raw_headers = [
            pair for pair in response.raw_headers if not pair[0].startswith(b"content-")
        ]


def _tags(ctx: OperationContext, header: str) -> list[str]:
    # A proxy that compresses a reply marks its tag as weak, and the state in it is as exact as before.
    return _TAG.findall(",".join(ctx.request.headers.getlist(header)).replace("W/", ""))


def _state_of(ctx: OperationContext, row: Row) -> str:
    """From what this caller may read. A secret in it could be found by trying values against the tag."""
    resource, model = ctx.resource, ctx.resource.model
    concealed = concealed_in(ctx, model)
    counted = [
        field
        for field in model.fields.values()
        if (field.readable and field.name not in concealed) or field.column is model.mapper.version_id_col
    ]
    masked = frozenset(field.name for field in counted if field.readable and is_masked(model, field))
    values: list[Any] = [row[field.name] for field in counted if field.name not in masked]
    if masked:
        values += resource.serializer.dump([row], masked, concealed, NO_PREFERENCE)
    return _digest(repr(_plain(values)).encode(), 12)


def _plain(value: Any) -> Any:
    """The same in every process, whatever the order of a set or a map."""
    if isinstance(value, Secret | SecretStr | SecretBytes):
        return None
    if isinstance(value, BaseModel):
        return _plain(
            {
                name: item
                for name, item in value
                if not getattr(type(value).model_fields.get(name), "exclude", False)
            }
        )
    if isinstance(value, Mapping):
        return sorted((str(key), repr(_plain(item))) for key, item in value.items())
    if isinstance(value, set | frozenset):
        return sorted(repr(_plain(item)) for item in value)
    return [*map(_plain, value)] if isinstance(value, list | tuple) else (type(value).__name__, str(value))


def _digest(content: bytes, size: int) -> str:
    return hashlib.blake2b(content, digest_size=size).hexdigest()
