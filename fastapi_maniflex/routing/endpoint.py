"""One operation of one model: its dependencies, and the order in which its stages run."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol

from starlette.responses import Response

from fastapi_maniflex import fast_paths
from fastapi_maniflex.access.permissions import Blocked, Principal, Rule
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.deadline import Deadline
from fastapi_maniflex.encryption.envelopes import Cipher
from fastapi_maniflex.operations import WITH_BODY, Step
from fastapi_maniflex.pipeline.guards import admit, authorize, prepare_body, require_identity
from fastapi_maniflex.pipeline.hook_context import HookContext
from fastapi_maniflex.pipeline.hooks import Hook, Position, Stage, as_stage, traced
from fastapi_maniflex.pipeline.http.responses import add_computed_fields
from fastapi_maniflex.pipeline.runner import run_pipeline
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource
from fastapi_maniflex.pipeline.state.extensions import Action, FeatureStage, ResourceExtensions, StagePosition
from fastapi_maniflex.pipeline.state.operation_context import Authorizer, RequestState
from fastapi_maniflex.pipeline.state.transaction import INTENTS
from fastapi_maniflex.pipeline.steps import DEFAULT_STEPS
from fastapi_maniflex.pipeline.writes.rule_stages import RULE_STAGES
from fastapi_maniflex.routing.dependencies import (
    Dependency,
    Steps,
    as_handler,
    as_step,
    function_depending_on,
    injected_parameters,
)
from fastapi_maniflex.routing.route_keys import ExtraRoute, RouteKey
from fastapi_maniflex.routing.solving import PRINCIPAL, DependencySolver, SolvedRequest
from fastapi_maniflex.settings import Settings

# One entry of a plan: a stage itself, or the name of the dependency that provides it.
Slot = Stage | FeatureStage | str

# The slot that copies what an action did to its `Response` parameter, before the commit depends on it.
_APPLY = "apply"


class RouteHost(Protocol):
    """What routes need from the `Maniflex` object."""

    session: Dependency | None
    database: Database
    settings: Settings
    hooks: list[Hook]
    authorizer: Authorizer
    cipher: Cipher | None

    def catalog(self) -> Catalog: ...
    async def ready(self, app: Any) -> Catalog: ...
    def declare(self, what: str) -> None: ...
    def lifespan(self, app: Any) -> AbstractAsyncContextManager[None]: ...


class Endpoint:
    """Plans the stages of one route once, and runs them for each request.

    With `for_system`, the plan leaves out all that concerns a caller or a response. Seeds use that.
    """

    def __init__(
        self,
        host: RouteHost,
        steps: Steps,
        key: RouteKey,
        hooks: Sequence[Hook],
        rule: Rule,
        extensions: ResourceExtensions,
        *,
        for_system: bool = False,
    ) -> None:
        self.host = host
        self.key = key
        self.rule = rule
        self.extensions = extensions
        self.operation = key.operation
        self.is_public = rule.allows(None)
        self.is_blocked = rule is Blocked
        self.steps = frozenset(getattr(steps, step) for step in Step)
        action = self._action = key.action
        self._steps = steps
        self._dependencies: dict[str, Dependency] = {}
        self._replacements: dict[str, Slot] = {}

        # An action inherits the Auth hooks of the operation that governs it. A batch leaves them to its rows.
        inherited = None if action is None or action.is_batch else action.governed_by
        self.hooks = [hook for hook in hooks if hook.applies_to(self.operation, inherited)]
        stages = [*extensions.stages, *RULE_STAGES] if extensions.write_rules else extensions.stages
        self.feature_stages = [stage for stage in stages if stage.applies_to(self.operation, action)]
        self.feature_stages.sort(key=lambda stage: stage.position)
        if for_system:
            self.hooks = [hook for hook in self.hooks if hook.step not in (Step.AUTH, Step.RESPONSE)]
            self.feature_stages = self._between(StagePosition.DESERIALIZED, StagePosition.ROW_STATE)
        self.has_auth_hooks = any(hook.step is Step.AUTH for hook in self.hooks)

        self._auth_plan = [] if for_system else self._plan_auth()
        # FastAPI reads the dependencies from these functions' signatures: those of Auth alone, and all.
        self.auth_function = function_depending_on(self._dependencies)
        if host.session is not None and not for_system:
            self._dependencies["session"] = host.session
        self._plan = [
            *self._auth_plan,
            authorize,
            *self._between(StagePosition.RATE_LIMIT, StagePosition.ACTION_PRECONDITION),
            *(self._plan_operation() if action is None else self._plan_action(action)),
        ]
        self._closing: list[Slot] = [
            *([_APPLY] if action else []),
            *self._between(StagePosition.RESPONDED, StagePosition.RESPONDED),
            *self._hook_slots(Step.RESPONSE, "after"),
            *self._between(StagePosition.ETAG, StagePosition.NOT_MODIFIED),
        ]
        if for_system:
            del self._dependencies[Step.RESPONSE]
        self.function = function_depending_on(self._dependencies)

        functions = [hook.function for hook in self.hooks]
        if action is not None:
            functions += [action.handler, *action.hooks]
        self._has_injected_parameters = any(map(injected_parameters, functions))

    async def serve(
        self,
        shared: RequestState,
        resource: CompiledResource,
        solved: SolvedRequest,
        declared_parameters: Collection[str],
    ) -> Response:
        """Create the context for a request whose dependencies are solved, and run the pipeline."""
        values = solved.values
        shared.declared_parameters = declared_parameters
        if isinstance(extra := self.key.extra, ExtraRoute):
            shared.route_parameters = extra.parameter_names
            shared.parses_query = extra.parses_query
            shared.is_extra_route = True
        ctx = HookContext(shared, resource, self.operation, solved.request, self.principal_in(values))
        action = ctx.action_spec = self._action
        if action is None:
            shared.unit(resource, INTENTS[self.operation])
        else:
            shared.intent = "write" if action.writes else "read"
            values[_APPLY] = lambda ctx: solved.apply(ctx.response)
        if (self.hooks or action) and shared.session is not None:
            ctx.unit.watch_session()
            # A hook may have been given that session, and may write anything with it.
            if self._has_injected_parameters and ctx.unit.is_writing:
                shared.mark_written(None)
        # The steps are among the values only if FastAPI solved them, as it does when one is overridden.
        shared.runs_app_code = bool(self.hooks or self.feature_stages or action) or Step.SERVICE in values
        stages, closing = self.stages(values)
        if self.host.settings.trace:
            return await run_pipeline(ctx, list(map(traced, stages)), list(map(traced, closing)))
        return await run_pipeline(ctx, stages, closing)

    def solver_for(self, solver: DependencySolver, overrides: Mapping[Any, Any]) -> DependencySolver:
        """Return a solver of this endpoint's dependencies, without the default steps if that is allowed."""
        if fast_paths.can_skip_step_dependencies(self.host.settings, self.steps, overrides):
            return solver.without(self.steps, self.host.settings)
        return solver

    def stages(self, values: dict[str, Any], *, for_row: bool = False) -> tuple[list[Stage], list[Stage]]:
        """Return the stages up to Response, and the closing ones, given the dependencies' values."""
        return self._fill(self._plan, values, for_row), self._fill(self._closing, values, for_row)

    def auth_stages(self, values: dict[str, Any]) -> list[Stage]:
        return self._fill(self._auth_plan, values, False)

    def principal_in(self, values: dict[str, Any]) -> Principal | None:
        """Return what the auth dependency gave, after checking its type."""
        principal = values.get(PRINCIPAL)
        if principal is not None and not isinstance(principal, Principal):
            raise TypeError(
                f"The auth dependency gave a {type(principal).__name__}, not a Principal or None. "
                "Wrap it with fastapi_maniflex.auth.from_user"
            )
        return principal

    def _fill(self, plan: list[Slot], values: dict[str, Any], for_row: bool) -> list[Stage]:
        """Return the stage for each slot of a plan."""
        stages = []
        for slot in plan:
            if isinstance(slot, str):
                stage = values.get(slot) or DEFAULT_STEPS[slot]
                # An override wins over a hook that replaces the same step.
                if slot in self._replacements and stage is DEFAULT_STEPS[slot]:
                    stage = self._fill([self._replacements[slot]], values, for_row)[0]
                stages.append(stage)
            elif not isinstance(slot, FeatureStage):
                stages.append(slot)
            elif slot.runs_for_rows or not for_row:
                stages.append(slot.run)
        return stages

    def _plan_auth(self) -> list[Slot]:
        replacement = self._hook_slots(Step.AUTH, "replace")
        if not replacement:
            self._dependencies[PRINCIPAL] = self._steps.auth
        plan = [*self._hook_slots(Step.AUTH, "before"), *replacement]
        if after := self._hook_slots(Step.AUTH, "after"):
            plan += [require_identity, *after]
        return plan

    def _plan_operation(self) -> list[Slot]:
        """Plan everything between Auth and the closing stages, for a route that is not an action."""
        extra = self.key.extra if isinstance(self.key.extra, ExtraRoute) else None
        plan = [
            *self._plan_step(Step.DESERIALIZE, after=[extra.parse] if extra else []),
            *self._between(StagePosition.DESERIALIZED, StagePosition.DESERIALIZED),
            admit,
            *self._plan_step(
                Step.VALIDATE,
                before=self._between(StagePosition.PRECONDITION, StagePosition.STRICT_KEYS),
                after=self._between(
                    StagePosition.RULES_AFTER_VALIDATION, StagePosition.RULES_AFTER_VALIDATION
                ),
            ),
            *self._plan_step(Step.SERVICE),
        ]
        if extra is not None:
            plan += self._plan_step(Step.DB) if extra.uses_db else self._hook_slots(Step.DB, "before")
            return [*plan, extra.respond]
        before_db: list[Slot] = [prepare_body] if self.operation in WITH_BODY else []
        before_db += self._between(StagePosition.CACHE_LOOKUP, StagePosition.REFRESH_ROW)
        after_db = self._between(StagePosition.RECORD_CHANGE, StagePosition.ROW_STATE)
        plan += self._plan_step(Step.DB, before_db, after_db)
        return [*plan, add_computed_fields, *self._plan_step(Step.RESPONSE)]

    def _plan_action(self, action: Action) -> list[Slot]:
        if action.is_batch:
            return [action.handler, DEFAULT_STEPS[Step.RESPONSE]]
        hooks = [self._hook_slot(hook) for hook in action.hooks]
        self._dependencies["handler"] = as_handler(action.handler)
        return [*hooks, "handler", *self._plan_step(Step.RESPONSE)]

    def _plan_step(self, step: Step, before: Sequence[Slot] = (), after: Sequence[Slot] = ()) -> list[Slot]:
        """Plan a step between its hooks. `before` and `after` come between the hooks and the step."""
        self._dependencies[step.value] = getattr(self._steps, step)
        plan = [*self._hook_slots(step, "before"), *before, step, *after]
        for replacement in self._hook_slots(step, "replace"):
            self._replacements[step] = replacement
        # The hooks after Response are among the closing stages.
        return plan if step is Step.RESPONSE else plan + self._hook_slots(step, "after")

    def _between(self, first: StagePosition, last: StagePosition) -> list[FeatureStage]:
        return [stage for stage in self.feature_stages if first <= stage.position <= last]

    def _hook_slots(self, step: Step, position: Position) -> list[Slot]:
        hooks = [hook for hook in self.hooks if hook.step is step and hook.position == position]
        if position == "replace":
            # Of several replacements the last one wins, and the others' parameters are not asked for.
            hooks = hooks[-1:]
        return [self._hook_slot(hook.function) for hook in hooks]

    def _hook_slot(self, function: Dependency) -> Slot:
        """Return a hook as a stage, or as the name of a new dependency if it has parameters to inject."""
        if not injected_parameters(function):
            return as_stage(function)
        name = f"hook_{len(self._dependencies)}"
        self._dependencies[name] = as_step(function)
        return name


def new_request_state(host: RouteHost, session: Any) -> RequestState:
    """Return the shared state for a new request. `session` is the app's own, or None."""
    timeout = host.settings.query_timeout
    return RequestState(
        catalog=host.catalog(),
        authorizer=host.authorizer,
        session=session,
        session_database=host.database,
        deadline=Deadline(timeout) if timeout else None,
    )
