"""The `Idempotency` feature: make a write safe to retry."""

import hashlib
import re
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.feature_support.callers import caller_identity, digest
from fastapi_maniflex.feature_support.field_features import require_sync_function
from fastapi_maniflex.feature_support.stored_responses import pack_response, unpack_response
from fastapi_maniflex.features.idempotency.claims import EarlierRequest, IdempotencyClaim, StoreClaim
from fastapi_maniflex.features.idempotency.field_rules import apply_field_rules, keys_to_store
from fastapi_maniflex.features.idempotency.table import KEYS, DatabaseClaim
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.http.body import is_multipart, read_bytes
from fastapi_maniflex.pipeline.http.forms import read_form
from fastapi_maniflex.pipeline.runner import FINISHED
from fastapi_maniflex.pipeline.state.extensions import Action, FeatureStage, StagePosition
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature
from fastapi_maniflex.stores.base import Store, checked_seconds, checked_store

_HEADER = "Idempotency-Key"
_MAX_KEY_LENGTH = 255
_BOUNDARY = re.compile(r'^multipart/.*boundary="?([^";]+)', re.IGNORECASE)


class Idempotency(Feature):
    """Replays the first response to a request that repeats an `Idempotency-Key`.

    Without a `store`, the keys are kept in the database.
    """

    _applies_to_actions = True
    _applies_once = True

    def __init__(
        self,
        store: Store | None = None,
        *,
        ttl: float = 86_400,
        required: bool = False,
        vary: Callable[[Context], Any] | None = None,
    ) -> None:
        self._store = None if store is None else checked_store("Idempotency", store)
        self._ttl = checked_seconds("Idempotency", ttl)
        self._required = required
        self._vary = None if vary is None else require_sync_function("Idempotency: vary=", vary)
        self._stage = FeatureStage(
            StagePosition.IDEMPOTENCY,
            self._run_once,
            _accepts_key,
            runs_for_rows=False,
            headers={
                _HEADER: f"{'Required. ' * required}A request that repeats one gets the first reply again."
            },
        )

    def _install(self, registration: Registration) -> None:
        registration.extensions.stages.append(self._stage)
        if self._store is None:
            registration.database.schema.add(KEYS)
        else:
            registration.host.close_at_stop(self._store)

    async def _run_once(self, ctx: OperationContext) -> AsyncIterator[None]:
        """Replay the stored response for a repeated key. Otherwise run the request and store its response."""
        request = ctx.request
        if (client_key := self._read_header(ctx)) is None:
            return
        if (file_rules := ctx.resource.extensions.forms.get(ctx.action)) and is_multipart(request):
            body = digest(*(await read_form(ctx, file_rules(ctx))).fingerprint())
        else:
            raw = await read_bytes(request, ctx.resource.limits.body_bytes)
            # Leave the multipart boundary out, since a client picks a new one for each attempt.
            if boundary := _BOUNDARY.search(request.headers.get("content-type", "")):
                raw = raw.replace(boundary[1].encode("latin-1"), b"")
            body = hashlib.sha256(raw).hexdigest()
        model_name = ctx.resource.model.name
        key = digest(caller_identity(ctx), model_name, ctx.action, client_key, *self._scope_values(ctx))
        # The header's value, which is not stored, salts the hash so that a secret body cannot be guessed.
        fingerprint = digest(
            client_key, request.method, request.scope["path"], request.scope["query_string"], body
        )
        claim: IdempotencyClaim = (
            DatabaseClaim(ctx, key, fingerprint, self._ttl)
            if self._store is None
            else StoreClaim(ctx, self._store, key, fingerprint, self._ttl)
        )
        if (earlier := await claim.acquire()) is not None:
            await _replay(ctx, earlier, fingerprint)
            return
        ctx.shared.serialized_keys = {}
        yield
        if ctx.response is not None and ctx.response.status_code < 400 and not ctx.shared.failed:
            await claim.save_response(pack_response(ctx.catalog, ctx.response, keys=keys_to_store(ctx)))

    def _scope_values(self, ctx: OperationContext) -> list[Any]:
        """Return the values that separate one caller's keys by scope: the forced values, and `vary`.

        A `scope=` function cannot be used for this, since its result may depend on the time.
        """
        values = []
        for function in ctx.resource.access.forced.values():
            # An action that is not about a row may allow callers who have no such value.
            with suppress(LookupError, AttributeError):
                values.append(function(ctx))
        return values if self._vary is None else [*values, self._vary(ctx)]

    def _read_header(self, ctx: OperationContext) -> str | None:
        client_key = ctx.request.headers.get(_HEADER)
        if client_key is None and self._required:
            message = f"send the header {_HEADER}, with a new value for each new request"
            raise ApiError(400, "IDEMPOTENCY_KEY_REQUIRED", message)
        if client_key is not None and not 0 < len(client_key) <= _MAX_KEY_LENGTH:
            raise ApiError(
                400, "IDEMPOTENCY_KEY_INVALID", f"{_HEADER} should have 1 to {_MAX_KEY_LENGTH} characters"
            )
        return client_key


def _accepts_key(operation: Operation, action: Action | None) -> bool:
    return operation is Operation.CREATE or (action is not None and action.writes)


async def _replay(ctx: OperationContext, earlier: EarlierRequest, fingerprint: str) -> None:
    """Finish the request with the earlier response. Raise if the requests differ, or none was stored."""
    if earlier.fingerprint != fingerprint:
        raise ApiError(422, "IDEMPOTENCY_KEY_REUSED", f"this {_HEADER} was used for another request")
    if not (stored := earlier.response and unpack_response(ctx.catalog, earlier.response)):
        raise ApiError(
            409, "IDEMPOTENCY_REPLY_LOST", "this request has run before, and its reply was not kept"
        )
    response, notes = stored
    if not await apply_field_rules(ctx, response, notes.get("keys")):
        message = "this request has run before, and its response has fields that you may no longer read"
        raise ApiError(409, "IDEMPOTENCY_REPLY_LOST", message)
    ctx.response = response
    ctx.notes[FINISHED] = True
    ctx.response.headers["Idempotent-Replayed"] = "true"
