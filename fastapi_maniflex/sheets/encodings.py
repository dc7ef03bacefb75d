"""Detects a file's encoding and decodes it, or asks the caller to name the encoding."""

import codecs
import re
from contextlib import suppress
from itertools import pairwise

from fastapi_maniflex.errors import ApiError, invalid_query, quoted
from fastapi_maniflex.sheets.tables import bad_file

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ALLOWED_NAME = re.compile(r"(utf|cp|iso8859|mac|koi8|euc|gb|big5|shift_jis|ascii)[\w-]*")
# The letters beyond ASCII of each Western European language.
_ALPHABETS = [
    set(letters)
    for letters in (
        "àâæçéèêëîïôœùûüÿ",
        "äöüßé",
        "áéíñóúüºª",
        "áàâãçéêíóôõúºª",
        "àèéìòóù",
        "àçéèíïòóúü",
        "éëïöüè",
        "åæøé",
        "åäöé",
    )
]
_SIGNS = set("€£¥¢©®™°§±×÷µ²³½¼¾–—‘’‚“”„«»‹›…•·¿¡ºª´\xa0")
_BETWEEN_LETTERS = set("’‘´–—·…\xa0×")
# What Central European letters look like in the Western code page.
_MISREAD = re.compile(
    r"ñ(?![aeiouáéíóú])|õ(?!e)|\w[‚„]|è[aeiouyáí]|\bè(?!re|me)\w|"
    r"ì\w|ù\w|iæ\b|[^\W\d_][³¹](?!\d)|ø[íá]|[^\x00-\x7f]{4}"
)
# UTF-8 sequences that would read as pairs like "Ã©" in the Western code page, which nobody writes.
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5\xd0\xd1][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]")
_WORD = re.compile(r"[^\x00-\x40\x5b-\x60\x7b-\x7f]+")


def decode(raw: bytes, requested: str | None) -> tuple[str, str]:
    """Return the decoded text and the name of its encoding.

    A byte-order mark overrides the `requested` encoding.
    """
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    encoding = marked or _check_encoding(requested) or _detect_utf16(raw)
    if encoding is None:
        with suppress(UnicodeDecodeError):
            return _reject_binary(raw.decode()), "utf-8"
        if _UTF8_LETTER.search(raw) or 0xC2 <= raw[-1] <= 0xC5:
            encoding = "utf-8"
        else:
            return _decode_western(raw), "cp1252"
    try:
        return _reject_binary(raw.decode(encoding)), encoding.removesuffix("-sig")
    except UnicodeError as error:
        position = getattr(error, "start", 0)
        raise bad_file(f"the file is not valid {encoding} at byte {position}, or is cut short") from None


def _check_encoding(label: str | None) -> str | None:
    """Return the canonical name of the requested encoding, or raise a query error if it is not allowed."""
    if label is None:
        return None
    with suppress(LookupError, ValueError):
        if len(label) < 40 and _ALLOWED_NAME.fullmatch(name := codecs.lookup(label).name) and name != "utf-7":
            return name
    raise invalid_query(f"there is no encoding {quoted(label)}; write one like utf-8, cp1250 or cp1251")


def _detect_utf16(raw: bytes) -> str | None:
    """Detect UTF-16 without a byte-order mark, by the zero byte next to each ASCII letter of the header."""
    even = raw[:64:2].count(0)
    odd = raw[1:64:2].count(0)
    if max(even, odd) * 4 < len(raw[:64]) or min(even, odd) * 4 > max(even, odd) or not raw:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _reject_binary(text: str) -> str:
    """Return the text, or raise a 415 error if a NUL character shows that the file is binary."""
    if "\x00" in text:
        raise ApiError(415, "FILE_TYPE_NOT_ALLOWED", "the file is neither CSV nor XLSX")
    return text


def _decode_western(raw: bytes) -> str:
    """Decode as cp1252, or raise if any word does not look Western European.

    A code page has no byte-order mark, so the words are the only evidence.
    """
    text = _reject_binary(raw.decode("cp1252", "replace"))
    for number, line in enumerate(text.split("\n"), start=1):
        if line.isascii():
            continue
        for word in _WORD.findall(line):
            if not word.isascii() and not _is_western(word):
                raise bad_file(
                    f"the file is not UTF-8, and its code page is not known: line {number} would read "
                    f"{quoted(word)} in cp1252. Name it, as in encoding=cp1250 or cp1251, or save as UTF-8"
                )
    return text


def _is_western(word: str) -> bool:
    """Return whether a word could belong to one Western European language."""
    letters = {char for char in word.lower() if not char.isascii() and char not in _SIGNS}
    is_split = any(
        sign in _SIGNS - _BETWEEN_LETTERS and before.isalpha() and after.isalpha()
        for before, sign, after in zip(word, word[1:], word[2:], strict=False)
    )
    is_foreign = len(letters) > 1 and not any(char.isascii() for char in word)
    # What the code pages of DOS and the old Mac make of a small letter.
    is_split |= any(
        char.isupper() and not char.isascii() and after.islower() for char, after in pairwise(word[1:])
    ) and not _BETWEEN_LETTERS.intersection(word)
    is_odd = _MISREAD.search(word.lower()) and not word.lower().endswith("m³")
    return any(letters <= alphabet for alphabet in _ALPHABETS) and not (is_split or is_foreign or is_odd)
