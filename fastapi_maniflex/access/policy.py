"""Who may do what with one model, and to which of its rows and fields."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

from sqlalchemy import BooleanClauseList, ColumnElement, and_, false

from fastapi_maniflex.access.permissions import Blocked, Principal, Rule, forbidden, unauthorized
from fastapi_maniflex.db.sql.scope import EVERY_ROW, Scope, parenthesized, stray_tables
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Reference
from fastapi_maniflex.operations import READING, Operation, governing_operation
from fastapi_maniflex.query.values import to_comparable

logger = logging.getLogger("fastapi_maniflex")

_NOTHING: frozenset[str] = frozenset()

# One of the app's functions, which takes the request's `Context`.
ContextFunction = Callable[[Any], Any]


class Caller(Protocol):
    """What a policy reads from a request's context."""

    principal: Principal | None
    operation: Operation


@dataclass(eq=False, kw_only=True, slots=True)
class AccessPolicy:
    model: ModelSpec
    rules: Mapping[Operation, Rule]
    # Who is not held to their own rows when reading, and who is not when changing them either.
    see_all: Rule = Blocked
    manage_all: Rule = Blocked
    owner: FieldSpec | None = None
    tenant: FieldSpec | None = None
    parents: tuple[Reference, ...] = ()
    conditions: tuple[ContextFunction, ...] = ()
    # Fields that must have the value that a function gives.
    forced: Mapping[FieldSpec, ContextFunction] = field(default_factory=dict)
    # Among `readable_by`, the fields that a function of the request conceals too.
    redacted: Mapping[str, ContextFunction] = field(default_factory=dict)
    readable_by: Mapping[str, Rule] = field(default_factory=dict)
    writable_by: Mapping[str, Rule] = field(default_factory=dict)
    # Role to permissions.
    policy: Mapping[str, frozenset[str]] = field(default_factory=dict)
    # What a 401 asks for.
    challenge: str = "Bearer"

    @property
    def is_scoped(self) -> bool:
        return bool(self.owner or self.tenant or self.parents or self.conditions or self.forced)

    @property
    def stamped(self) -> set[str]:
        return {spec.name for spec in (self.owner, self.tenant, *self.forced) if spec}

    def rule(self, operation: Operation) -> Rule:
        return self.rules[governing_operation(operation)]

    def refusal(self, principal: Principal | None, message: str, details: Any = None) -> ApiError:
        if principal is None:
            return unauthorized(f"{self.model.name} needs credentials for this", self.challenge)
        return forbidden(message, details)

    def with_permissions(self, principal: Principal | None) -> Principal | None:
        if principal is None or not self.policy:
            return principal
        granted = frozenset(principal.permissions).union(
            *(self.policy.get(role, ()) for role in principal.roles)
        )
        return replace(principal, permissions=granted)

    def concealed_fields(self, ctx: Caller) -> frozenset[str]:
        """The fields that others may read and this caller may not."""
        if not self.readable_by:
            return _NOTHING
        refused = (name for name, rule in self.readable_by.items() if not rule.allows(ctx.principal))
        return frozenset([*refused, *(name for name in self.redacted if self._redacts(name, ctx))])

    def _redacts(self, name: str, ctx: Caller) -> bool:
        try:
            return bool(self.redacted[name](ctx))
        except Exception:
            if ctx.principal is not None:
                logger.exception("Redact failed for %s.%s, so the field is left out", self.model.name, name)
            return True

    def scope(self, ctx: Caller) -> Scope:
        """The rows that `ctx.principal` may touch in `ctx.operation`. Raises if that is not known."""
        if not self.is_scoped:
            return EVERY_ROW
        principal, operation = ctx.principal, ctx.operation
        equal = {}
        if self.tenant and self._binds(self.tenant, operation):
            equal[self.tenant] = self._value(self.tenant, principal, "tenant_id")
        if (
            self.owner
            and self._binds(self.owner, operation)
            and not self._crosses_owners(principal, operation)
        ):
            equal[self.owner] = self._value(self.owner, principal, "user_id")
        for spec, function in self.forced.items():
            equal[spec] = self._computed(ctx, partial(self._forced_value, spec, function))
        conditions = [
            found for function in self.conditions if (found := self._condition(function, ctx)) is not None
        ]
        return Scope(equal, self.parents, and_(*conditions) if conditions else None)

    def needs_identity(self, operation: Operation) -> bool:
        return bool(
            (self.tenant and self._binds(self.tenant, operation))
            or (
                self.owner
                and self._binds(self.owner, operation)
                and not self._crosses_owners(None, operation)
            )
        )

    def _binds(self, spec: FieldSpec, operation: Operation) -> bool:
        # A new user or organisation is its own owner, under a key that nobody has yet.
        return not (operation is Operation.CREATE and self.model.key == (spec,) and not spec.writable)

    def _crosses_owners(self, principal: Principal | None, operation: Operation) -> bool:
        if operation is Operation.CREATE:
            return False
        return self.manage_all.allows(principal) or (operation in READING and self.see_all.allows(principal))

    def _value(self, spec: FieldSpec, principal: Principal | None, attribute: str) -> Any:
        value = getattr(principal, attribute, None)
        try:
            if value != "" and not isinstance(value, bool):
                return to_comparable(spec, value)
        except ValueError:
            pass
        raise self.refusal(principal, f"{self.model.name} needs a caller with a valid {attribute}")

    def _forced_value(self, spec: FieldSpec, function: ContextFunction, ctx: Caller) -> Any:
        if (value := function(ctx)) is None or value == "":
            raise self.refusal(ctx.principal, f"{self.model.name} needs a caller with a valid {spec.name}")
        return to_comparable(spec, value)

    def _condition(self, function: ContextFunction, ctx: Caller) -> Any:
        return self._computed(ctx, lambda ctx: self._checked(function(ctx)))

    def _computed(self, ctx: Caller, part: ContextFunction) -> Any:
        try:
            return part(ctx)
        except ApiError:
            raise
        except Exception:
            if ctx.principal is not None:
                logger.exception("The scope of %s failed, so the request is refused", self.model.name)
        raise self.refusal(ctx.principal, f"the rows of {self.model.name} that you may access are not known")

    def _checked(self, condition: Any) -> ColumnElement[bool] | None:
        if isinstance(condition, bool):
            return None if condition else false()
        if condition is None:
            raise forbidden(f"you may access no {self.model.name}")
        if isinstance(condition, BooleanClauseList) and not len(condition):
            # `or_()` of nothing would vanish from the statement.
            return false()
        expression = parenthesized(and_(condition))
        if stray := stray_tables(expression, self.model):
            raise TypeError(f"It names {stray[0]} without a join, which matches every row. Use a subquery")
        return expression
