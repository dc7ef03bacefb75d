"""ETags, If-Match and If-None-Match, for `optimistic_lock=True`.

An ETag is `"state-body"`: a digest of the stored row, and a digest of the response body. If-Match compares
only the first part. If-None-Match compares both, since a response also depends on its includes, its locale
and its hooks.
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
    """Adds ETags to a model's responses, and handles conditional requests."""

    def _install(self, registration: Registration) -> None:
        if registration.model is None:
            return
        registration.model.has_etag = True
        changing = for_operations(Operation.UPDATE, Operation.DELETE, Operation.RESTORE)
        registration.extensions.stages += [
            FeatureStage(StagePosition.PRECONDITION, check_if_match, changing, **_IF_MATCH),
            FeatureStage(StagePosition.ACTION_PRECONDITION, check_if_match, _changes_a_row, **_IF_MATCH),
            FeatureStage(StagePosition.AUTHORIZED, reject_if_match, _is_batch, runs_for_rows=False),
            FeatureStage(
                StagePosition.ROW_STATE, save_row_state, for_operations(*_WITH_ROW), runs_for_rows=False
            ),
            FeatureStage(
                StagePosition.RESPONDED, save_row_state, for_operations(Operation.ACTION), runs_for_rows=False
            ),
            FeatureStage(
                StagePosition.ETAG,
                add_etag,
                for_operations(*_WITH_ROW, Operation.ACTION),
                runs_for_rows=False,
            ),
            FeatureStage(
                StagePosition.NOT_MODIFIED,
                respond_not_modified,
                for_operations(Operation.READ),
                headers={"If-None-Match": "An ETag. The reply is 304 if it would have that tag again."},
                statuses={304: "The reply would be the same."},
            ),
        ]


def _changes_a_row(_: Operation, action: Action | None) -> bool:
    return action is not None and action.writes and action.address.has_key


def _is_batch(_: Operation, action: Action | None) -> bool:
    return action is not None and action.is_batch


async def check_if_match(ctx: OperationContext) -> None:
    """Lock the row and raise 412 if the request has an If-Match header that does not match it."""
    if "if-match" in ctx.request.headers:
        await lock_row(ctx)
        states = [tag.partition("-")[0] for tag in _request_etags(ctx, "if-match")]
        if "*" not in states and (ctx.stored is None or _row_state(ctx, ctx.stored) not in states):
            raise ApiError(
                412,
                "PRECONDITION_FAILED",
                f"the {ctx.resource.model.name} has changed since that ETag; read it again",
            )


async def reject_if_match(ctx: OperationContext) -> None:
    """Raise 412 if a batch request has an If-Match header."""
    if "if-match" in ctx.request.headers:
        raise ApiError(412, "PRECONDITION_FAILED", "If-Match names one row, so it cannot hold for a batch")


async def save_row_state(ctx: OperationContext) -> None:
    """Save the digest of the result's row for `add_etag`, before any hook changes the result."""
    model = ctx.resource.model
    result = ctx.result
    if isinstance(result, model.cls) or (
        isinstance(result, Mapping) and result.keys() >= model.fields.keys()
    ):
        ctx.notes[ROW_STATE] = _row_state(ctx, as_row(model, result))


async def add_etag(ctx: OperationContext) -> None:
    """Set the ETag header of a successful response."""
    response = ctx.response
    if ROW_STATE in ctx.notes and response is not None and response.status_code < 300:
        response.headers["ETag"] = f'"{ctx.notes[ROW_STATE]}-{_digest(getattr(response, "body", b""), 6)}"'


async def respond_not_modified(ctx: OperationContext) -> None:
    """Replace the response with a 304 if its ETag matches If-None-Match."""
    response = ctx.response
    if response is None or "etag" not in response.headers:
        return
    if {"*", response.headers["etag"].strip('"')} & set(_request_etags(ctx, "if-none-match")):
        ctx.response = Response(status_code=304)
        ctx.response.raw_headers = [
            pair for pair in response.raw_headers if not pair[0].startswith(b"content-")
        ]


def _request_etags(ctx: OperationContext, header: str) -> list[str]:
    """Return the ETags that a request header lists, without their quotes."""
    # A proxy that compresses a response marks its ETag as weak, but the row state in it is still exact.
    return _TAG.findall(",".join(ctx.request.headers.getlist(header)).replace("W/", ""))


def _row_state(ctx: OperationContext, row: Row) -> str:
    """Return a digest of the row's version column and of the values that this caller may read.

    Other values are left out, because a caller could find a secret by testing guesses against the ETag.
    """
    model = ctx.resource.model
    concealed = concealed_in(ctx, model)
    fields = [
        field
        for field in model.fields.values()
        if (field.readable and field.name not in concealed) or field.column is model.mapper.version_id_col
    ]
    masked = frozenset(field.name for field in fields if field.readable and is_masked(model, field))
    values: list[Any] = [row[field.name] for field in fields if field.name not in masked]
    if masked:
        values += ctx.resource.serializer.dump([row], masked, concealed, NO_PREFERENCE)
    return _digest(repr(_canonical(values)).encode(), 12)


def _canonical(value: Any) -> Any:
    """Convert a value to a form whose `repr` is the same in every process.

    Sets and mappings are sorted, and secrets are left out.
    """
    if isinstance(value, Secret | SecretStr | SecretBytes):
        return None
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        return _canonical(
            {name: item for name, item in value if not getattr(fields.get(name), "exclude", False)}
        )
    if isinstance(value, Mapping):
        return sorted((str(key), repr(_canonical(item))) for key, item in value.items())
    if isinstance(value, set | frozenset):
        return sorted(repr(_canonical(item)) for item in value)
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    return type(value).__name__, str(value)


def _digest(content: bytes, size: int) -> str:
    return hashlib.blake2b(content, digest_size=size).hexdigest()
