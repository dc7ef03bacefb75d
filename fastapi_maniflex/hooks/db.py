"""Which rows a request may reach, how many, and how often."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from fastapi_maniflex.errors import ApiError, ConfigurationError, hint, requires_extra
from fastapi_maniflex.feature_support.callers import caller_of, digest
from fastapi_maniflex.feature_support.field_features import (
    FieldFeature,
    chosen_operations,
    is_plain_function,
    plain_function,
    value_problems,
)
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, Operations, governing_operation
from fastapi_maniflex.pipeline.state.extensions import Action, FeatureStage, StagePosition
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature
from fastapi_maniflex.stores.base import Store, checked_store
from fastapi_maniflex.stores.memory import MemoryStore


class ForcedFilter(FieldFeature):
    """Adds a field to the scope, with a value or a function of `ctx`. New rows get that value."""

    def __init__(self, field: str, value: Any) -> None:
        super().__init__(field)
        if value is None or (callable(value) and not is_plain_function(value)):
            raise ConfigurationError("ForcedFilter takes a value, or a plain function of ctx that gives one")
        self._value = value

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        name, value, options = self._fields[0], self._value, registration.options
        faults = [] if callable(value) else list(value_problems(model.fields[name], [value]))
        if name in (options.owner_field, options.tenant_field, *registration.extensions.forced):
            faults.append(f"names {name}, which is in the scope already. Keep one")
        registration.problems += [f"{model.name}: ForcedFilter {fault}" for fault in faults]
        registration.extensions.forced[name] = value if callable(value) else lambda ctx: value


class PageLimit(Feature):
    """The most rows in a page of this model, in place of `Limits.page_size`."""

    _applies_once = True

    def __init__(self, size: int) -> None:
        self._size = Limits(page_size=size).page_size

    def _install(self, registration: Registration) -> None:
        registration.extensions.limits["page_size"] = self._size


class RateLimit(Feature):
    """Answers 429 past a rate such as `"100/minute"`, for each caller or for each value that `key` gives."""

    _applies_to_actions = True

    def __init__(
        self,
        rate: str,
        store: Store | None = None,
        *,
        key: Callable[[OperationContext], Any] | None = None,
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
        self._key = None if key is None else plain_function("RateLimit: key=", key)
        self._operations = None if operations is None else chosen_operations("RateLimit", operations)
        self._actions = () if actions is None else (actions,) if isinstance(actions, str) else tuple(actions)
        if actions is not None and not (self._actions and all(isinstance(n, str) for n in self._actions)):
            raise ConfigurationError('RateLimit: actions= takes the names of actions, as in ["login"]')

    def _install(self, registration: Registration) -> None:
        self._add(registration, registration.name)
        registration.checks.append(lambda _: self._unknown_actions(f"{registration.name}: ", [registration]))

    def _install_shared(self, registration: Registration) -> None:
        """All models draw on one allowance."""
        self._add(registration, "*")
        if registration is (host := registration.host).app_registration:
            registration.checks.append(lambda _: self._unknown_actions("", host.registrations.values()))

    def _unknown_actions(self, where: str, registrations: Iterable[Registration]) -> Iterator[str]:
        known = [
            each.name
            for one in registrations
            for each in one.extra_routes.values()
            if isinstance(each, Action)
        ]
        for name in self._actions:
            if name not in known:
                yield f"{where}RateLimit: there is no action {name!r}; {hint(name, known)}"

    def _add(self, registration: Registration, subject: str) -> None:
        registration.host.close_at_stop(self._store)
        # Its place among the subject's limits keeps its counters apart, and is the same in every worker.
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
        if action is not None and action.name in self._actions:
            return True
        if self._operations is None:
            return not self._actions
        derived_from = governing_operation(operation) if action is None else action.governed_by
        return not {operation, derived_from}.isdisjoint(self._operations)

    async def _count(self, subject: str, ctx: OperationContext) -> None:
        caller = caller_of(ctx) if self._key is None else ["key", self._key(ctx)]
        key, notes = digest(subject, self._operations, self._actions, caller), ctx.shared.notes
        # A request counts once, however many of the model's rows it writes.
        if (self, key) in notes:
            return
        notes[self, key] = True
        for rate in self._rates:
            if (next_turn := await self._store._hit_rate_limit(rate, key)) is not None:
                wait = str(max(1, math.ceil(next_turn - time.time())))
                raise ApiError(429, "RATE_LIMITED", f"the limit is {rate}", headers={"Retry-After": wait})
