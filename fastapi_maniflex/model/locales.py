"""Translated fields: chooses the translation that a response shows, and merges those that a write sends."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args

from pydantic import StringConstraints
from sqlalchemy import JSON
from sqlmodel import Field

from fastapi_maniflex.errors import ConfigurationError, hint, quoted
from fastapi_maniflex.model.markers import Marker

LocaleMode = Literal["split", "resolve", "dynamic"]

LOCALE_PATTERN = r"^[A-Za-z]{2,8}([-_][A-Za-z0-9]{1,8}){0,4}$"
_LOCALE = re.compile(LOCALE_PATTERN)


def canonical_locale(code: object) -> str | None:
    """Return a locale code in its usual case, as in `zh-Hant-TW`, or None if it is not a locale code."""
    if not (isinstance(code, str) and _LOCALE.fullmatch(code)):
        return None
    language, *subtags = code.lower().replace("_", "-").split("-")
    return "-".join([language, *map(_cased_subtag, subtags)])


def _cased_subtag(subtag: str) -> str:
    """Put a two-letter region in upper case, and a four-letter script in title case."""
    if len(subtag) == 2:
        return subtag.upper()
    return subtag.title() if len(subtag) == 4 else subtag


def check_locales(owner: str, codes: Collection[str]) -> tuple[str, ...]:
    """Check and normalize configured locale codes. `owner` names the setting in the error message."""
    if isinstance(codes, str):
        codes = [codes]
    locales = []
    for code in codes:
        if (locale := canonical_locale(code)) is None:
            raise ConfigurationError(f"{owner}: {code!r} is not a locale. Write one like 'en' or 'pt-BR'")
        locales.append(locale)
    return tuple(locales)


def check_mode(owner: str, mode: LocaleMode | None) -> LocaleMode | None:
    """Check a configured locale mode, and return it."""
    if mode is not None and mode not in get_args(LocaleMode):
        raise ConfigurationError(
            f"{owner}: there is no mode {mode!r}; {hint(str(mode), get_args(LocaleMode))}"
        )
    return mode


class Translated(Marker):
    """Options for one `LocaleString` field. `required` names the locales that every row must have."""

    def __init__(
        self, *, mode: LocaleMode | None = None, default: str | None = None, required: Collection[str] = ()
    ) -> None:
        self.mode = check_mode("Translated", mode)
        self.defaults = check_locales("Translated", () if default is None else [default])
        self.required = check_locales("Translated", required)


class _DefaultTranslated(Translated):
    """The marker built into `LocaleString`. An explicit `Translated` marker takes precedence over it."""


LocaleString = Annotated[
    dict[Annotated[str, StringConstraints(pattern=LOCALE_PATTERN)], str],
    Field(sa_type=JSON),
    _DefaultTranslated(),
]


def translated_marker(markers: Collection[Marker]) -> Translated | None:
    """Return a field's `Translated` marker, preferring an explicit one to that of `LocaleString`."""
    candidates = [marker for marker in markers if isinstance(marker, Translated)]
    return min(candidates, key=lambda marker: isinstance(marker, _DefaultTranslated), default=None)


@dataclass(frozen=True, slots=True)
class LocalePreference:
    """The locales that a request asks for: `named` in `?locale=`, `accepted` in its header, best first."""

    named: str | None = None
    accepted: tuple[str, ...] = ()


NO_PREFERENCE = LocalePreference()


@dataclass(frozen=True, kw_only=True, slots=True)
class LocaleRules:
    """One model's locale settings."""

    # None allows every locale.
    supported: tuple[str, ...] | None = None
    # The fallback locales: the model's default, then the app's.
    defaults: tuple[str, ...] = ("en",)
    from_header: bool = False
    rtl: tuple[str, ...] = ()
    mode: LocaleMode = "split"
    suffix: str = "_i18n"

    def chain(self, preference: LocalePreference, marker: Translated | None = None) -> tuple[str, ...]:
        """Return the locales to try, in order. The first one is the request's locale."""
        requested = self._supported_matches(preference.named) if preference.named else []
        if self.from_header:
            requested += next(filter(None, map(self._supported_matches, preference.accepted)), [])
        return tuple(dict.fromkeys([*requested, *(marker.defaults if marker else ()), *self.defaults]))

    def supports(self, preference: LocalePreference) -> bool:
        """Return whether the locale in `?locale=` is supported. Return True if the request names none."""
        return preference.named is None or bool(self._supported_matches(preference.named))

    def is_rtl(self, preference: LocalePreference) -> bool:
        """Return whether the request's locale is written from right to left."""
        return any(locale in self.rtl for locale in _with_parents(self.chain(preference)[0]))

    def _supported_matches(self, locale: str) -> list[str]:
        """Return those of a locale and its parent locales that the model supports."""
        return [code for code in _with_parents(locale) if self.supported is None or code in self.supported]


def _with_parents(locale: str) -> list[str]:
    """Return a locale and its parents: `zh-Hant-TW`, `zh-Hant`, `zh`."""
    parts = locale.split("-")
    return ["-".join(parts[:length]) for length in range(len(parts), 0, -1)]


def translations_in(stored: Any, default: str) -> dict[str, str]:
    """Return the usable translations in a stored value, which plain SQL may have written.

    A bare string counts as the translation for the `default` locale.
    """
    if isinstance(stored, Mapping):
        return {locale: text for locale, text in stored.items() if isinstance(text, str)}
    return {default: stored} if isinstance(stored, str) else {}


def resolve_translation(translations: Mapping[str, str], chain: tuple[str, ...]) -> str | None:
    """Return the first non-empty translation in `chain`, or else in any locale, or else None."""
    for locale in chain:
        if text := translations.get(locale):
            return text
    return next((text for _, text in sorted(translations.items()) if text), None)


def merge_translations(sent: Any, stored: Any, chain: tuple[str, ...]) -> Any:
    """Return the translations to store for a value that was sent.

    A map replaces the stored map. A string is added to the stored map under the request's locale.
    """
    if isinstance(sent, str):
        current = translations_in(stored, chain[-1])
        # Unchanged text is not stored again, since it may be another locale's that was shown as a fallback.
        if current and sent == (resolve_translation(current, chain) or ""):
            return current
        return current | {chain[0]: sent}
    if not isinstance(sent, Mapping):
        return sent
    translations: dict[Any, Any] = {}
    for code, text in sent.items():
        if (locale := canonical_locale(code)) is None:
            raise ValueError(f"{quoted(code)} is not a locale, such as 'en' or 'pt-BR'")
        if locale in translations:
            raise ValueError(f"The locale '{locale}' is given twice")
        translations[locale] = text
    return translations
