"""A field whose value moves along declared transitions."""

from collections.abc import Callable, Iterable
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
from fastapi_maniflex.pipeline.hooks import as_stage
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.rules import Change
from fastapi_maniflex.routing.registration import Registration

_ANY = "*"

RowFunction = Callable[[OperationContext, Row], Any]


@dataclass(frozen=True, slots=True)
class _Transition:
    sources: tuple[Any, ...]
    targets: tuple[Any, ...]
    rule: Rule
    when: Any
    then: Any

    def leads(self, field: FieldSpec, source: Any, target: Any) -> bool:
        ends = ((source, self.sources), (target, self.targets))
        return all(_ANY in choices or is_among(field, value, choices) for value, choices in ends)


class Workflow(FieldRule):
    """A state machine, as in `Workflow("status", initial="draft").allow("draft", "sent")`.

    Without `initial`, a new row can only begin in the field's default.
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
        """Each end is a state, a list of them or `"*"`. `when` must hold, and `then` follows the write."""
        functions = [each and as_stage(each) for each in (when, then)]
        self._transitions.append(_Transition(as_tuple(source), as_tuple(target), as_rule(access), *functions))
        return self

    def _initial_of(self, field: FieldSpec) -> tuple[Any, ...]:
        return (field.info.default,) if self._initial is None else self._initial

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        super()._add_to(registration, model)
        # Transitions may still be added.
        registration.checks.append(
            lambda resource: [f"{model.name}: Workflow {fault}" for fault in self._state_faults(resource)]
        )

    def _state_faults(self, resource: CompiledResource) -> Iterable[str]:
        field = resource.model.fields[self._fields[0]]
        is_placeholder = field.info.default is None and (
            field.database_default or field.name in resource.extensions.filled
        )
        if self._initial is None and (field.info.default is PydanticUndefined or is_placeholder):
            return [f"needs initial=, since {field.name} has no fixed default. Name the states of a new row"]
        states = [
            *self._initial_of(field),
            *(state for each in self._transitions for state in (*each.sources, *each.targets)),
        ]
        return value_problems(field, [state for state in states if state != _ANY])

    async def _check(self, change: Change) -> None:
        ctx, field, row = change.ctx, self._field(change), change.row
        if change.operation is Operation.CREATE:
            initial = self._initial_of(field)
            if (
                field.name in change.values
                and _ANY not in initial
                and not is_among(field, row[field.name], initial)
            ):
                raise self._refusal(change, "a new row cannot begin as {to!r}")
        elif self._moves(change, row):
            transition = self._transition(change, row)
            if transition is None:
                raise self._refusal(change, "there is no transition from {from!r} to {to!r}")
            if not (ctx.shared.is_system or transition.rule.allows(ctx.principal)):
                raise self._refusal(
                    change, "going from {from!r} to {to!r} needs {rule}", rule=transition.rule
                )
            if transition.when and not await transition.when(ctx, row):
                raise self._refusal(change, "this row cannot go from {from!r} to {to!r} now")

    async def _after_write(self, change: Change) -> None:
        if change.written is not None:
            row = as_row(change.ctx.resource.model, change.written)
            if self._moves(change, row) and (transition := self._transition(change, row)) and transition.then:
                await transition.then(change.ctx, row)

    def _field(self, change: Change) -> FieldSpec:
        return change.ctx.resource.model.fields[self._fields[0]]

    def _moves(self, change: Change, row: Row) -> bool:
        field = self._field(change)
        return change.stored is not None and not is_among(field, change.stored[field.name], [row[field.name]])

    def _transition(self, change: Change, row: Row) -> _Transition | None:
        field = self._field(change)
        source = (change.stored or row)[field.name]
        return next((each for each in self._transitions if each.leads(field, source, row[field.name])), None)

    def _refusal(self, change: Change, template: str, rule: Rule | None = None) -> ApiError:
        field = self._field(change)
        is_shown = field.readable and field.name not in concealed_in(change.ctx, change.ctx.resource.model)
        ends = {"from": change.stored and change.stored[field.name], "to": change.row[field.name]}
        ends = to_jsonable_python(ends, fallback=str) if is_shown else {}
        message = template.format(**ends, rule=rule) if is_shown else "this change of state is not allowed"
        return ApiError(
            422,
            "INVALID_TRANSITION",
            message,
            details=[{"field": error_name(field), "message": message, **ends}],
        )
