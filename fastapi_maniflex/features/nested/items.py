"""The types that all nested writes share: the relation being written, and the items sent for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy.orm import MANYTOONE

from fastapi_maniflex.errors import ApiError, validation_failed
from fastapi_maniflex.model.spec import Key, ModelSpec, Relation
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.row_operations import run_row
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation

_REQUESTS = ("insert", "update", "upsert", "delete")
_ROW_COUNT = "nested rows"


class NestedItem(NamedTuple):
    """One related row in a request body."""

    # The item's place in the body, for errors.
    path: str
    # The value of `_request`: "insert", "update", "upsert" or "delete".
    request: str | None
    # An object without its `_request`, or a bare key.
    data: Any


@dataclass(frozen=True, slots=True)
class NestedRelation:
    """One relation of the row that is being written."""

    ctx: OperationContext
    relation: Relation
    # The row's values for `relation.local`, which related rows refer to. Empty for a many-to-one relation.
    values: Key

    @property
    def depth(self) -> int:
        return 1 + (self.ctx.row_operation.depth if self.ctx.row_operation else 0)

    def resource_of(self, model: ModelSpec) -> CompiledResource:
        return self.ctx.catalog.resources[model.resource_id]

    def items(self, data: Any) -> list[NestedItem]:
        """Parse the relation's input into items. Raise if there are too many, or they are nested too deep."""
        name = self.relation.public_name
        limits = self.ctx.resource.limits
        notes = self.ctx.shared.notes
        rows = data if self.relation.to_many else [data]
        notes[_ROW_COUNT] = notes.get(_ROW_COUNT, 0) + len(rows)
        if notes[_ROW_COUNT] > limits.nested_rows:
            raise too_many_nested_rows(name, limits.nested_rows)
        if rows and self.depth > limits.relation_depth:
            raise validation_failed([(name, f"Rows may be nested at most {limits.relation_depth} deep")])
        return list(self._parse(rows))

    def _parse(self, rows: list[Any]) -> Iterator[NestedItem]:
        name = self.relation.public_name
        for index, row in enumerate(rows):
            path = f"{name}.{index}" if self.relation.to_many else name
            request = None
            if isinstance(row, dict):
                row = dict(row)
                request = row.pop("_request", None)
            if request is not None and request not in _REQUESTS:
                message = f"Input should be one of: {', '.join(_REQUESTS)}"
                raise validation_failed([(f"{path}._request", message)])
            yield NestedItem(path, request, row)

    async def run(self, model: ModelSpec, operation: Operation, **details: Any) -> OperationContext:
        """Write one related row through its model's pipeline, and return that row's context."""
        row = RowOperation(resource=self.resource_of(model), operation=operation, depth=self.depth, **details)
        return await run_row(self.ctx, row)


def too_many_nested_rows(path: str, limit: int) -> ApiError:
    return validation_failed([(path, f"A request may have at most {limit} nested rows")])


def nested_input(body: Mapping[str, Any], relation: Relation) -> Any:
    """Return what a body has for a relation, or None if there is nothing to write."""
    data = body.get(relation.public_name, body.get(relation.name))
    # A client may send a response back with its included parent, so a parent needs an explicit `_request`.
    is_echo = is_many_to_one(relation) and not (isinstance(data, dict) and "_request" in data)
    return None if is_echo else data


def is_many_to_one(relation: Relation) -> bool:
    return relation.property.direction is MANYTOONE
