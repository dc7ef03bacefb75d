"""Parses numbers as people write them, with either a decimal point or a decimal comma."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

MARKS = {"point": ".", "comma": ","}

_CURRENCY = re.compile(r"^[$€£¥]\s*|\s*[$€£¥]$")
_PATTERNS = {
    mark: re.compile(
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[{other}\s'’])(?:[0-9]{{2,3}}(?P=gap))*[0-9]{{3}})"
        rf"(?:\{mark}(?P<fraction>[0-9]*))?(?P<power>[eE][-+]?[0-9]{{1,3}})?"
    )
    for mark, other in ((".", ","), (",", "."))
}


def _parse_by_mark(text: str) -> dict[str, Decimal]:
    """Return the number that the text means under each decimal mark for which it is valid."""
    text = _CURRENCY.sub("", text.strip().replace("−", "-"))
    if bracketed := re.fullmatch(r"\((.+)\)", text):
        text = f"-{_CURRENCY.sub('', bracketed[1])}"
    sign, digits = (text[0], _CURRENCY.sub("", text[1:])) if text[:1] in ("-", "+") else ("", text)
    if len(digits) >= 700:
        return {}
    by_mark = {}
    for mark, pattern in _PATTERNS.items():
        if (parts := pattern.fullmatch(digits)) and (parts["whole"] or parts["fraction"]):
            whole = re.sub(r"\D", "", parts["whole"]) or "0"
            by_mark[mark] = Decimal(f"{sign}{whole}.{parts['fraction'] or ''}{parts['power'] or ''}")
    return by_mark


def detect_decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks that at least one cell shows unambiguously."""
    texts = {cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)}
    return {next(iter(by_mark)) for by_mark in map(_parse_by_mark, texts) if len(by_mark) == 1}


def read_number(text: str, mark: str | None, *, whole: bool, point_is_usual: bool) -> Decimal:
    """Parse a number, or raise `ValueError` if it is invalid or ambiguous.

    `mark` is the file's decimal mark, if known. `whole` is true for an integer field.
    """
    by_mark = _parse_by_mark(text)
    if not by_mark:
        raise ValueError("This is not a number")
    if mark is not None and mark not in by_mark:
        raise ValueError(f"This is not a number with the decimal mark '{mark}'")
    if whole and "e" in text.lower():
        raise ValueError(
            "A spreadsheet has shortened this number, and digits may be lost. Format its column as text"
        )
    if mark is not None or len(set(by_mark.values())) == 1:
        return by_mark[mark or next(iter(by_mark))]
    if point_is_usual and whole != ("." in text):
        # Read "1.234" as a fraction, as programs write it, and a whole "1,234" as English thousands.
        return by_mark["."]
    raise ValueError(
        f"This could be {by_mark['.']} or {by_mark[',']}. Say which with decimal=point or decimal=comma"
    )
