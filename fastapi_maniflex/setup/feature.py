"""The base of everything that `use` takes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from fastapi_maniflex.model.spec import ModelSpec

if TYPE_CHECKING:
    from fastapi_maniflex.routing.registration import Registration


class Feature:
    """Something to `use`. It adds stages, write rules, routes or options to a model's registration."""

    # Set where suiting no model means that a name is misspelt.
    _must_match_a_model = False
    # Set where it also applies to the app's own actions, which have no model.
    _applies_to_actions = False
    # Set where a model has one at most. `Registration` chooses which, and takes out the one that loses.
    _applies_once = False

    @property
    def _kind(self) -> object:
        """Features that apply once compete when this is equal."""
        return type(self)

    def _applies_to(self, model: ModelSpec) -> bool:
        """`mfx.use` passes over the models that a feature does not suit."""
        return True

    def _matches_no_model(self, models: Sequence[ModelSpec]) -> bool:
        return self._must_match_a_model and not any(map(self._applies_to, models))

    def _install(self, registration: "Registration") -> None:
        raise NotImplementedError

    def _install_shared(self, registration: "Registration") -> None:
        """For `mfx.use`, where that differs."""
        self._install(registration)


class AppFeature(Feature):
    """Something that belongs to the app, and to no model."""

    _applies_to_actions = True

    def _applies_to(self, model: ModelSpec) -> bool:
        return False

    def _install(self, registration: "Registration") -> None:
        name = type(self).__name__
        registration.problems.append(f"{registration.name}: {name} belongs to no model. Pass it to mfx.use")


def not_a_feature(candidate: object) -> str:
    if isinstance(candidate, type) and issubclass(candidate, Feature):
        return f"use() takes an instance. Write {candidate.__name__}()"
    return f"use() was given {candidate!r}, which is not a feature. Pass one such as Restore()"
