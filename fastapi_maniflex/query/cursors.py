"""A place in a sorted list, and the opaque token that stands for it."""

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

_FORMAT = 1
_CHECK_BYTES = 4


def total_order(model: ModelSpec, sort: Sequence[Sort]) -> list[Sort]:
    """The key breaks ties in the last term's direction, so that one index serves both ways."""
    used = {term.path.field for term in sort if not term.path.relations}
    descending = bool(sort) and sort[-1].descending
    return [*sort, *(Sort(FieldPath((), field), descending) for field in model.key if field not in used)]


def would_reveal(model: ModelSpec, path: FieldPath) -> bool:
    """A token holds its row's sort values. A filter could find them anyway."""
    field = path.field
    return not field.readable or (
        is_masked(path.owner(model), field) and not (field.filterable or field.is_key)
    )


def encode_cursor(model: ModelSpec, sort: Sequence[Sort], cursor: Cursor) -> str:
    place = [{"hex": value.hex()} if isinstance(value, bytes) else value for value in cursor.position or ()]
    parts = [_FORMAT, int(cursor.backward), int(cursor.inclusive), *place]
    payload = json.dumps(parts, ensure_ascii=False, separators=(",", ":")).encode()
    token = _digest(_order_name(model, sort)) + _digest(payload) + payload
    return base64.urlsafe_b64encode(token).decode().rstrip("=")


def decode_cursor(model: ModelSpec, sort: Sequence[Sort], token: str, limits: Limits) -> Cursor:
    if not token:
        return Cursor()
    if len(token) > limits.cursor_length:
        raise invalid_query(f"a cursor may have at most {limits.cursor_length} characters")
    try:
        raw = base64.b64decode(token + "=" * (-len(token) % 4), altchars="-_", validate=True)
        order, check, payload = (
            raw[:_CHECK_BYTES],
            raw[_CHECK_BYTES : 2 * _CHECK_BYTES],
            raw[2 * _CHECK_BYTES :],
        )
        if check != _digest(payload):
            raise ValueError
        if order != _digest(_order_name(model, sort)):
            raise invalid_query("the cursor belongs to another list or order; keep the sort and the locale")
        version, backward, inclusive, *place = json.loads(payload)
        if version != _FORMAT or len(place) != len(total_order(model, sort)):
            raise ValueError
        return Cursor(tuple(map(_value, place)), bool(backward), bool(inclusive))
    except (ValueError, TypeError, KeyError, RecursionError):
        raise invalid_query(
            "the cursor is damaged; send next_cursor or prev_cursor as it was given"
        ) from None


def _value(item: Any) -> Any:
    if isinstance(item, dict):
        return bytes.fromhex(item["hex"])
    if isinstance(item, list) or (isinstance(item, float) and math.isnan(item)):
        raise ValueError
    if (isinstance(item, str) and b"\x00" in item.encode()) or (
        isinstance(item, int) and item.bit_length() > 64
    ):
        raise ValueError
    return item


def _order_name(model: ModelSpec, sort: Sequence[Sort]) -> bytes:
    terms = [(str(term.path), getattr(term.path.part, "locales", ()), term.descending) for term in sort]
    return json.dumps([model.name, terms]).encode()


def _digest(content: bytes) -> bytes:
    # It finds damage, not forgery. A forged place shows only rows that the caller may list.
    return hashlib.blake2b(content, digest_size=_CHECK_BYTES).digest()
