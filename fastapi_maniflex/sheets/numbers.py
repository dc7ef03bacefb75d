"""Reads numbers as people write them, with either decimal mark."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

MARKS = {"point": ".", "comma": ","}

_NOISE = re.compile(r"^[$€£¥]\s*|\s*[$€£¥]$")
_SHAPES = {
    mark: re.compile(
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[{other}\s'’])(?:[0-9]{{2,3}}(?P=gap))*[0-9]{{3}})"
        rf"(?:\{mark}(?P<fraction>[0-9]*))?(?P<power>[eE][-+]?[0-9]{{1,3}})?"
    )
    for mark, other in ((".", ","), (",", "."))
}


def readings(text: str) -> dict[str, Decimal]:
    """The number under each decimal mark that the text allows."""
    text = _NOISE.sub("", text.strip().replace("−", "-"))
    if bracketed := re.fullmatch(r"\((.+)\)", text):
        text = f"-{_NOISE.sub('', bracketed[1])}"
    sign, digits = (text[0], _NOISE.sub("", text[1:])) if text[:1] in ("-", "+") else ("", text)
    found = {}
    for mark, shape in _SHAPES.items() if len(digits) < 700 else ():
        if (parts := shape.fullmatch(digits)) and (parts["whole"] or parts["fraction"]):
            whole = re.sub(r"\D", "", parts["whole"]) or "0"
            found[mark] = Decimal(f"{sign}{whole}.{parts['fraction'] or ''}{parts['power'] or ''}")
    return found


def marks_in(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell leaves no doubt of."""
    texts = {cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)}
    return {next(iter(found)) for found in map(readings, texts) if len(found) == 1}


def read_number(text: str, mark: str | None, *, whole: bool, point_is_usual: bool) -> Decimal:
    """`mark` is the file's, if that is known. Raises `ValueError`."""
    found = readings(text)
    if not found or (mark is not None and mark not in found):
        raise ValueError(
            "This is not a number" if not found else f"This is not a number with the decimal mark '{mark}'"
        )
    if whole and "e" in text.lower():
        raise ValueError(
            "A spreadsheet has shortened this number, and digits may be lost. Format its column as text"
        )
    if mark is not None or len(set(found.values())) == 1:
        return found[mark or next(iter(found))]
    if point_is_usual and whole != ("." in text):
        # As programs write a fraction, and as English groups a count.
        return found["."]
    raise ValueError(
        f"This could be {found['.']} or {found[',']}. Say which with decimal=point or decimal=comma"
    )
