"""The transaction isolation level of write requests."""

from typing import Literal

from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature

_LEVELS = ("read committed", "repeatable read", "serializable")


class Isolation(Feature):
    """Sets the isolation level of write requests on PostgreSQL. SQLite's writes are always serializable."""

    _applies_to_actions = True
    _applies_once = True

    def __init__(self, level: Literal["read committed", "repeatable read", "serializable"]) -> None:
        self._level = level.lower().replace("_", " ")
        if self._level not in _LEVELS:
            raise ConfigurationError(f"Isolation: there is no level {level!r}; {hint(self._level, _LEVELS)}")

    def _install(self, registration: Registration) -> None:
        registration.isolation = self._level
