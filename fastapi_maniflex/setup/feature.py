"""`Feature`, the base class of everything that `use` takes, and how features are installed."""

from collections.abc import Iterable, Sequence
from typing import Any

from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.shared_tables import share_table_features


class Feature:
    """An optional capability to pass to `use`. It adds stages, write rules, routes or options to a model."""

    # Set where applying to no model means that an argument is misspelt.
    _must_match_a_model = False
    # Set where the feature also applies to the app's own actions, which have no model.
    _applies_to_actions = False
    # Set where a model has one at most. The model's own replaces the app's, and otherwise the later one wins.
    _applies_once = False
    # Set where the feature, on one registration of a class, also covers writes through the others.
    _covers_table = False

    @property
    def _kind(self) -> object:
        """Of the features that apply once, those with an equal kind replace each other."""
        return type(self)

    def _applies_to(self, model: ModelSpec) -> bool:
        """Return whether `mfx.use` installs this feature on a model."""
        return True

    def _matches_no_model(self, models: Sequence[ModelSpec]) -> bool:
        return self._must_match_a_model and not any(map(self._applies_to, models))

    def _install(self, registration: Registration) -> None:
        """Add the feature to one model, or add to `registration.problems` why that cannot be done."""
        raise NotImplementedError

    def _install_shared(self, registration: Registration) -> None:
        """Add the feature to one of the models that `mfx.use` applies it to."""
        self._install(registration)


class AppFeature(Feature):
    """A feature that belongs to the app, and to no model."""

    _applies_to_actions = True

    def _applies_to(self, model: ModelSpec) -> bool:
        return False

    def _install(self, registration: Registration) -> None:
        name = type(self).__name__
        registration.problems.append(f"{registration.name}: {name} belongs to no model. Pass it to mfx.use")


def install_features(
    registration: Registration, features: Iterable[Feature], *, shared: bool = False
) -> None:
    """Install features on a model. `shared` says that they were passed to `mfx.use`."""
    registration.host.declare("use()")
    for feature in features:
        if not isinstance(feature, Feature):
            registration.problems.append(f"{registration.name}: {not_a_feature(feature)}")
        elif registration.model is not None:
            _install(registration, feature, shared)
    share_table_features(registration)
    registration.invalidate()


def _install(registration: Registration, feature: Feature, shared: bool) -> None:
    """Install one feature. If it applies once, first remove the one of its kind that it replaces."""
    install = feature._install_shared if shared else feature._install
    if not feature._applies_once:
        install(registration)
        return
    installed = registration.feature_options.setdefault(Feature, {})
    earlier_is_shared, earlier_items = installed.get(feature._kind, (True, []))
    if shared and not earlier_is_shared:
        return
    # Only list items need removing. The new feature overwrites the attributes.
    for items, item in earlier_items:
        items.remove(item)
    extensions = registration.extensions
    lists: list[list[Any]] = [
        extensions.stages,
        extensions.write_rules,
        extensions.observers,
        registration.checks,
    ]
    lengths = [len(items) for items in lists]
    install(registration)
    added = [(items, item) for items, length in zip(lists, lengths, strict=True) for item in items[length:]]
    installed[feature._kind] = (shared, added)


def not_a_feature(candidate: object) -> str:
    """Return the problem to report for something that was passed to `use` by mistake."""
    if isinstance(candidate, type) and issubclass(candidate, Feature):
        return f"use() takes an instance. Write {candidate.__name__}()"
    return f"use() was given {candidate!r}, which is not a feature. Pass one such as Restore()"
