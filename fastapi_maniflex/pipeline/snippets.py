"""Cuts the passage around a match out of a text. It stays plain text, with no markup added."""

import re
from collections.abc import Iterable

_WORD = re.compile(r"\w+")
_BEFORE, _LENGTH = 50, 200
_SHORTEST_STEM, _LONGEST_ENDING = 3, 4


def snippet(texts: Iterable[str], search: str) -> str:
    """From the text that has the most of the words."""
    stems = {_stem(word) for word in _WORD.findall(search)}
    pattern = re.compile(
        rf"\b(?:{'|'.join(map(re.escape, sorted(stems, key=len, reverse=True)))})", re.IGNORECASE
    )
    text = max(texts, key=lambda each: len({found.lower() for found in pattern.findall(each)}), default="")
    first = pattern.search(text)
    start = max(0, min((first.start() if first else 0) - _BEFORE, len(text) - _LENGTH))
    words = text[start : start + _LENGTH].split()
    is_cut_before, is_cut_after = start > 0, start + _LENGTH < len(text)
    # A word at a cut may be only a part of one.
    whole = words[is_cut_before : len(words) - is_cut_after] or words
    return "…" * is_cut_before + " ".join(whole) + "…" * is_cut_after


def _stem(word: str) -> str:
    """A rough one. The database has found the row, and this only chooses where to look."""
    return word[: max(_SHORTEST_STEM, len(word) - _LONGEST_ENDING)].lower()
