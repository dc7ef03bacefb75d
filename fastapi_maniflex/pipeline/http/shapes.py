"""Decides what surrounds the rows of a response: the envelope, the app's page class, or nothing."""

from typing import Any, NamedTuple

from fastapi_maniflex._compat.pydantic_json import to_json
from fastapi_maniflex.model.output.page_schema import PageSchema
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

# The headers that carry `meta` where a response has no envelope.
META_HEADERS = {
    "total": "X-Total-Count",
    "estimated": "X-Total-Estimated",
    "has_more": "X-Has-More",
    "next_cursor": "X-Next-Cursor",
    "prev_cursor": "X-Prev-Cursor",
    "truncated": "X-Truncated",
}


class Shape(NamedTuple):
    """The JSON that goes before and after a response's data, and the headers that go with it."""

    before: bytes
    after: bytes
    headers: dict[str, str]


def custom_shape(ctx: OperationContext, data: Any, meta: dict[str, Any]) -> Shape | None:
    """Return the shape that the app has chosen for this response, or None for the standard envelope."""
    extensions = ctx.resource.extensions
    if (extensions.page is None and extensions.wire.has_envelope) or ctx.is_internal:
        return None
    if extensions.page is not None and ctx.operation is Operation.LIST and not ctx.shared.is_extra_route:
        return _page_shape(ctx, extensions.page, data, meta)
    return None if extensions.wire.has_envelope else Shape(b"", b"", _as_headers(meta))


def _as_headers(meta: dict[str, Any]) -> dict[str, str]:
    headers = {}
    for key, header in META_HEADERS.items():
        if isinstance(value := meta.get(key), list):
            headers[header] = ", ".join(value)
        elif value is not None:
            headers[header] = value if isinstance(value, str) else to_json(value).decode()
    return headers


def _page_shape(ctx: OperationContext, page: PageSchema, rows: list[Any], meta: dict[str, Any]) -> Shape:
    query = ctx.query
    total = meta.get("total")
    values = {
        "count": total,
        "total": total,
        "page": query.offset // query.limit + 1,
        "pages": None if total is None else -(-total // query.limit),
        "size": query.limit,
        "limit": query.limit,
        "skip": query.offset,
        "offset": query.offset,
        "has_more": meta["has_more"] if "has_more" in meta else query.offset + len(rows) < (total or 0),
        "next_cursor": meta.get("next_cursor"),
    }
    json = page.dump(rows, values)
    members = [to_json(key) + b":" + to_json(value) for key, value in json.items()]
    position = list(json).index(page.rows_key)
    before = b",".join([*members[:position], to_json(page.rows_key) + b":"])
    after = b",".join([b"", *members[position + 1 :]])
    return Shape(b"{" + before, after + b"}", _as_headers({"truncated": meta.get("truncated")}))
