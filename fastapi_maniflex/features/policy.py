"""The mapping from roles to permissions."""

from collections.abc import Collection, Mapping

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class Policy(Feature):
    """Gives each role its permissions, as in `Policy({"editor": ["posts:write"], "admin": ["*"]})`."""

    _applies_to_actions = True

    def __init__(self, permissions: Mapping[str, Collection[str]]) -> None:
        for role, granted in permissions.items():
            # A string such as "posts:*" would be split into characters, and "*" grants everything.
            if isinstance(granted, str):
                raise ConfigurationError(f"Policy: the role {role!r} takes a list. Write [{granted!r}]")
        self._permissions = {role: frozenset(granted) for role, granted in permissions.items()}

    def _install(self, registration: Registration) -> None:
        for role, granted in self._permissions.items():
            registration.policy[role] = granted | registration.policy.get(role, frozenset())
