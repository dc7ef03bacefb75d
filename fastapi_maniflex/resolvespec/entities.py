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
    """The models that the endpoint serves, by their entity names."""

    def __init__(self, host: RegistrationHost, models: Iterable[type[Any]] | None, schema: str) -> None:
        self._host = host
        self._schema = schema
        self._models = None if models is None else tuple(models)
        self._by_name: dict[tuple[str, ...], Registration] = {}

    def problems(self) -> Iterator[str]:
        """Yield the configuration problems, and build the index of entity names. Runs at start-up."""
        self._by_name = {}
        registrations = self._host.registrations
        for cls in self._models or ():
            if cls not in registrations or not registrations[cls].operations:
                yield f"resolvespec_router: {getattr(cls, '__name__', cls)} has no routes. Register it"
        served = [
            (target, target.model)
            for target in registrations.values()
            if target.model and target.operations and target is not self._host.app_registration
            if self._models is None or target.cls in self._models
        ]
        by_path = [(target, model, target.path.strip("/").replace("/", "_")) for target, model in served]
        by_table = [(target, model, _table(model).name) for target, model in served]
        # A path wins over another model's table of that name.
        for target, model, name in by_path + by_table:
            self._by_name.setdefault((name,), target)
            self._by_name.setdefault((self.schema_of(model), name), target)

    def schema_of(self, model: ModelSpec) -> str:
        return _table(model).schema or self._schema

    def find(self, path: str) -> tuple[Registration, list[str]]:
        """Return the model that a path names and the key segments that follow its name, or raise 404."""
        segments = path.removesuffix("/").split("/")
        for length in 2, 1:
            if (target := self._by_name.get(tuple(segments[:length]))) is not None:
                return target, segments[length:]
        raise ApiError(404, "NOT_FOUND", f"there is no entity at {quoted(path)}")

    async def describe(self, ctx: OperationContext, target: Registration) -> dict[str, Any]:
        """Return a model's table, columns and relations, for the `meta` operation.

        The caller must be authorized for the first operation that the model offers, which is usually list.
        """
        resource = self._host.catalog().resources[target.resource_id]
        operation = next((offered for offered in CRUD if offered in resource.operations), CRUD[0])
        await authorize_operation(ctx, resource, operation)
        model = resource.model
        concealed = concealed_in(ctx.shared.callers[resource, operation], model)
        return {
            "schema": self.schema_of(model),
            "table": _table(model).name,
            "columns": [
                _describe_column(field)
                for field in model.public_fields.values()
                if field.readable and field.name not in concealed
            ],
            "relations": [relation.public_name for relation in model.relations.values()],
        }


def _table(model: ModelSpec) -> Any:
    return model.mapper.local_table


def _describe_column(field: FieldSpec) -> dict[str, Any]:
    column = field.column
    return {
        "name": field.public_name,
        "type": field.codec.kind,
        "is_nullable": bool(column.nullable),
        "is_primary": field.is_key,
        "is_unique": bool(column.unique),
        "has_index": bool(column.index or column.unique or field.is_key),
        "is_filterable": field.filterable,
        "is_sortable": field.sortable,
    }
