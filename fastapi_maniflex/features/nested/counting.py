"""Counts the nested rows in a body before any is written, so that too many are refused at once."""

from collections.abc import Mapping
from typing import Any

from fastapi_maniflex.features.nested.items import nested_input, too_many_nested_rows
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.pipeline.state.operation_context import OperationContext


class NestedRowCounter:
    """Counts the nested rows of one request's bodies, and raises past `Limits.nested_rows`."""

    def __init__(self, ctx: OperationContext) -> None:
        self._catalog = ctx.catalog
        self._limit = ctx.resource.limits.nested_rows
        self._count = 0

    def add(self, model: ModelSpec, body: Mapping[str, Any], prefix: str = "") -> None:
        """Count the rows in a body at every depth. `prefix` is the body's path, for the error."""
        for name in self._catalog.resources[model.resource_id].extensions.nested():
            relation = model.relations[name]
            data = nested_input(body, relation)
            # Input of the wrong shape has an error of its own.
            if data is None or relation.to_many != isinstance(data, list):
                continue
            rows = data if relation.to_many else [data]
            path = prefix + relation.public_name
            self._count += len(rows)
            if self._count > self._limit:
                raise too_many_nested_rows(path, self._limit)
            for index, row in enumerate(rows):
                if isinstance(row, dict) and row.get("_request") != "delete":
                    self.add(relation.target, row, f"{path}.{index}." if relation.to_many else f"{path}.")
