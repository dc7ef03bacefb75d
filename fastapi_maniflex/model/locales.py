"""Translated fields: which translation a caller gets, and what a write makes of the ones it sends."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args

from pydantic import StringConstraints
from sqlalchemy import JSON
from sqlmodel import Field

from fastapi_maniflex.errors import ConfigurationError, hint, quoted
from fastapi_maniflex.model.markers import Marker

Mode = Literal["split", "resolve", "dynamic"]

LOCALE_PATTERN = r"^[A-Za-z]{2,8}([-_][A-Za-z0-9]{1,8}){0,4}$"
_LOCALE = re.compile(LOCALE_PATTERN)


def canonical(code: object) -> str | None:
    """A locale in the usual case, as in `zh-Hant-TW`. None if it is not one."""
    if not (isinstance(code, str) and _LOCALE.fullmatch(code)):
        return None
    language, *rest = code.lower().replace("_", "-").split("-")
    cased = [part.upper() if len(part) == 2 else part.title() if len(part) == 4 else part for part in rest]
    return "-".join([language, *cased])


def declared_locales(owner: str, codes: Collection[str]) -> tuple[str, ...]:
    found = []
    for code in [codes] if isinstance(codes, str) else codes:
        if (locale := canonical(code)) is None:
            raise ConfigurationError(f"{owner}: {code!r} is not a locale. Write one like 'en' or 'pt-BR'")
        found.append(locale)
    return tuple(found)


def declared_mode(owner: str, mode: Mode | None) -> Mode | None:
    if mode is not None and mode not in get_args(Mode):
        raise ConfigurationError(f"{owner}: there is no mode {mode!r}; {hint(str(mode), get_args(Mode))}")
    return mode


class Translated(Marker):
    """Options for one `LocaleString` field. `required` names the locales that every row must have."""

    def __init__(
        self, *, mode: Mode | None = None, default: str | None = None, required: Collection[str] = ()
    ) -> None:
        self.mode = declared_mode("Translated", mode)
        self.defaults = declared_locales("Translated", () if default is None else [default])
        self.required = declared_locales("Translated", required)


class _HoldsTranslations(Translated):
    """Part of the type, so that it gives way to a `Translated` with options."""


LocaleString = Annotated[
    dict[Annotated[str, StringConstraints(pattern=LOCALE_PATTERN)], str],
    Field(sa_type=JSON),
    _HoldsTranslations(),
]


def translated_marker(markers: Collection[Marker]) -> Translated | None:
    found = [marker for marker in markers if isinstance(marker, Translated)]
    return min(found, key=lambda marker: isinstance(marker, _HoldsTranslations), default=None)


@dataclass(frozen=True, slots=True)
class LocalePreference:
    """The locales that a request asks for: by `?locale=`, and by its header, best first."""

    named: str | None = None
    accepted: tuple[str, ...] = ()


NO_PREFERENCE = LocalePreference()


@dataclass(frozen=True, kw_only=True, slots=True)
class LocaleRules:
    """One model's way with locales."""

    # None allows any.
    supported: tuple[str, ...] | None = None
    # The model's, then the app's.
    defaults: tuple[str, ...] = ("en",)
    from_header: bool = False
    rtl: tuple[str, ...] = ()
    mode: Mode = "split"
    suffix: str = "_i18n"

    def chain(self, preference: LocalePreference, marker: Translated | None = None) -> tuple[str, ...]:
        """The locales to try, in order. The first is the request's own."""
        asked = self._served(preference.named) if preference.named else []
        if self.from_header:
            asked += next(filter(None, map(self._served, preference.accepted)), [])
        return tuple(dict.fromkeys([*asked, *(marker.defaults if marker else ()), *self.defaults]))

    def serves(self, preference: LocalePreference) -> bool:
        """False if the request names a locale that will be passed over."""
        return preference.named is None or bool(self._served(preference.named))

    def is_rtl(self, preference: LocalePreference) -> bool:
        return any(locale in self.rtl for locale in _widening(self.chain(preference)[0]))

    def _served(self, locale: str) -> list[str]:
        return [each for each in _widening(locale) if self.supported is None or each in self.supported]


def _widening(locale: str) -> list[str]:
    parts = locale.split("-")
    return ["-".join(parts[:length]) for length in range(len(parts), 0, -1)]


def translations_in(stored: Any, default: str) -> dict[str, str]:
    """What is usable of a stored value, which plain SQL may have written."""
    if isinstance(stored, Mapping):
        return {locale: text for locale, text in stored.items() if isinstance(text, str)}
    return {default: stored} if isinstance(stored, str) else {}


def resolved(translations: Mapping[str, str], chain: tuple[str, ...]) -> str | None:
    for locale in chain:
        if text := translations.get(locale):
            return text
    return next((text for _, text in sorted(translations.items()) if text), None)


def merged(sent: Any, stored: Any, chain: tuple[str, ...]) -> Any:
    """A map replaces the stored one, and a string joins it under the request's locale."""
    if isinstance(sent, str):
        known = translations_in(stored, chain[-1])
        # Text that is only sent back may be another locale's, shown as a fallback.
        return known if sent == (resolved(known, chain) or "") and known else known | {chain[0]: sent}
    if not isinstance(sent, Mapping):
        return sent
    translations: dict[Any, Any] = {}
    for code, text in sent.items():
        if (locale := canonical(code)) is None:
            raise ValueError(f"{quoted(code)} is not a locale, such as 'en' or 'pt-BR'")
        if locale in translations:
            raise ValueError(f"The locale '{locale}' is given twice")
        translations[locale] = text
    return translations
