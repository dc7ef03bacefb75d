"""Which locales are served, and how translated fields look in replies."""

from collections.abc import Collection
from typing import Any

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.locales import LocaleMode, LocaleRules, check_locales, check_mode
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class Locales(Feature):
    """Options for `LocaleString` fields. Those given to a resource win over those given to the app."""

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
            name: check_locales("Locales", given) for name, given in codes.items() if given is not None
        }
        self._options = {name: value for name, value in options.items() if value is not None}

    def _install(self, registration: Registration) -> None:
        registration.locale_options[1].update(self._options)
        _apply(registration)

    def _install_shared(self, registration: Registration) -> None:
        registration.locale_options[0].update(self._options)
        _apply(registration)


def _apply(registration: Registration) -> None:
    app, own = registration.locale_options
    defaults = own.get("defaults", ()) + app.get("defaults", LocaleRules().defaults)
    if registration.model is not None:
        registration.model.locales = LocaleRules(**app | own | {"defaults": defaults})
