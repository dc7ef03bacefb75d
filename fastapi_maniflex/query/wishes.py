"""Reads which locales a request asks for."""

import re

from fastapi_maniflex.errors import invalid_query, quoted
from fastapi_maniflex.model.locales import Wish, canonical

_RANGE = re.compile(r"\s*([\w-]+)\s*+(?:;\s*[qQ]=([01](?:\.[0-9]{0,3})?))?\s*")
_MAX_RANGES = 32


def parse_wish(parameter: str | None, header: str, *, strict: bool) -> Wish:
    """A malformed header is a browser's doing, so its bad parts are only passed over."""
    named = canonical(parameter)
    if parameter and named is None and strict:
        raise invalid_query(f"locale should be a code such as 'en' or 'pt-BR', not {quoted(parameter)}")
    weighted = [
        (locale, float(found[2] or 1))
        for item in header.split(",", _MAX_RANGES)[:_MAX_RANGES]
        if (found := _RANGE.fullmatch(item)) and (locale := canonical(found[1]))
    ]
    return Wish(
        named, tuple(locale for locale, weight in sorted(weighted, key=lambda each: -each[1]) if weight)
    )
