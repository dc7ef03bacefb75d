"""The `Batch` feature: create, update or delete many rows in one request and one transaction."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pydantic import Field, create_model

from fastapi_maniflex.features.batch.handlers import create_many, delete_many, update_many
from fastapi_maniflex.features.batch.upserts import unique_keys
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.state.extensions import Action
from fastapi_maniflex.routing.openapi.parameters import Parameter, code_list, query_parameter, row_parameters
from fastapi_maniflex.routing.openapi.schemas import KEY_TYPE, lazy_schema
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature

_ROUTES: dict[Operation, tuple[str, Callable[..., Any], int]] = {
    Operation.CREATE: ("POST", create_many, 201),
    Operation.UPDATE: ("PATCH", update_many, 200),
    Operation.DELETE: ("DELETE", delete_many, 204),
}


class Batch(Feature):
    """Adds POST, PATCH and DELETE on `/_batch`, for each of create, update and delete that the model has."""

    def _install(self, registration: Registration) -> None:
        if registration.options.singleton or registration.operations.isdisjoint(_ROUTES):
            registration.problems.append(
                f"{registration.name}: Batch needs create, update or delete by key. Add one, or drop Batch"
            )
        self._install_shared(registration)

    def _install_shared(self, registration: Registration) -> None:
        if registration.options.singleton:
            return
        schemas = registration.schemas
        name = registration.name
        envelope = _list_schema(f"{name}BatchEnvelope", "data", schemas.record, lambda: None)
        item_schemas = {
            Operation.CREATE: schemas.create,
            Operation.UPDATE: schemas.keyed_update,
            Operation.DELETE: KEY_TYPE,
        }
        for operation, (method, handler, status) in _ROUTES.items():
            has_rows = operation is not Operation.DELETE
            body = _list_schema(
                f"{name}Batch{operation.title()}Body",
                "items" if has_rows else "ids",
                item_schemas[operation],
                lambda: registration.host.catalog().limits.batch_rows,
            )
            is_create = operation is Operation.CREATE
            route = Action(
                name=f"batch_{operation}",
                address=RoutePath(method, suffix="/_batch"),
                governed_by=operation,
                handler=handler,
                status_code=status,
                is_batch=True,
                options={
                    "summary": f"{operation.title()} many",
                    "description": "All of the rows, or none of them.",
                },
                body=body,
                statuses={200: "With `upsert`: the rows, as for 201."} if is_create else {},
                response_model=envelope if has_rows else None,
                parameters=partial(_parameters, operation) if has_rows else None,
            )
            registration.add_route(route, "Batch")


def _list_schema(title: str, key: str, item: Any, max_length: Callable[[], int | None]) -> Any:
    """Return a lazily built schema for an object that has one list of `item`, under `key`."""

    def build() -> Any:
        fields: dict[str, Any] = {key: (list[item], Field(max_length=max_length()))}
        return create_model(title, **fields)

    return lazy_schema(title, build)


def _parameters(operation: Operation, model: ModelSpec, limits: Limits) -> list[Parameter]:
    """Return a batch route's query parameters for OpenAPI."""
    parameters = row_parameters(model, limits)
    keys = [
        ",".join(field.public_name for field in key)
        for key in unique_keys(model)
        if all((field.writable or key == model.key) and field.readable for field in key)
    ]
    if operation is Operation.CREATE and keys:
        description = f"Update the rows that exist by this unique key, and answer 200: {code_list(keys)}."
        parameters.append(query_parameter("upsert", description, type="string"))
    return parameters
