"""Defines who is calling (`Principal`), and the rules that say which callers may do something."""

import inspect
import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

from fastapi_maniflex.errors import ApiError, ConfigurationError
from fastapi_maniflex.model.markers import Marker

logger = logging.getLogger("fastapi_maniflex")
# The description of a rule that is one of the app's functions.
_CUSTOM = "more rights"


@dataclass(frozen=True, kw_only=True, slots=True)
class Principal:
    """An authenticated caller. An `auth=` dependency returns one."""

    user_id: Any = None
    tenant_id: Any = None
    roles: Collection[str] = ()
    scopes: Collection[str] = ()
    permissions: Collection[str] = ()
    claims: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        for name in ("roles", "scopes", "permissions"):
            # `"admin" in "not-admin"` is true, so a bare string would grant too much.
            if isinstance(value := getattr(self, name), str):
                raise TypeError(f"Principal({name}=) takes a list of names; write [{value!r}]")


Predicate = Callable[[Principal], bool]


class Rule:
    """A test of a caller, with a description for error messages. Combine rules with `|` and `&`."""

    def __init__(self, description: str, allows: Callable[[Principal | None], bool]) -> None:
        self.description = description
        self.allows = allows

    def __or__(self, other: "Rule | Predicate") -> "Rule":
        second = as_rule(other)
        return Rule(f"({self} or {second})", lambda caller: self.allows(caller) or second.allows(caller))

    def __and__(self, other: "Rule | Predicate") -> "Rule":
        second = as_rule(other)
        return Rule(f"({self} and {second})", lambda caller: self.allows(caller) and second.allows(caller))

    __ror__ = __or__
    __rand__ = __and__

    def __bool__(self) -> NoReturn:
        # `a and b` would quietly mean `b` alone.
        raise TypeError("Combine rules with | and &, not with `or` and `and`")

    def __repr__(self) -> str:
        return self.description


Public = Rule("nothing", lambda caller: True)
# The default rule of a model with no `auth=`. Unlike `Public`, nobody chose it.
UNGUARDED = Rule("nothing", lambda caller: True)
Authenticated = Rule("a known caller", lambda caller: caller is not None)
Blocked = Rule("what no caller has", lambda caller: False)


class HasRole(Rule):
    """Allows callers who have this role."""

    def __init__(self, role: str) -> None:
        super().__init__(f"the role {role!r}", lambda caller: caller is not None and role in caller.roles)


class HasScope(Rule):
    """Allows callers whose token has this OAuth scope."""

    def __init__(self, scope: str) -> None:
        super().__init__(f"the scope {scope!r}", lambda caller: caller is not None and scope in caller.scopes)


class HasPermission(Rule):
    """Allows callers who have this permission. `posts:*` and `*` both grant `posts:write`."""

    def __init__(self, permission: str) -> None:
        parts = permission.split(":")
        grants = {permission, *(":".join([*parts[:length], "*"]) for length in range(len(parts)))}
        super().__init__(
            f"the permission {permission!r}",
            lambda caller: caller is not None and not grants.isdisjoint(caller.permissions),
        )


def as_rule(candidate: Any) -> Rule:
    """Return a rule as it is, or wrap a function of the principal in one."""
    if isinstance(candidate, Rule):
        return candidate
    if not callable(candidate) or isinstance(candidate, type) or inspect.iscoroutinefunction(candidate):
        example = f"HasRole({candidate if isinstance(candidate, str) else 'admin'!r})"
        raise ConfigurationError(
            f"{candidate!r} is not a rule. Write one like {example}, or a plain function of the principal"
        )

    def allows(caller: Principal | None) -> bool:
        try:
            # Only True lets a caller in, so that a stray string or coroutine cannot.
            return caller is not None and candidate(caller) is True
        except ApiError:
            raise
        except Exception:
            logger.exception("A rule failed, so the caller is refused")
            return False

    return Rule(_CUSTOM, allows)


class ReadableBy(Marker):
    """Limits who may read a field. Other callers get rows without it, and cannot filter or sort on it."""

    _applies_to_computed_fields = True

    def __init__(self, rule: Rule | Predicate) -> None:
        self.rule = as_rule(rule)
        self._given = rule

    def _is_like(self, other: "ReadableBy") -> bool:
        """Return whether another marker is known to allow the same callers."""
        description = self.rule.description
        return self._given == other._given or (
            description == other.rule.description and _CUSTOM not in description
        )


class WritableBy(Marker):
    """Limits who may write a field. Other callers get 403 if they try to set or change it."""

    def __init__(self, rule: Rule | Predicate) -> None:
        self.rule = as_rule(rule)


def calls_app(rule: Rule) -> bool:
    """Return whether testing a caller against a rule may run one of the app's functions."""
    return _CUSTOM in rule.description


def forbidden(message: str, details: Any = None) -> ApiError:
    return ApiError(403, "FORBIDDEN", message, details=details)


def unauthorized(message: str, challenge: str) -> ApiError:
    return ApiError(401, "UNAUTHORIZED", message, headers={"WWW-Authenticate": challenge})
