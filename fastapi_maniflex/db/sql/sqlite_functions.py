"""The SQL functions that the library adds to SQLite connections, for what PostgreSQL has built in.

None of them raises for a stored value that it cannot read, since one such row would fail a whole list.
"""

import json
from datetime import datetime
from typing import Any

from fastapi_maniflex.model.output.exposure import LIST_INDEX
from fastapi_maniflex.model.types.codec import in_utc
from fastapi_maniflex.query.periods import Period


def register(driver: Any) -> None:
    """Add the functions to a DBAPI connection."""
    driver.create_function("maniflex_fold_case", 1, fold_case, deterministic=True)
    driver.create_function("maniflex_upper", 1, _upper, deterministic=True)
    driver.create_function("maniflex_time", 1, _time, deterministic=True)
    driver.create_function("maniflex_period_start", 3, _period_start, deterministic=True)
    driver.create_function("maniflex_json_path", 2, _json_path, deterministic=True)


def fold_case(text: Any) -> Any:
    """Lowercase text letter by letter, as PostgreSQL does. `str.lower` has special rules for two letters."""
    return text.replace("İ", "i").replace("Σ", "σ").lower() if isinstance(text, str) else text


def _upper(text: Any) -> Any:
    """Uppercase text letter by letter, as PostgreSQL does. `str.upper` would turn "ß" into two letters."""
    if not isinstance(text, str):
        return text
    return "".join(upper if len(upper := letter.upper()) == 1 else letter for letter in text)


def _time(text: Any) -> str | None:
    """Return a stored time in the spelling that SQLAlchemy uses, so that its text can be compared."""
    try:
        return _spelled(datetime.fromisoformat(text))
    except (TypeError, ValueError):
        return None


def _period_start(text: Any, unit: str, timezone: str) -> str | None:
    try:
        return _spelled(
            Period(unit, timezone or None).start(in_utc(datetime.fromisoformat(text), aware=True))
        )
    except (TypeError, ValueError, OverflowError):
        return None


def _spelled(moment: datetime) -> str:
    return in_utc(moment, aware=False).isoformat(" ", "microseconds")


def _json_path(document: Any, keys: str) -> str:
    """Return the path to a list of keys in one JSON value. A number is an index where it meets a list."""
    try:
        value = json.loads(document)
    except (TypeError, ValueError, RecursionError):
        value = None
    path = "$"
    for key in json.loads(keys):
        if isinstance(value, list) and LIST_INDEX.fullmatch(key) and -len(value) <= int(key) < len(value):
            path += f"[{int(key) % len(value)}]"
            value = value[int(key)]
        else:
            path += f".{json.dumps(key)}"
            value = value.get(key) if isinstance(value, dict) else None
    return path
