"""One operation of one model: its dependencies, and the order in which its stages run."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol

from starlette.responses import Response

from fastapi_maniflex.access.permissions import Blocked, Principal, Rule
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.deadline import Deadline
from fastapi_maniflex.operations import WITH_BODY, Step
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.guards import admit, authorize, prepare_body, require_identity
from fastapi_maniflex.pipeline.hooks import Hook, Position, Stage, as_stage, traced
from fastapi_maniflex.pipeline.http.computed_fields import add_computed_fields
from fastapi_maniflex.pipeline.runner import run_pipeline
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.pipeline.state.extensions import Action, FeatureStage, Place, ResourceExtensions
from fastapi_maniflex.pipeline.state.transaction import INTENTS, Authorizer, RequestState
from fastapi_maniflex.pipeline.steps import DEFAULT_STEPS
from fastapi_maniflex.pipeline.writes.rule_stages import RULING
from fastapi_maniflex.routing.dependencies import (
    Dependency,
    Steps,
    as_handler,
    as_step,
    injected_parameters,
    signature_depending_on,
)
from fastapi_maniflex.routing.internals.solving import PRINCIPAL, SolvedRequest
from fastapi_maniflex.routing.route_keys import ExtraRoute, RouteKey
from fastapi_maniflex.settings import Settings

# A stage itself, or the name of the dependency that provides it.
Slot = Stage | FeatureStage | str

# Puts what a handler did to its `Response` parameter on the reply, before the commit depends on it.
_APPLY = "apply"


class RouteHost(Protocol):
    """What routes need from the `Maniflex` object."""

    session: Dependency | None
    database: Database
    settings: Settings
    hooks: list[Hook]
    authorizer: Authorizer

    def catalog(self) -> Catalog: ...

    async def ready(self, app: Any) -> Catalog: ...

    def declare(self, what: str) -> None: ...

    def lifespan(self, app: Any) -> Any: ...


class Endpoint:
    def __init__(
        self,
        host: RouteHost,
        cls: type[Any],
        steps: Steps,
        served: RouteKey,
        hooks: Sequence[Hook],
        rule: Rule,
        extensions: ResourceExtensions,
    ) -> None:
        self.host, self.key, self.extensions, self.rule = host, served, extensions, rule
        self._action = served.action
        self.operation, action = served.operation, served.action
        # Each row of a batch passes its own operation's hooks.
        inherited = None if action is None or action.is_batch else action.governed_by
        self.hooks = [hook for hook in hooks if hook.applies_to(self.operation, inherited)]
        self.feature_stages = sorted(
            (
                each
                for each in (*extensions.stages, *(RULING if extensions.write_rules else ()))
                if each.applies_to(self.operation, action)
            ),
            key=lambda each: each.order,
        )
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
        self.auth_function = function_depending_on(self._dependencies)

        if host.session is not None:
            self._dependencies["session"] = host.session
        rest = self._usual_plan(steps) if action is None else self._action_plan(steps, action)
        self._plan = [*self._auth_plan, authorize, *self._inserted("authorized"), *rest]
        self._closing = [
            *([_APPLY] if action else []),
            *self._inserted("responded"),
            *self._slots(Step.RESPONSE, "after"),
            *self._inserted("closing"),
        ]
        self.function = function_depending_on(self._dependencies)
        functions = [
            *(hook.function for hook in self.hooks),
            *((action.handler, *action.hooks) if action else ()),
        ]
        self._injects = any(map(injected_parameters, functions))
        self._is_plain = not (self.hooks or self.feature_stages or action)
        self._usual_stages = [self._stage(slot, {}) for slot in self._plan] if self._is_plain else []

    def _usual_plan(self, steps: Steps) -> list[Slot]:
        variant = self.key.extra if isinstance(self.key.extra, ExtraRoute) else None
        plan = [
            *self._step(steps, Step.DESERIALIZE, then=[variant.parse] if variant else []),
            *self._inserted("deserialized"),
            admit,
            *self._step(steps, Step.VALIDATE, self._inserted("validating"), self._inserted("validated")),
            *self._step(steps, Step.SERVICE),
        ]
        if variant is not None:
            finding = self._step(steps, Step.DB) if variant.uses_db else self._slots(Step.DB, "before")
            return [*plan, *finding, variant.respond]
        opening = [*([prepare_body] if self.operation in WITH_BODY else []), *self._inserted("executing")]
        return [
            *plan,
            *self._step(steps, Step.DB, opening, self._inserted("executed")),
            add_computed_fields,
            *self._step(steps, Step.RESPONSE),
        ]

    def _action_plan(self, steps: Steps, action: Action) -> list[Slot]:
        if action.is_batch:
            return [action.handler, DEFAULT_STEPS[Step.RESPONSE]]
        own = [self._slot(hook) for hook in action.hooks]
        self._dependencies["handler"] = as_handler(action.handler)
        return [*own, "handler", *self._step(steps, Step.RESPONSE)]

    def _step(
        self, steps: Steps, step: Step, first: Sequence[Slot] = (), then: Sequence[Slot] = ()
    ) -> list[Slot]:
        """A step between its hooks. `first` and `then` stand right beside it."""
        self._dependencies[step.value] = getattr(steps, step)
        before = self._slots(step, "before")
        for replacement in self._slots(step, "replace"):
            self._replacements[step] = replacement
        return [*before, *first, step, *then, *([] if step is Step.RESPONSE else self._slots(step, "after"))]

    def _inserted(self, place: Place) -> list[Slot]:
        return [each for each in self.feature_stages if each.place == place]

    def _slots(self, step: Step, position: Position) -> list[Slot]:
        hooks = [hook for hook in self.hooks if hook.step is step and hook.position == position]
        # Of several replacements the last one wins, and the others' parameters are not asked for.
        return [self._slot(hook.function) for hook in (hooks[-1:] if position == "replace" else hooks)]

    def _slot(self, function: Dependency) -> Slot:
        if not injected_parameters(function):
            return as_stage(function)
        name = f"hook_{len(self._dependencies)}"
        self._dependencies[name] = as_step(function)
        return name

    async def serve(
        self, catalog: Catalog, resolved: SolvedRequest, declared_parameters: Collection[str]
    ) -> Response:
        values, request, resource = resolved.values, resolved.request, catalog.resources[self._cls]
        settings, shared = catalog.settings, new_request_state(self.host, catalog, values.get("session"))
        shared.declared_parameters = declared_parameters
        if isinstance(variant := self.key.extra, ExtraRoute):
            shared.declared_parameters = {*declared_parameters, *variant.parameter_names}
            shared.parses_query = variant.parses_query
        ctx = Context(shared, resource, self.operation, request, self.principal_in(values))
        action = ctx._action = self._action
        if action is None:
            shared.unit(resource, INTENTS[self.operation])
        else:
            shared.intent = "write" if action.writes else "read"
            values[_APPLY] = lambda ctx: resolved.apply(ctx.response)
        if (self.hooks or action) and shared.session is not None:
            ctx._unit.watch_session()
            # A hook may have been given that session, and may write anything with it.
            if self._injects and ctx._unit.is_writing:
                shared.mark_written(None)
        shared.runs_app_code = not self._is_plain or Step.SERVICE in values
        stages, closing = self.stages(values) if shared.runs_app_code else (self._usual_stages, [])
        if settings.trace:
            stages, closing = list(map(traced, stages)), list(map(traced, closing))
        return await run_pipeline(ctx, stages, closing)

    def stages(self, values: dict[str, Any], *, for_part: bool = False) -> tuple[list[Stage], list[Stage]]:
        """Those up to Response, and the closing ones."""

        def of(slots: list[Slot]) -> list[Stage]:
            kept = (
                each
                for each in slots
                if not (for_part and isinstance(each, FeatureStage) and not each.runs_for_rows)
            )
            return [self._stage(slot, values) for slot in kept]

        return of(self._plan), of(self._closing)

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
            return slot.run if isinstance(slot, FeatureStage) else slot
        stage: Stage = values.get(slot) or DEFAULT_STEPS[Step(slot)]
        # An override wins over a hook that replaces the same step.
        if (replacement := self._replacements.get(slot)) and stage is DEFAULT_STEPS[Step(slot)]:
            return self._stage(replacement, values)
        return stage


def new_request_state(host: RouteHost, catalog: Catalog, session: Any) -> RequestState:
    timeout = catalog.settings.query_timeout
    return RequestState(
        catalog, host.authorizer, session, host.database, Deadline(timeout) if timeout else None
    )


def function_depending_on(dependencies: dict[str, Dependency]) -> Dependency:
    async def function(**resolved: Any) -> Response:
        raise RuntimeError("This function only declares a generated route's dependencies")

    function.__signature__ = signature_depending_on(dependencies)  # type: ignore[attr-defined]
    return function
