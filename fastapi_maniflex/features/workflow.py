"""State machines: a field whose value may change only along declared transitions."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any, Self

from pydantic_core import PydanticUndefined, to_jsonable_python

from fastapi_maniflex.access.permissions import Predicate, Public, Rule, as_rule
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.feature_support.field_features import FieldRule, as_tuple, is_among, value_problems
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.rows import Row, as_row
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.hooks import as_stage
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.writes.rules import Change
from fastapi_maniflex.routing.registration import Registration

_ANY = "*"

RowFunction = Callable[[Context, Row], Any]


@dataclass(frozen=True, slots=True)
class _Transition:
    """An allowed change from any of the source states to any of the target states."""

    sources: tuple[Any, ...]
    targets: tuple[Any, ...]
    rule: Rule
    # The functions that were passed to `allow`, as async stages, or None.
    when: Any
    then: Any

    def matches(self, field: FieldSpec, source: Any, target: Any) -> bool:
        ends = ((source, self.sources), (target, self.targets))
        return all(_ANY in choices or is_among(field, value, choices) for value, choices in ends)


class Workflow(FieldRule):
    """Makes a field a state machine, as in `Workflow("status", initial="draft").allow("draft", "sent")`.

    Without `initial`, a new row can only start with the field's default.
    """

    def __init__(self, field: str, *, initial: Any = ...) -> None:
        super().__init__(field)
        self._initial = None if initial is ... else as_tuple(initial)
        self._transitions: list[_Transition] = []

    def allow(
        self,
        source: Any,
        target: Any,
        *,
        access: Rule | Predicate = Public,
        when: RowFunction | None = None,
        then: RowFunction | None = None,
    ) -> Self:
        """Allow a transition, and return the workflow so that calls can be chained.

        `source` and `target` are each a state, a list of states or `"*"`. `when(ctx, row)` must be true for
        the transition to happen, and `then(ctx, row)` runs after the write.
        """
        stages = [function and as_stage(function) for function in (when, then)]
        self._transitions.append(_Transition(as_tuple(source), as_tuple(target), as_rule(access), *stages))
        return self

    @property
    def _guarded_fields(self) -> Collection[str]:
        return self._fields[:1]

    def _initial_states(self, field: FieldSpec) -> tuple[Any, ...]:
        return (field.info.default,) if self._initial is None else self._initial

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        super()._add_to(registration, model)
        # The states are checked later, since `allow` may still add transitions.
        registration.checks.append(
            lambda resource: [
                f"{model.name}: Workflow {problem}" for problem in self._state_problems(resource)
            ]
        )

    def _state_problems(self, resource: CompiledResource) -> Iterable[str]:
        field = resource.model.fields[self._fields[0]]
        is_placeholder = field.info.default is None and (
            field.database_default or field.name in resource.extensions.filled
        )
        if self._initial is None and (field.info.default is PydanticUndefined or is_placeholder):
            return [f"needs initial=, since {field.name} has no fixed default. Name the states of a new row"]
        states = list(self._initial_states(field))
        for transition in self._transitions:
            states += transition.sources + transition.targets
        return value_problems(field, [state for state in states if state != _ANY])

    async def _check(self, change: Change) -> None:
        ctx = change.ctx
        field = self._field(change)
        row = change.row
        if change.operation is Operation.CREATE:
            initial = self._initial_states(field)
            if (
                field.name in change.values
                and _ANY not in initial
                and not is_among(field, row[field.name], initial)
            ):
                raise self._error(change, "a new row cannot begin as {to!r}")
        elif self._changes_state(change, row):
            transition = self._find_transition(change, row)
            if transition is None:
                raise self._error(change, "there is no transition from {from!r} to {to!r}")
            if not (ctx.shared.is_system or transition.rule.allows(ctx.principal)):
                raise self._error(change, "going from {from!r} to {to!r} needs {rule}", rule=transition.rule)
            if transition.when and not await transition.when(ctx, row):
                raise self._error(change, "this row cannot go from {from!r} to {to!r} now")

    async def _after_write(self, change: Change) -> None:
        if change.written is not None:
            row = as_row(change.ctx.resource.model, change.written)
            transition = self._find_transition(change, row) if self._changes_state(change, row) else None
            if transition and transition.then:
                await transition.then(change.ctx, row)

    def _field(self, change: Change) -> FieldSpec:
        return change.ctx.resource.model.fields[self._fields[0]]

    def _changes_state(self, change: Change, row: Row) -> bool:
        field = self._field(change)
        return change.stored is not None and not is_among(field, change.stored[field.name], [row[field.name]])

    def _find_transition(self, change: Change, row: Row) -> _Transition | None:
        """Return the first transition that leads from the stored state to the state in `row`."""
        field = self._field(change)
        source = (change.stored or row)[field.name]
        for transition in self._transitions:
            if transition.matches(field, source, row[field.name]):
                return transition
        return None

    def _error(self, change: Change, template: str, rule: Rule | None = None) -> ApiError:
        """Return the 422 error for a rejected change. It names the states only if the caller may see them."""
        field = self._field(change)
        can_read = field.readable and field.name not in concealed_in(change.ctx, change.ctx.resource.model)
        states = {"from": change.stored and change.stored[field.name], "to": change.row[field.name]}
        states = to_jsonable_python(states, fallback=str) if can_read else {}
        message = template.format(**states, rule=rule) if can_read else "this change of state is not allowed"
        details = [{"field": error_name(field), "message": message, **states}]
        return ApiError(422, "INVALID_TRANSITION", message, details=details)
