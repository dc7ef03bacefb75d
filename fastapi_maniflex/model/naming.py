"""Derives table names and URL paths from class names, and JSON keys from attribute names.

These rules name users' tables and URLs, so they are frozen. That is why they live here, and not
in an inflection library that could change its mind in an upgrade.
"""

import hashlib
import re

_SAME_IN_PLURAL = frozenset(
    {"aircraft", "audio", "chassis", "data", "deer", "equipment", "feedback", "fish", "hardware"}
    | {"information", "media", "metadata", "money", "music", "people", "sheep", "software", "staff"}
)
_IRREGULAR = {
    "axis": "axes",
    "child": "children",
    "criterion": "criteria",
    "datum": "data",
    "foot": "feet",
    "goose": "geese",
    "man": "men",
    "matrix": "matrices",
    "medium": "media",
    "mouse": "mice",
    "person": "people",
    "quiz": "quizzes",
    "tooth": "teeth",
    "vertex": "vertices",
    "woman": "women",
}
_SUFFIX_RULES = (
    (r"^(epoch|monarch|stomach|tech)$", r"\1s"),
    (r"(hero|echo|potato|tomato|torpedo|veto)$", r"\1es"),
    (r"(cal|hal|lea|loa|shel|thie|wol)f$", r"\1ves"),
    (r"(kni|li|wi)fe$", r"\1ves"),
    (r"sis$", "ses"),
    (r"(ss|us|sh|ch|x|z|alias|atlas|bias|canvas|^gas|lens)$", r"\1es"),
    # Any other final s is taken for a plural already: Settings, News, Series.
    (r"s$", "s"),
    (r"([^aeiou]|qu)y$", r"\1ies"),
)


def snake_case(name: str) -> str:
    """Convert a class name to snake case.

    `HTTPRequest` gives `http_request`, `URLsList` gives `urls_list`, and `PDFAsText` gives `pdf_as_text`.
    """
    word_start = r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z](?!s(?![a-z]))[a-z])|(?<=[A-Z]{3})(?=[AI]s[A-Z])"
    return re.sub(word_start, "_", name).lower()


def plural_name(class_name: str) -> str:
    """Return a class name in snake case with its last word in the plural: `BlogPost` gives `blog_posts`."""
    head, separator, word = snake_case(class_name).rpartition("_")
    return head + separator + _plural(word)


def _plural(word: str) -> str:
    if word in _SAME_IN_PLURAL or word in _IRREGULAR.values():
        return word
    if word in _IRREGULAR:
        return _IRREGULAR[word]
    for pattern, replacement in _SUFFIX_RULES:
        plural, matched = re.subn(pattern, replacement, word)
        if matched:
            return plural
    return word + "s"


def camel_case(name: str) -> str:
    """Convert `author_id` to `authorId`. Capitals, and underscores at either end, are kept."""
    return re.sub(r"(?<=[^_])_+([^_])", lambda match: match[1].upper(), name)


def truncate_identifier(name: str, max_bytes: int = 63) -> str:
    """Truncate an SQL identifier that is too long, and end it with a hash of the full name.

    PostgreSQL would otherwise cut two long names to the same 63 bytes.
    """
    if len(encoded := name.encode()) <= max_bytes:
        return name
    return f"{encoded[: max_bytes - 9].decode(errors='ignore')}_{hashlib.sha256(encoded).hexdigest()[:8]}"
