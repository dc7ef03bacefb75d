"""Features that limit database access: forced filters, page sizes and rate limits."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from fastapi_maniflex.errors import ApiError, ConfigurationError, hint, requires_extra
from fastapi_maniflex.feature_support.callers import caller_identity, digest
from fastapi_maniflex.feature_support.field_features import (
    FieldFeature,
    is_sync_function,
    parse_operations_option,
    require_sync_function,
    value_problems,
)
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, Operations, governing_operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.state.extensions import Action, FeatureStage, StagePosition
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature
from fastapi_maniflex.stores.base import Store, checked_store
from fastapi_maniflex.stores.memory import MemoryStore


class ForcedFilter(FieldFeature):
    """Restricts a model's scope to the rows in which `field` equals `value`, and sets that on new rows.

    `value` may be a function of `ctx`.
    """

    def __init__(self, field: str, value: Any) -> None:
        super().__init__(field)
        if value is None or (callable(value) and not is_sync_function(value)):
            raise ConfigurationError("ForcedFilter takes a value, or a plain function of ctx that gives one")
        self._value = value

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        name = self._fields[0]
        value = self._value
        options = registration.options
        problems = [] if callable(value) else list(value_problems(model.fields[name], [value]))
        if name in (options.owner_field, options.tenant_field, *registration.extensions.forced):
            problems.append(f"names {name}, which is in the scope already. Keep one")
        registration.problems += [f"{model.name}: ForcedFilter {problem}" for problem in problems]
        registration.extensions.forced[name] = value if callable(value) else lambda ctx: value


class PageLimit(Feature):
    """Sets the maximum number of rows in a page of this model. It overrides `Limits.page_size`."""

    _applies_once = True

    def __init__(self, size: int) -> None:
        self._size = Limits(page_size=size).page_size

    def _install(self, registration: Registration) -> None:
        registration.extensions.limits["page_size"] = self._size


class RateLimit(Feature):
    """Responds with 429 once requests exceed a rate such as `"100/minute"`.

    Requests are counted for each caller, or for each value that `key(ctx)` returns.
    """

    _applies_to_actions = True

    def __init__(
        self,
        rate: str,
        store: Store | None = None,
        *,
        key: Callable[[Context], Any] | None = None,
        operations: Operations | None = None,
        actions: Iterable[str] | None = None,
    ) -> None:
        with requires_extra("rate-limit"):
            from limits import parse_many
        try:
            self._rates = parse_many(rate)
        except ValueError:
            raise ConfigurationError(
                f'RateLimit: {rate!r} is not a rate. Write one like "100/minute"'
            ) from None
        self._store = MemoryStore() if store is None else checked_store("RateLimit", store)
        self._key = None if key is None else require_sync_function("RateLimit: key=", key)
        self._operations = None if operations is None else parse_operations_option("RateLimit", operations)
        if isinstance(actions, str):
            actions = [actions]
        self._actions = () if actions is None else tuple(actions)
        if actions is not None and not (self._actions and all(isinstance(n, str) for n in self._actions)):
            raise ConfigurationError('RateLimit: actions= takes the names of actions, as in ["login"]')

    def _install(self, registration: Registration) -> None:
        self._add_stage(registration, registration.name)
        registration.checks.append(lambda _: self._unknown_actions(f"{registration.name}: ", [registration]))

    def _install_shared(self, registration: Registration) -> None:
        """Add the limit with one set of counters that all models share."""
        self._add_stage(registration, "*")
        if registration is (host := registration.host).app_registration:
            registration.checks.append(lambda _: self._unknown_actions("", host.registrations.values()))

    def _unknown_actions(self, prefix: str, registrations: Iterable[Registration]) -> Iterator[str]:
        """Yield a problem for each name in `actions=` that none of these models has."""
        routes = [route for registration in registrations for route in registration.extra_routes.values()]
        known = [route.name for route in routes if isinstance(route, Action)]
        for name in self._actions:
            if name not in known:
                yield f"{prefix}RateLimit: there is no action {name!r}; {hint(name, known)}"

    def _add_stage(self, registration: Registration, subject: str) -> None:
        """Add the counting stage. `subject` is the model's name, or `"*"` for a limit that models share."""
        registration.host.close_at_stop(self._store)
        # The index keeps the counters of a subject's limits apart, and is the same in every worker.
        limits = registration.feature_options.setdefault((RateLimit, subject), [])
        limits.append(self)
        registration.extensions.stages.append(
            FeatureStage(
                StagePosition.RATE_LIMIT,
                partial(self._count, f"{subject} {limits.index(self)}"),
                self._covers,
                has_work_for=lambda item: False,
                statuses={429: "Too many requests. `Retry-After` says how long to wait."},
            )
        )

    def _covers(self, operation: Operation, action: Action | None) -> bool:
        """Return whether the limit applies to an operation or an action."""
        if action is not None and action.name in self._actions:
            return True
        if self._operations is None:
            return not self._actions
        governing = governing_operation(operation) if action is None else action.governed_by
        return not {operation, governing}.isdisjoint(self._operations)

    async def _count(self, subject: str, ctx: OperationContext) -> None:
        """Count the request, and raise 429 if it exceeds one of the rates."""
        caller = caller_identity(ctx) if self._key is None else ["key", self._key(ctx)]
        key = digest(subject, self._operations, self._actions, caller)
        # A request counts once, however many of the model's rows it writes.
        if (self, key) in ctx.shared.notes:
            return
        ctx.shared.notes[self, key] = True
        for rate in self._rates:
            if (retry_at := await self._store._hit_rate_limit(rate, key)) is not None:
                wait = str(max(1, math.ceil(retry_at - time.time())))
                raise ApiError(429, "RATE_LIMITED", f"the limit is {rate}", headers={"Retry-After": wait})
