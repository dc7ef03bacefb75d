"""What the kinds of nested write share: the row that holds them, and how an item is read."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy.orm import MANYTOONE

from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.model.spec import Key, ModelSpec, Relation
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.row_operations import run_row
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext, RowOperation
from fastapi_maniflex.routing.errors import error_location

_REQUESTS = ("insert", "update", "upsert", "delete")
_COUNT = "nested rows"


class Item(NamedTuple):
    # Wraps the work on it, so that an error has its path.
    place: AbstractContextManager[None]
    request: str | None
    # An object without its `_request`, or a bare key.
    given: Any


@dataclass(frozen=True, slots=True)
class Parent:
    ctx: OperationContext
    relation: Relation
    # The values that its related rows hold.
    values: Key

    @property
    def depth(self) -> int:
        return 1 + (self.ctx.row_operation.depth if self.ctx.row_operation else 0)

    def entry_of(self, model: ModelSpec) -> CompiledResource:
        return self.ctx.catalog.resources[model.cls]

    def items(self, given: Any) -> list[Item]:
        name, limits, notes = self.relation.public_name, self.ctx.resource.limits, self.ctx.shared.notes
        rows = given if self.relation.to_many else [given]
        notes[_COUNT] = notes.get(_COUNT, 0) + len(rows)
        if notes[_COUNT] > limits.nested_rows:
            raise validation_failed([(name, f"A request may have at most {limits.nested_rows} nested rows")])
        if rows and self.depth > limits.relation_depth:
            raise validation_failed([(name, f"Rows may be nested at most {limits.relation_depth} deep")])
        return list(self._read(rows))

    def _read(self, rows: list[Any]) -> Iterator[Item]:
        for index, row in enumerate(rows):
            path = (
                f"{self.relation.public_name}.{index}" if self.relation.to_many else self.relation.public_name
            )
            request = row.get("_request") if isinstance(row, dict) else None
            if request is not None and request not in _REQUESTS:
                raise validation_failed(
                    [(f"{path}._request", f"Input should be one of: {', '.join(_REQUESTS)}")]
                )
            given = (
                {key: value for key, value in row.items() if key != "_request"}
                if isinstance(row, dict)
                else row
            )
            yield Item(error_location(path), request, given)

    async def run(self, model: ModelSpec, operation: Operation, **details: Any) -> OperationContext:
        return await run_row(
            self.ctx,
            RowOperation(resource=self.entry_of(model), operation=operation, depth=self.depth, **details),
        )


def given_for(body: Mapping[str, Any], relation: Relation) -> Any:
    given = body.get(relation.public_name, body.get(relation.name))
    # A reply that is sent back may hold its parent, which is not meant to be written.
    is_echo = is_to_parent(relation) and not (isinstance(given, dict) and "_request" in given)
    return None if is_echo else given


def is_to_parent(relation: Relation) -> bool:
    return relation.property.direction is MANYTOONE
