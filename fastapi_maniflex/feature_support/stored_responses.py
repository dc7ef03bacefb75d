"""Converts a response to bytes and back, so that it can be sent again later. This is a stored format."""

import json
from typing import Any

from starlette.responses import Response

from fastapi_maniflex.encryption.envelopes import PREFIX
from fastapi_maniflex.encryption.keys import EncryptionError
from fastapi_maniflex.pipeline.state.catalog import Catalog

_FORMAT = 1
MAX_STORED_BYTES = 4 * 1024 * 1024
# The key in `ctx.notes` for the first part of the response's ETag.
ROW_STATE = "row state"


def pack_response(catalog: Catalog, response: Response, **notes: Any) -> bytes | None:
    """Serialize a response and `notes`, encrypted if the catalog has a response key.

    Return None for a response that is streamed, or too large to store.
    """
    body = getattr(response, "body", None)
    if body is None or len(body) > MAX_STORED_BYTES:
        return None
    # A cookie is for the one client that it was first sent to.
    headers = [pair for pair in response.headers.items() if pair[0] != "set-cookie"]
    head = {"format": _FORMAT, "status": response.status_code, "headers": headers, "notes": notes}
    packed = json.dumps(head).encode() + b"\n" + bytes(body)
    if catalog.response_key is None:
        return packed
    cipher, name = catalog.response_key
    return cipher.encrypt(packed, name).encode()


def unpack_response(catalog: Catalog, packed: bytes) -> tuple[Response, dict[str, Any]] | None:
    """Return the response and the notes that `pack_response` serialized.

    Return None if a later release wrote them, or if their encryption key is gone.
    """
    if packed.startswith(PREFIX.encode()):
        if catalog.response_key is None:
            return None
        try:
            packed = catalog.response_key[0].decrypt(packed.decode())
        except EncryptionError:
            return None
    line, _, body = packed.partition(b"\n")
    head = json.loads(line)
    if head["format"] != _FORMAT:
        return None
    response = Response(body, head["status"])
    response.raw_headers = [
        (name.encode("latin-1"), value.encode("latin-1")) for name, value in head["headers"]
    ]
    return response, head["notes"]
