"""Options for which locales are served, and for how translated fields appear in responses."""

from collections.abc import Collection
from typing import Any

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.locales import LocaleMode, LocaleRules, check_locales, check_mode
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class Locales(Feature):
    """Sets options for `LocaleString` fields. An option set on a model overrides the same one on the app."""

    _applies_to_actions = True

    def __init__(
        self,
        *,
        supported: Collection[str] | None = None,
        default: str | None = None,
        from_header: bool | None = None,
        rtl: Collection[str] | None = None,
        mode: LocaleMode | None = None,
        suffix: str | None = None,
    ) -> None:
        if suffix == "":
            raise ConfigurationError('Locales: suffix= is empty. To leave the map out, say mode="resolve"')
        codes = {"supported": supported, "defaults": default, "rtl": rtl}
        options: dict[str, Any] = {
            "from_header": from_header,
            "mode": check_mode("Locales", mode),
            "suffix": suffix,
        }
        options |= {
            name: check_locales("Locales", value) for name, value in codes.items() if value is not None
        }
        self._options = {name: value for name, value in options.items() if value is not None}

    def _install(self, registration: Registration) -> None:
        registration.locale_options[1].update(self._options)
        _merge_options(registration)

    def _install_shared(self, registration: Registration) -> None:
        registration.locale_options[0].update(self._options)
        _merge_options(registration)


def _merge_options(registration: Registration) -> None:
    """Set the model's locale rules from its options and the app's. Its default locales come first."""
    app_options, model_options = registration.locale_options
    defaults = model_options.get("defaults", ()) + app_options.get("defaults", LocaleRules().defaults)
    if registration.model is not None:
        registration.model.locales = LocaleRules(**app_options | model_options | {"defaults": defaults})
