"""Runs a ResolveSpec request as a subrequest to the model's own route, and converts the response."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from starlette.requests import Request

from fastapi_maniflex.adapters.subrequest import Subrequest, SubrequestResponse, key_path
from fastapi_maniflex.errors import ApiError, not_found
from fastapi_maniflex.model.spec import Key, ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.http.form_data import SubrequestOptions
from fastapi_maniflex.pipeline.row_operations import key_from_json, key_in_item, value_in_item
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.resolvespec.client_sql import ClientSql
from fastapi_maniflex.resolvespec.query_builder import apply_options, narrow_to_keys
from fastapi_maniflex.resolvespec.request import ResolveSpecBody, bad_request
from fastapi_maniflex.resolvespec.write_body import as_body, reject_unknown_keys
from fastapi_maniflex.routing.registration import Registration

_METHODS = {"read": "GET", "create": "POST", "update": "PATCH", "delete": "DELETE"}
_PAGING_KEYS = ("page", "pages", "next_cursor", "prev_cursor")
_FORWARDED_HEADERS = ("if-match", "idempotency-key")


@dataclass(frozen=True)
class EntityCall:
    """One ResolveSpec read or write of one model."""

    request: Request
    target: Registration
    model: ModelSpec
    body: ResolveSpecBody
    # The path segments after the entity's name, which hold the key.
    segments: list[str]

    @property
    def is_batch(self) -> bool:
        """Whether this is a batch write."""
        return self.body.operation != "read" and (isinstance(self.body.data, list) or bool(self.ids))

    @cached_property
    def ids(self) -> list[Any]:
        """The keys in `id`, if that is a list of keys rather than the parts of one composite key."""
        ids = self.body.id
        if not isinstance(ids, list) or self.segments:
            return []
        is_one_key = len(self.model.key) > 1 and not any(isinstance(item, list | dict) for item in ids)
        return [] if is_one_key else ids

    @cached_property
    def key(self) -> list[Any]:
        """The row's key, from the path, from `id`, or from `data` in an update or a delete. May be empty."""
        row_id = self.body.id
        data = self.body.data
        if self.segments:
            return self.segments
        if self.ids:
            return []
        if isinstance(row_id, dict):
            row_id = [value_in_item(row_id, field) for field in self.model.key]
        if row_id is not None:
            parts = row_id if isinstance(row_id, list) else [row_id]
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
        """Validate the request, and send it to the model's route."""
        self._validate()
        headers = self.request.headers if self.body.operation != "read" else {}
        return await Subrequest(
            scope=self.request.scope,
            target=self.target,
            method=_METHODS[self.body.operation],
            path=self._path(),
            # The query string may hold the locale or credentials.
            query=self.request.query_params.multi_items(),
            body=self._subrequest_body(),
            headers={name: headers[name] for name in _FORWARDED_HEADERS if name in headers},
            options=SubrequestOptions(self._prepare_query),
        ).send()

    def _path(self) -> str:
        if self.is_batch:
            return "/_batch"
        has_key = bool(self.key) or self.operation not in (Operation.LIST, Operation.CREATE)
        return key_path(self.target, self.key) if has_key else ""

    def _validate(self) -> None:
        """Raise 405 if the model lacks the operation, or 400 if the body does not suit the operation."""
        operation = self.operation
        name = self.model.name
        options = self.body.options
        if len(self.ids) > (most := self.target.host.limits.list_values):
            raise bad_request(f"id may have at most {most} keys")
        if operation not in self.target.operations:
            raise ApiError(405, "METHOD_NOT_ALLOWED", f"{name} does not offer {operation}")
        if operation is not Operation.LIST and options.chooses_rows:
            raise bad_request("filters, customOperators and cursors apply only to a read with no id")
        if self.body.operation == "read" and self.body.data:
            raise bad_request("a read takes no data; give the key in the path or as id")
        is_paged = options.offset or options.cursor_forward is not None or options.cursor_backward is not None
        if options.fetch_row_number is not None and is_paged:
            raise bad_request("fetch_row_number gives one row, so it takes no offset or cursor")
        if operation is Operation.DELETE and options.shapes_rows:
            raise bad_request("a delete gives no row, so it takes no columns, preload or sort")
        has_id = self.key or self.ids
        if has_id and (isinstance(self.body.data, list) or operation is Operation.CREATE):
            raise bad_request("a create, or a list in data, takes no id beside it")
        if self.is_batch and f"batch_{operation}" not in self.target.extra_routes:
            raise bad_request(f"{name} takes one row at a time; a list needs Batch()")
        is_change = operation in (Operation.UPDATE, Operation.DELETE)
        if is_change and not (self.key or self.is_batch or self.target.options.singleton):
            raise bad_request(f"{operation} needs the row's key, in the path, as id or in data")
        if operation in (Operation.CREATE, Operation.UPDATE) and not isinstance(self.body.data, dict | list):
            raise bad_request(f"{operation} needs data: an object, or a list of them")

    def _subrequest_body(self) -> Any:
        operation = self.body.operation
        data = self.body.data
        if self.ids and operation == "delete":
            return {"ids": self.ids}
        if self.ids and operation == "update":
            changes = as_body(self.model, data, operation)
            return {"items": [changes | self._key_object(given) for given in self.ids]}
        if self.is_batch:
            rows = [as_body(self.model, row, operation) for row in data]
            return {"ids" if operation == "delete" else "items": rows}
        return as_body(self.model, data, operation) if operation in ("create", "update") else None

    def _key_object(self, given: Any) -> dict[str, Any]:
        """Return one of `ids` as the members that name its row in a batch's item."""
        if isinstance(given, dict):
            given = [value_in_item(given, field) for field in self.model.key]
        parts = given if isinstance(given, list) else [given]
        if len(parts) != len(self.model.key):
            raise not_found(self.model.name)
        return {field.input_names[0]: part for field, part in zip(self.model.key, parts, strict=True)}

    async def _prepare_query(self, ctx: OperationContext) -> None:
        """Check the data and apply the options to the subrequest's query.

        This runs after the route's Auth step, so that an unauthorized caller learns no column names.
        """
        self._require_one_key()
        if self.body.operation in ("create", "update"):
            reject_unknown_keys(ctx.catalog, self.model, self.body.data)
        options = self.body.options
        if options.parameters:
            in_order = sorted(options.parameters, key=lambda parameter: parameter.sequence)
            ctx.state["parameters"] = {parameter.name: parameter.value for parameter in in_order}
        if self.ids and self.body.operation == "read":
            narrow_to_keys(ctx.query, self._parsed_ids(), ctx.resource.limits)
        if self.body.operation != "delete":
            registrations = self.target.host.registrations.values()
            takes_sql = [
                each.model for each in registrations if each.model and ClientSql in each.feature_options
            ]
            apply_options(ctx, options, takes_sql)

    def _parsed_ids(self) -> list[Key]:
        return [key_from_json(given, self.model) for given in self.ids]

    def _require_one_key(self) -> None:
        """Raise 400 if the path, `id` and `data` name different rows.

        Otherwise one of them would be ignored, and a row that the client did not mean could be written.
        """
        if self.ids and isinstance(self.body.data, dict):
            key = key_in_item(self.body.data, self.model)
            if key is not None and self._parsed_ids() != [key]:
                raise bad_request("id and data name different rows")
        if not self.key:
            return
        keys = {
            key_in_item(source, self.model) if isinstance(source, dict) else key_from_json(source, self.model)
            for source in (self.body.id, self.body.data)
            if source is not None
        }
        if keys - {None, key_from_json(self.key, self.model)}:
            raise bad_request("the path, id and data name different rows")

    def result(self, response: SubrequestResponse) -> dict[str, Any]:
        """Convert the route's response to ResolveSpec's `data` and `metadata`, or raise the route's error."""
        data = response.data
        meta = response.meta
        if self.operation is Operation.DELETE:
            return {"data": {"deleted": len(self.ids or self.body.data) if self.is_batch else 1}}
        metadata = {key: value for key, value in meta.items() if key not in _PAGING_KEYS}
        if self.operation is Operation.LIST and isinstance(data, list):
            total = meta.get("total", len(data))
            offset = self.body.options.offset
            metadata = {"total": total, "filtered": total, "count": len(data), "offset": offset} | metadata
            if self.body.options.fetch_row_number is not None:
                data = next(iter(data), None)
        return {"data": data} | ({"metadata": metadata} if metadata else {})
