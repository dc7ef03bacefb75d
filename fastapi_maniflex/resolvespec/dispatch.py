"""One request, as a request to the model's own route, and that route's reply as its result."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from starlette.requests import Request

from fastapi_maniflex.adapters.subrequest import Subrequest, SubrequestResponse, key_path
from fastapi_maniflex.errors import ApiError, not_found
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.http.form_data import SubrequestOptions
from fastapi_maniflex.pipeline.row_operations import key_from_json, key_in_item, value_in_item
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.resolvespec.client_sql import ClientSql
from fastapi_maniflex.resolvespec.query_builder import shape
from fastapi_maniflex.resolvespec.request import Body, bad_request
from fastapi_maniflex.resolvespec.write_body import as_body, refuse_unknown
from fastapi_maniflex.routing.registration import Registration

_METHODS = {"read": "GET", "create": "POST", "update": "PATCH", "delete": "DELETE"}
_PAGING = ("page", "pages", "next_cursor", "prev_cursor")
_FORWARDED = ("if-match", "idempotency-key")


@dataclass(frozen=True)
class Exchange:
    request: Request
    target: Registration
    model: ModelSpec
    body: Body
    # What the path has of the key.
    segments: list[str]

    @property
    def is_many(self) -> bool:
        return self.body.operation != "read" and isinstance(self.body.data, list)

    @cached_property
    def key(self) -> list[Any]:
        """From the path, from `id`, or for a change from the row itself."""
        given, data = self.body.id, self.body.data
        if self.segments:
            return self.segments
        if isinstance(given, dict):
            given = [value_in_item(given, field) for field in self.model.key]
        if given is not None:
            parts = given if isinstance(given, list) else [given]
            if not parts or None in parts:
                raise not_found(self.model.name)
            return parts
        if self.body.operation in ("update", "delete") and isinstance(data, dict):
            parts = [value_in_item(data, field) for field in self.model.key]
            return [] if None in parts or self.target.options.singleton else parts
        return []

    @property
    def operation(self) -> Operation:
        is_list = self.body.operation == "read" and not (self.key or self.target.options.singleton)
        return Operation.LIST if is_list else Operation(self.body.operation)

    async def send(self) -> SubrequestResponse:
        self._check()
        has_key = bool(self.key) or self.operation not in (Operation.LIST, Operation.CREATE)
        sent = self.request.headers if self.body.operation != "read" else {}
        return await Subrequest(
            scope=self.request.scope,
            target=self.target,
            method=_METHODS[self.body.operation],
            path="/_batch" if self.is_many else key_path(self.target, self.key) if has_key else "",
            # It may have the locale, or credentials.
            query=self.request.query_params.multi_items(),
            body=self._content(),
            headers={name: sent[name] for name in _FORWARDED if name in sent},
            options=SubrequestOptions(self._shape),
        ).send()

    def _check(self) -> None:
        operation, name, options = self.operation, self.model.name, self.body.options
        if operation not in self.target.operations:
            raise ApiError(405, "METHOD_NOT_ALLOWED", f"{name} does not offer {operation}")
        if operation is not Operation.LIST and options.chooses_rows:
            raise bad_request("filters, customOperators and cursors apply only to a read with no id")
        if self.body.operation == "read" and self.body.data:
            raise bad_request("a read takes no data; give the key in the path or as id")
        if operation is Operation.DELETE and options.shapes_rows:
            raise bad_request("a delete gives no row, so it takes no columns, preload or sort")
        if self.key and (self.is_many or operation is Operation.CREATE):
            raise bad_request("a create, or a list in data, takes no id beside it")
        if self.is_many and f"batch_{operation}" not in self.target.extra_routes:
            raise bad_request(f"{name} takes one row at a time; a list needs Batch()")
        is_change = operation in (Operation.UPDATE, Operation.DELETE)
        if is_change and not (self.key or self.is_many or self.target.options.singleton):
            raise bad_request(f"{operation} needs the row's key, in the path, as id or in data")
        if operation in (Operation.CREATE, Operation.UPDATE) and not isinstance(self.body.data, dict | list):
            raise bad_request(f"{operation} needs data: an object, or a list of them")

    def _content(self) -> Any:
        operation, data = self.body.operation, self.body.data
        if self.is_many:
            rows = [as_body(self.model, each, operation) for each in data]
            return {"ids" if operation == "delete" else "items": rows}
        return as_body(self.model, data, operation) if operation in ("create", "update") else None

    async def _shape(self, ctx: OperationContext) -> None:
        """After the route's Auth, so that a stranger learns no column's name."""
        self._require_one_key()
        if self.body.operation in ("create", "update"):
            refuse_unknown(ctx.catalog, self.model, self.body.data)
        if self.body.operation != "delete":
            shape(ctx, self.body.options, allows_sql=ClientSql in self.target.feature_options)

    def _require_one_key(self) -> None:
        """Or one of them would be passed over, and a row written that the client did not mean."""
        if not self.key:
            return
        given = [each for each in (self.body.id, self.body.data) if each is not None]
        named = {
            (key_in_item if isinstance(each, dict) else key_from_json)(each, self.model) for each in given
        }
        if named - {None, key_from_json(self.key, self.model)}:
            raise bad_request("the path, id and data name different rows")

    def result(self, reply: SubrequestResponse) -> dict[str, Any]:
        """Raises the route's error, if it gave one."""
        data, meta = reply.data, reply.meta
        if self.operation is Operation.DELETE:
            return {"data": {"deleted": len(self.body.data) if self.is_many else 1}}
        told = {key: value for key, value in meta.items() if key not in _PAGING}
        if self.operation is Operation.LIST and isinstance(data, list):
            total = meta.get("total", len(data))
            told = {
                "total": total,
                "filtered": total,
                "count": len(data),
                "offset": self.body.options.offset,
            } | told
        return {"data": data} | ({"metadata": told} if told else {})
