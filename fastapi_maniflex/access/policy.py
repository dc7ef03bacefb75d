"""Decides who may do what with one model, and with which of its rows and fields."""

import logging
from collections.abc import Callable, Iterator, Mapping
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


# One of the app's functions, which takes the request's `Context`.
ContextFunction = Callable[[Any], Any]


class Caller(Protocol):
    """What a policy reads from a request's context."""

    principal: Principal | None
    operation: Operation


@dataclass(eq=False, kw_only=True, slots=True)
class AccessPolicy:
    """One model's access rules, row scope and field rules."""

    model: ModelSpec
    rules: Mapping[Operation, Rule]
    # Who may read other owners' rows, and who may also change them.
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
    # The permissions that each role grants.
    policy: Mapping[str, frozenset[str]] = field(default_factory=dict)
    # The `WWW-Authenticate` header of a 401.
    challenge: str = "Bearer"

    @property
    def is_scoped(self) -> bool:
        return bool(self.owner or self.tenant or self.parents or self.conditions or self.forced)

    @property
    def stamped(self) -> set[str]:
        """The fields that the server sets on a new row, to put it in the caller's scope."""
        return {spec.name for spec in (self.owner, self.tenant, *self.forced) if spec}

    def rule(self, operation: Operation) -> Rule:
        return self.rules[governing_operation(operation)]

    def refusal(self, principal: Principal | None, message: str, details: Any = None) -> ApiError:
        """Return a 401 for an anonymous caller, and a 403 for any other."""
        if principal is None:
            return unauthorized(f"{self.model.name} needs credentials for this", self.challenge)
        return forbidden(message, details)

    def with_permissions(self, principal: Principal | None) -> Principal | None:
        """Return the principal with the permissions that its roles grant."""
        if principal is None or not self.policy:
            return principal
        granted = frozenset(principal.permissions).union(
            *(self.policy.get(role, ()) for role in principal.roles)
        )
        return replace(principal, permissions=granted)

    def concealed_fields(self, ctx: Caller) -> frozenset[str]:
        """Return the fields that others may read and this caller may not."""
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
        """Return the rows that the caller may touch in its operation. Raise if that cannot be known."""
        if not self.is_scoped:
            return EVERY_ROW
        equal = {
            spec: self._principal_value(spec, ctx.principal, attribute)
            for spec, attribute in self._identity_fields(ctx.principal, ctx.operation)
        }
        for spec, function in self.forced.items():
            equal[spec] = self._call_app(ctx, function, partial(self._forced_value, ctx, spec))
        conditions = [self._call_app(ctx, function, self._as_condition) for function in self.conditions]
        conditions = [condition for condition in conditions if condition is not None]
        return Scope(equal, self.parents, and_(*conditions) if conditions else None)

    def needs_identity(self, operation: Operation) -> bool:
        """Return whether an anonymous caller can have no rows in this operation."""
        return any(self._identity_fields(None, operation))

    def _identity_fields(
        self, principal: Principal | None, operation: Operation
    ) -> Iterator[tuple[FieldSpec, str]]:
        """Yield the tenant and owner fields that limit a caller, each with its attribute of the principal."""
        is_create = operation is Operation.CREATE
        for spec, attribute in (self.tenant, "tenant_id"), (self.owner, "user_id"):
            # A new user or organisation is its own owner, under a key that nobody has yet.
            if spec is None or (is_create and self.model.key == (spec,) and not spec.writable):
                continue
            if spec is self.tenant or is_create or not self._crosses_owners(principal, operation):
                yield spec, attribute

    def _crosses_owners(self, principal: Principal | None, operation: Operation) -> bool:
        return self.manage_all.allows(principal) or (operation in READING and self.see_all.allows(principal))

    def _principal_value(self, spec: FieldSpec, principal: Principal | None, attribute: str) -> Any:
        """Return the principal's user or tenant id as the field's type, or raise if it has none."""
        value = getattr(principal, attribute, None)
        try:
            if value != "" and not isinstance(value, bool):
                return to_comparable(spec, value)
        except ValueError:
            pass
        raise self.refusal(principal, f"{self.model.name} needs a caller with a valid {attribute}")

    def _forced_value(self, ctx: Caller, spec: FieldSpec, value: Any) -> Any:
        if value is None or value == "":
            raise self.refusal(ctx.principal, f"{self.model.name} needs a caller with a valid {spec.name}")
        return to_comparable(spec, value)

    def _call_app(self, ctx: Caller, function: ContextFunction, convert: Callable[[Any], Any]) -> Any:
        """Call one of the app's scope functions and convert its result. If that fails, reject the request."""
        try:
            return convert(function(ctx))
        except ApiError:
            raise
        except Exception:
            if ctx.principal is not None:
                logger.exception("The scope of %s failed, so the request is refused", self.model.name)
        raise self.refusal(ctx.principal, f"the rows of {self.model.name} that you may access are not known")

    def _as_condition(self, condition: Any) -> ColumnElement[bool] | None:
        """Convert what a `scope=` function returned to a SQL condition. None stands for every row."""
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
