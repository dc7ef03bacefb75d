"""How text is normalized for full-text search. Indexes apply the same rules in SQL."""

import re
import string
import unicodedata

# A tsvector holds at most 1 MB, and a longer text would make its row's INSERT fail.
INDEXED_CHARACTERS = 100_000
# The Latin letters that people type without their stroke or ligature, and that Unicode does not decompose.
PLAIN_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE"} | dict(
    zip("øØłŁđĐı", "oOlLdDi", strict=True)
)
# The code points of scripts that put no spaces between words. Each of their characters is indexed as a word.
UNSPACED_RANGES = (
    (0x0E00, 0x0EFF),  # Thai and Lao
    (0x1000, 0x109F),  # Burmese
    (0x1780, 0x17FF),  # Khmer
    (0x3040, 0x30FF),  # Hiragana and katakana
    (0x3400, 0x9FFF),  # Han
    (0xAC00, 0xD7A3),  # Hangul, which joins particles to its words
    (0x20000, 0x323AF),  # Rarer Han
)

_UNSPACED_CLASS = "".join(f"{chr(first)}-{chr(last)}" for first, last in UNSPACED_RANGES)
UNSPACED_RUN = re.compile(f"[{_UNSPACED_CLASS}]+")
_ACCENTS = re.compile("[\u0300-\u036f]")
_PLAIN_LETTERS = str.maketrans(PLAIN_LETTERS)
_PUNCTUATION = dict.fromkeys(map(ord, string.punctuation), " ")


def without_punctuation(text: str) -> str:
    return text.translate(_PUNCTUATION)


def with_plain_letters(text: str) -> str:
    return text.translate(_PLAIN_LETTERS)


def without_accents(text: str) -> str:
    """Remove accents, and replace full-width and other variant forms with the usual characters."""
    return with_plain_letters(
        unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFKD", text)))
    )


def spaced_out(text: str) -> str:
    """Put spaces around each character of the scripts that have none."""
    return UNSPACED_RUN.sub(lambda run: f" {' '.join(run[0])} ", text)
