"""Finds the model that a path names, and describes it."""

from collections.abc import Iterable, Iterator
from typing import Any

from fastapi_maniflex.errors import ApiError, quoted
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.operations import CRUD
from fastapi_maniflex.pipeline.related_access import authorize_operation, concealed_in
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration, RegistrationHost


class Entities:
    def __init__(self, host: RegistrationHost, models: Iterable[type[Any]] | None, schema: str) -> None:
        self._host, self._schema = host, schema
        self._models = None if models is None else tuple(models)
        self._known: dict[tuple[str, ...], Registration] = {}

    def problems(self) -> Iterator[str]:
        self._known = {}
        registrations = self._host.registrations
        for cls in self._models or ():
            if cls not in registrations or not registrations[cls].operations:
                yield f"resolvespec_router: {getattr(cls, '__name__', cls)} has no routes. Register it"
        served = [
            (each, each.model)
            for each in registrations.values()
            if each.model and each.operations and each is not self._host.app_registration
            if self._models is None or each.cls in self._models
        ]
        named = [(each, model, each.path.strip("/").replace("/", "_")) for each, model in served]
        # A path wins over another model's table of that name.
        for each, model, name in [*named, *((*pair, _table(pair[1]).name) for pair in served)]:
            self._known.setdefault((name,), each)
            self._known.setdefault((self.schema_of(model), name), each)

    def schema_of(self, model: ModelSpec) -> str:
        return _table(model).schema or self._schema

    def find(self, path: str) -> tuple[Registration, list[str]]:
        """The model, and the parts of the key that follow its name."""
        segments = path.removesuffix("/").split("/")
        for length in 2, 1:
            if (found := self._known.get(tuple(segments[:length]))) is not None:
                return found, segments[length:]
        raise ApiError(404, "NOT_FOUND", f"there is no entity at {quoted(path)}")

    async def describe(self, ctx: OperationContext, target: Registration) -> dict[str, Any]:
        """For a caller who may do the first thing that the model offers, which is mostly to list it."""
        resource = self._host.catalog().resources[target.cls]
        operation = next((each for each in CRUD if each in resource.operations), CRUD[0])
        await authorize_operation(ctx, resource, operation)
        model = resource.model
        concealed = concealed_in(ctx.shared.callers[resource, operation], model)
        return {
            "schema": self.schema_of(model),
            "table": _table(model).name,
            "columns": [
                _column(field)
                for field in model.public_fields.values()
                if field.readable and field.name not in concealed
            ],
            "relations": [each.public_name for each in model.relations.values()],
        }


def _table(model: ModelSpec) -> Any:
    return model.mapper.local_table


def _column(field: FieldSpec) -> dict[str, Any]:
    column = field.column
    return {
        "name": field.public_name,
        "type": field.codec.kind,
        "is_nullable": bool(column.nullable),
        "is_primary": field.is_key,
        "is_unique": bool(column.unique),
        "has_index": bool(column.index or column.unique or field.is_key),
        "is_filterable": field.filterable,
        "is_sortable": field.sortable or field.is_key,
    }
