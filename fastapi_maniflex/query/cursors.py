"""Encodes a position in a sorted list as an opaque cursor token, and decodes it again."""

import base64
import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any

from fastapi_maniflex.errors import invalid_query
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.query import Cursor, Sort

_FORMAT_VERSION = 1
_DIGEST_SIZE = 4


def total_order(model: ModelSpec, sort: Sequence[Sort]) -> list[Sort]:
    """Return the sort terms followed by the primary key, so that no two rows tie.

    The key takes the last term's direction, so that one index serves both directions.
    """
    used = {term.path.field for term in sort if not term.path.relations}
    descending = bool(sort) and sort[-1].descending
    return [*sort, *(Sort(FieldPath((), field), descending) for field in model.key if field not in used)]


def cursor_would_reveal(model: ModelSpec, path: FieldPath) -> bool:
    """Return whether a cursor that is sorted by this path would reveal a value that responses hide.

    A token holds its row's sort values. A masked field is allowed if it is filterable or part of the key,
    since a client could find its value anyway.
    """
    field = path.field
    if not field.readable:
        return True
    return is_masked(path.owner(model), field) and not (field.filterable or field.is_key)


def encode_cursor(model: ModelSpec, sort: Sequence[Sort], cursor: Cursor) -> str:
    """Return a cursor's token: a digest of the sort order, a digest of the payload, then the JSON payload."""
    values = [{"hex": value.hex()} if isinstance(value, bytes) else value for value in cursor.position or ()]
    parts = [_FORMAT_VERSION, int(cursor.backward), int(cursor.inclusive), *values]
    payload = json.dumps(parts, ensure_ascii=False, separators=(",", ":")).encode()
    token = _digest(_order_identity(model, sort)) + _digest(payload) + payload
    return base64.urlsafe_b64encode(token).decode().rstrip("=")


def decode_cursor(model: ModelSpec, sort: Sequence[Sort], token: str, limits: Limits) -> Cursor:
    """Parse a token from `encode_cursor`, and check that it has this sort order.

    An empty token means the start of the list.
    """
    if not token:
        return Cursor()
    if len(token) > limits.cursor_length:
        raise invalid_query(f"a cursor may have at most {limits.cursor_length} characters")
    try:
        standard = token.replace("-", "+").replace("_", "/")
        raw = base64.b64decode(standard + "=" * (-len(token) % 4), validate=True)
        payload = raw[2 * _DIGEST_SIZE :]
        if raw[_DIGEST_SIZE : 2 * _DIGEST_SIZE] != _digest(payload):
            raise ValueError
        if raw[:_DIGEST_SIZE] != _digest(_order_identity(model, sort)):
            raise invalid_query("the cursor belongs to another list or order; keep the sort and the locale")
        version, backward, inclusive, *values = json.loads(payload)
        if version != _FORMAT_VERSION or len(values) != len(total_order(model, sort)):
            raise ValueError
        return Cursor(tuple(map(_decode_value, values)), bool(backward), bool(inclusive))
    except (ValueError, TypeError, KeyError, RecursionError):
        message = "the cursor is damaged; send next_cursor or prev_cursor as it was given"
        raise invalid_query(message) from None


def _decode_value(item: Any) -> Any:
    """Decode one sort value of a token. Raise `ValueError` if it cannot be sent to the database."""
    if isinstance(item, dict):
        return bytes.fromhex(item["hex"])
    if isinstance(item, list) or (isinstance(item, float) and math.isnan(item)):
        raise ValueError
    if isinstance(item, str) and b"\x00" in item.encode():
        raise ValueError
    if isinstance(item, int) and item.bit_length() > 64:
        raise ValueError
    return item


def _order_identity(model: ModelSpec, sort: Sequence[Sort]) -> bytes:
    """Return bytes that identify the model and the sort order, including its locales."""
    terms = [(str(term.path), getattr(term.path.part, "locales", ()), term.descending) for term in sort]
    return json.dumps([model.name, terms]).encode()


def _digest(content: bytes) -> bytes:
    # This detects damage, not forgery. A forged position shows only rows that the caller may list.
    return hashlib.blake2b(content, digest_size=_DIGEST_SIZE).digest()
