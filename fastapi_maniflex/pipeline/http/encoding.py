"""Encodes a response's JSON within `Limits.response_bytes`.

A row that several others include is serialized once, so the values are small even if their JSON is not.
A response that may be large is therefore measured piece by piece before its bytes are put together.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from fastapi_maniflex._compat.pydantic_json import to_json, to_jsonable_python
from fastapi_maniflex.errors import response_too_large
from fastapi_maniflex.pipeline.hooks import in_thread
from fastapi_maniflex.pipeline.http.form_data import LargeBody, subrequest_options
from fastapi_maniflex.pipeline.http.shapes import Shape
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.query import Selection

T = TypeVar("T")

# From this size on, the work on a response takes longer than handing it to a thread.
LARGE_BYTES = 512 * 1024
# The expected size is rough, so a response that does not seem large could still pass a limit below this.
_SMALL_LIMIT = 16 * LARGE_BYTES


def is_large(ctx: OperationContext) -> bool:
    return ctx.expected_bytes >= LARGE_BYTES


async def in_thread_if_large(ctx: OperationContext, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that works on the response: in a thread if that may be large, and otherwise at once."""
    if is_large(ctx):
        return cast(T, await in_thread(ctx, function, *arguments))
    return function(*arguments)


class JsonPieces:
    """The JSON of serialized rows, as a list of pieces. Adding to it raises once it passes the limit.

    Every copy of a shared row counts towards the size, but all the copies refer to one piece.
    """

    def __init__(self, limit: int) -> None:
        self.pieces: list[bytes] = []
        self.size = 0
        self._limit = limit
        # The JSON of each row without its included rows, by the row's identity.
        self._encoded: dict[int, bytes] = {}

    def add(self, piece: bytes) -> None:
        self.size += len(piece)
        if self.size > self._limit:
            raise response_too_large(self._limit)
        self.pieces.append(piece)

    def add_rows(self, selection: Selection, value: Any) -> None:
        """Add a row or a list of rows, with the rows that they include. Any other value is one piece."""
        if type(value) is dict:
            self._add_row(selection, value)
        elif type(value) is list and value and type(value[0]) is dict:
            for position, row in enumerate(value):
                self.add(b"," if position else b"[")
                self.add_rows(selection, row)
            self.add(b"]")
        else:
            self.add(to_json(value, inf_nan_mode="null"))

    def _add_row(self, selection: Selection, row: dict[str, Any]) -> None:
        included = {
            key: nested
            for relation, nested in selection.includes.items()
            if (key := selection.key_of(relation)) in row
        }
        if (start := self._encoded.get(id(row))) is None:
            own = {name: value for name, value in row.items() if name not in included} if included else row
            start = self._encoded[id(row)] = to_json(own, inf_nan_mode="null")[:-1]
        self.add(start)
        separator = b"" if start == b"{" else b","
        for name, nested in included.items():
            self.add(separator + to_json(name) + b":")
            self.add_rows(nested, row[name])
            separator = b","
        self.add(b"}")


def check_size(ctx: OperationContext, data: Any) -> None:
    """Raise if the JSON of serialized rows would be past the limit."""
    limit = ctx.resource.limits.response_bytes
    if is_large(ctx) or limit < _SMALL_LIMIT:
        JsonPieces(limit).add_rows(ctx.query.selection, data)


def unshared(ctx: OperationContext, data: Any) -> Any:
    """Return serialized rows with a separate copy of each shared row, for app code that may change them."""
    if not ctx.query.selection.includes:
        return data
    check_size(ctx, data)
    return to_jsonable_python(data)


def encode(ctx: OperationContext, body: Any) -> bytes:
    """Return the JSON of a whole body, in which no large row is shared."""
    return _within_limit(ctx, to_json(body, inf_nan_mode="null"))


def encode_envelope(ctx: OperationContext, data: Any, meta: dict[str, Any]) -> bytes:
    """Return the JSON of the standard envelope."""
    envelope = {"data": data, "meta": meta} if meta else {"data": data}
    # Nothing is known in advance about the size of an action's result.
    if not is_large(ctx) and ctx.action_spec is None:
        return encode(ctx, envelope)
    json = JsonPieces(ctx.resource.limits.response_bytes)
    json.add(b'{"data":')
    start = json.size
    json.add_rows(ctx.query.selection, data)
    end = json.size
    json.add(b',"meta":%s}' % to_json(meta, inf_nan_mode="null") if meta else b"}")
    body = _within_limit(ctx, b"".join(json.pieces))
    options = subrequest_options(ctx.request)
    if options is not None and ctx.row_operation is None and len(body) >= LARGE_BYTES:
        if meta:
            envelope["meta"] = to_jsonable_python(meta, inf_nan_mode="null")
        options.large_bodies.append(LargeBody(body, envelope, memoryview(body)[start:end]))
    return body


def encode_shaped(ctx: OperationContext, data: Any, shape: Shape) -> bytes:
    """Return the JSON of a response that has the app's own shape."""
    if not is_large(ctx) and ctx.action_spec is None:
        return _within_limit(ctx, shape.before + to_json(data, inf_nan_mode="null") + shape.after)
    json = JsonPieces(ctx.resource.limits.response_bytes)
    json.add(shape.before)
    json.add_rows(ctx.query.selection, data)
    json.add(shape.after)
    return b"".join(json.pieces)


def _within_limit(ctx: OperationContext, body: bytes) -> bytes:
    """Return a body, or raise if what the client would be sent for it is past the limit."""
    size = len(body)
    options = subrequest_options(ctx.request)
    if options is not None and options.is_also_sent_as_text:
        size += len(body) + body.count(b'"') + body.count(b"\\")
    if size > ctx.resource.limits.response_bytes:
        raise response_too_large(ctx.resource.limits.response_bytes)
    return body
