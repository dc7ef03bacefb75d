"""Makes a write safe to retry."""

import hashlib
import re
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.feature_support.callers import caller_of, digest
from fastapi_maniflex.feature_support.field_features import plain_function
from fastapi_maniflex.feature_support.stored_responses import pack, unpack
from fastapi_maniflex.features.idempotency.claims import Claim, Earlier, StoreClaim
from fastapi_maniflex.features.idempotency.table import KEYS, DatabaseClaim
from fastapi_maniflex.operations import Operation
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
    """Answers a repeated `Idempotency-Key` with the first reply. With no store, keys go in the database."""

    _applies_to_actions = True
    _applies_once = True

    def __init__(
        self,
        store: Store | None = None,
        *,
        ttl: float = 86_400,
        required: bool = False,
        vary: Callable[[OperationContext], Any] | None = None,
    ) -> None:
        self._store = None if store is None else checked_store("Idempotency", store)
        self._ttl, self._required = checked_seconds("Idempotency", ttl), required
        self._vary = None if vary is None else plain_function("Idempotency: vary=", vary)
        self._insert = FeatureStage(
            StagePosition.IDEMPOTENCY,
            self._run_once,
            _is_retried,
            runs_for_rows=False,
            headers={
                _HEADER: f"{'Required. ' * required}A request that repeats one gets the first reply again."
            },
        )

    def _install(self, registration: Registration) -> None:
        registration.extensions.stages.append(self._insert)
        if self._store is None:
            registration.database.schema.add(KEYS)
        else:
            registration.host.close_at_stop(self._store)

    async def _run_once(self, ctx: OperationContext) -> AsyncIterator[None]:
        request = ctx.request
        if (given := self._key_in(ctx)) is None:
            return
        if (files := ctx.resource.extensions.forms.get(ctx.action)) and is_multipart(request):
            body = digest(*(await read_form(ctx, files(ctx))).fingerprint())
        else:
            raw = await read_bytes(request, ctx.resource.limits.body_bytes)
            # A client picks a new boundary each time.
            if boundary := _BOUNDARY.search(request.headers.get("content-type", "")):
                raw = raw.replace(boundary[1].encode("latin-1"), b"")
            body = hashlib.sha256(raw).hexdigest()
        key = digest(caller_of(ctx), ctx.resource.model.name, ctx.action, given, *self._scope_of(ctx))
        # With the key, which is not stored, so that a secret in the body cannot be found by trying values.
        fingerprint = digest(
            given, request.method, request.scope["path"], request.scope["query_string"], body
        )
        claim: Claim = (
            DatabaseClaim(ctx, key, fingerprint, self._ttl)
            if self._store is None
            else StoreClaim(ctx, self._store, key, fingerprint, self._ttl)
        )
        if (earlier := await claim.take()) is not None:
            _replay(ctx, earlier, fingerprint)
            return
        yield
        if ctx.response is not None and ctx.response.status_code < 400 and not ctx.shared.failed:
            await claim.keep(pack(ctx.catalog, ctx.response))

    def _scope_of(self, ctx: OperationContext) -> list[Any]:
        """What puts one caller in different scopes. A `scope=` may hold the time, so it cannot serve."""
        parts = []
        for function in ctx.resource.access.forced.values():
            # An action that is about no row may be for callers who have no such value.
            with suppress(LookupError, AttributeError):
                parts.append(function(ctx))
        return parts if self._vary is None else [*parts, self._vary(ctx)]

    def _key_in(self, ctx: OperationContext) -> str | None:
        given = ctx.request.headers.get(_HEADER)
        if given is None and self._required:
            raise ApiError(
                400,
                "IDEMPOTENCY_KEY_REQUIRED",
                f"send the header {_HEADER}, with a new value for each new request",
            )
        if given is not None and not 0 < len(given) <= _MAX_KEY_LENGTH:
            raise ApiError(
                400, "IDEMPOTENCY_KEY_INVALID", f"{_HEADER} should have 1 to {_MAX_KEY_LENGTH} characters"
            )
        return given


def _is_retried(operation: Operation, action: Action | None) -> bool:
    return operation is Operation.CREATE or (action is not None and action.writes)


def _replay(ctx: OperationContext, earlier: Earlier, fingerprint: str) -> None:
    if earlier.fingerprint != fingerprint:
        raise ApiError(422, "IDEMPOTENCY_KEY_REUSED", f"this {_HEADER} was used for another request")
    if not (kept := earlier.reply and unpack(ctx.catalog, earlier.reply)):
        raise ApiError(
            409, "IDEMPOTENCY_REPLY_LOST", "this request has run before, and its reply was not kept"
        )
    ctx.response, ctx.notes[FINISHED] = kept[0], True
    ctx.response.headers["Idempotent-Replayed"] = "true"
