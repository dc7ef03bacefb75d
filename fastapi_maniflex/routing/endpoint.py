"""One operation of one model: its dependencies, and the order in which its stages run."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol

from starlette.responses import Response

from fastapi_maniflex.db.database import Database
from fastapi_maniflex.db.deadline import Deadline
from fastapi_maniflex.pipeline.call import INTENTS, Call, Doors
from fastapi_maniflex.pipeline.catalog import Catalog
from fastapi_maniflex.pipeline.checkpoints import admit, authorize, require_identity, seal
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.hooks import Hook, Position, Stage, as_stage
from fastapi_maniflex.pipeline.principal import Principal
from fastapi_maniflex.pipeline.rules import Blocked, Rule
from fastapi_maniflex.pipeline.runner import run_pipeline
from fastapi_maniflex.pipeline.steps import DEFAULT_STEPS
from fastapi_maniflex.pipeline.supplying import supply
from fastapi_maniflex.pipeline.tracing import traced
from fastapi_maniflex.pipeline.vocabulary import WITH_BODY, Step
from fastapi_maniflex.routing.dependencies import (
    Dependency,
    Steps,
    as_step,
    injected_parameters,
    signature_depending_on,
)
from fastapi_maniflex.routing.internals.solving import PRINCIPAL, Resolved
from fastapi_maniflex.routing.variants import Served
from fastapi_maniflex.settings import Settings

# A stage itself, or the name of the dependency that provides it.
Slot = Stage | str


class Host(Protocol):
    """What routes need from the `Maniflex` object."""

    session: Dependency | None
    database: Database
    settings: Settings
    hooks: list[Hook]
    doors: Doors

    def catalog(self) -> Catalog: ...

    async def ready(self, app: Any) -> Catalog: ...

    def changed(self, what: str) -> None: ...

    def lifespan(self, app: Any) -> Any: ...


class Endpoint:
    def __init__(
        self,
        host: Host,
        cls: type[Any],
        steps: Steps,
        served: Served,
        hooks: Sequence[Hook],
        rule: Rule,
    ) -> None:
        self.host = host
        self.served = served
        self.operation = operation = served.operation
        self.hooks = [hook for hook in hooks if hook.covers(operation)]
        self.has_auth_hooks = any(hook.step is Step.AUTH for hook in self.hooks)
        self.is_public = rule.allows(None)
        self.is_blocked = rule is Blocked
        self.steps = frozenset(getattr(steps, step) for step in Step)
        self._cls = cls
        self._dependencies: dict[str, Dependency] = {}
        self._replacements: dict[str, Slot] = {}

        replaced_auth = self._slots(Step.AUTH, "replace")
        if not replaced_auth:
            self._dependencies[PRINCIPAL] = steps.auth
        before, after = self._slots(Step.AUTH, "before"), self._slots(Step.AUTH, "after")
        self._auth_plan = [*before, *replaced_auth, *([require_identity, *after] if after else [])]
        self.auth_function = declaring(self._dependencies)

        if host.session is not None:
            self._dependencies["session"] = host.session
        self._plan = [*self._auth_plan, authorize]
        variant = served.variant
        for step in DEFAULT_STEPS:
            self._plan += [supply] if step is Step.RESPONSE else []
            self._plan += self._slots(step, "before")
            if variant is not None and step is Step.DB:
                self._plan.append(variant.answers)
                break
            self._dependencies[step.value] = getattr(steps, step)
            self._plan += [seal, step] if step is Step.DB and operation in WITH_BODY else [step]
            for replacement in self._slots(step, "replace"):
                self._replacements[step] = replacement
            if variant is not None and step is Step.DESERIALIZE:
                self._plan.append(variant.reads)
            if step is not Step.RESPONSE:
                self._plan += self._slots(step, "after")
            if step is Step.DESERIALIZE:
                self._plan.append(admit)
        self._closing = self._slots(Step.RESPONSE, "after")
        self.function = declaring(self._dependencies)
        self._usual_stages = [] if self.hooks else [self._stage(slot, {}) for slot in self._plan]

    def _slots(self, step: Step, position: Position) -> list[Slot]:
        hooks = [hook for hook in self.hooks if hook.step is step and hook.position == position]
        slots: list[Slot] = []
        # Of several replacements the last one wins, and the others' parameters are not asked for.
        for hook in hooks[-1:] if position == "replace" else hooks:
            if injected_parameters(hook.function):
                name = f"hook_{len(self._dependencies)}"
                self._dependencies[name] = as_step(hook.function)
                slots.append(name)
            else:
                slots.append(as_stage(hook.function))
        return slots

    async def serve(
        self, catalog: Catalog, resolved: Resolved, declared_parameters: Collection[str]
    ) -> Response:
        values, request, entry = resolved.values, resolved.request, catalog.entries[self._cls]
        settings, call = catalog.settings, new_call(self.host, catalog, values.get("session"))
        call.declared_parameters = declared_parameters
        unit = call.unit(entry, INTENTS[self.operation])
        if self.hooks and call.session is not None:
            unit.share()
        ctx = Context(call, entry, self.operation, request, self.principal_in(values))
        call.runs_app_code = bool(self.hooks) or Step.SERVICE in values
        stages = (
            [self._stage(slot, values) for slot in self._plan] if call.runs_app_code else self._usual_stages
        )
        closing = [self._stage(slot, values) for slot in self._closing]
        if settings.trace:
            stages, closing = list(map(traced, stages)), list(map(traced, closing))
        return await run_pipeline(ctx, stages, closing)

    def principal_in(self, values: dict[str, Any]) -> Principal | None:
        principal = values.get(PRINCIPAL)
        if principal is not None and not isinstance(principal, Principal):
            raise TypeError(
                f"The auth dependency gave a {type(principal).__name__}, not a Principal or None. "
                "Wrap it with fastapi_maniflex.auth.from_user"
            )
        return principal

    def auth_stages(self, values: dict[str, Any]) -> list[Stage]:
        return [self._stage(slot, values) for slot in self._auth_plan]

    def _stage(self, slot: Slot, values: dict[str, Any]) -> Stage:
        if not isinstance(slot, str):
            return slot
        stage: Stage = values.get(slot) or DEFAULT_STEPS[Step(slot)]
        # An override wins over a hook that replaces the same step.
        if (replacement := self._replacements.get(slot)) and stage is DEFAULT_STEPS[Step(slot)]:
            return self._stage(replacement, values)
        return stage


def new_call(host: Host, catalog: Catalog, session: Any) -> Call:
    timeout = catalog.settings.query_timeout
    return Call(catalog, host.doors, session, host.database, Deadline(timeout) if timeout else None)


def declaring(dependencies: dict[str, Dependency]) -> Dependency:
    async def function(**resolved: Any) -> Response:
        raise RuntimeError("This function only declares a generated route's dependencies")

    function.__signature__ = signature_depending_on(dependencies)  # type: ignore[attr-defined]
    return function
